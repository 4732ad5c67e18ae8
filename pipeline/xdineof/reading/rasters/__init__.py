"""Bands and sibling files as the variables and images that they stand for."""
