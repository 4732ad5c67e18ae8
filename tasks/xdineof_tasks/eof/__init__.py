"""Finding EOFs from gappy data."""
