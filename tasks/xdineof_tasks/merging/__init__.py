"""The mathematics of putting several sources on one grid, without their biases."""
