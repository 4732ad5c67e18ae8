"""Analysis in the space of a few patterns."""
