"""Components that say how far to trust each value."""
