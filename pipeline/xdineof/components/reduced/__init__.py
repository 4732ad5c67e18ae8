"""The analysis in the space of a few EOFs, which several components share."""
