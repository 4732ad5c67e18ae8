"""The result: its variables, and writing and reading the Zarr store that holds them."""
