"""The dates of images, and the time axis."""
