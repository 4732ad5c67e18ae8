"""Merging: swaths, grids and points onto one grid and time axis, without their biases."""
