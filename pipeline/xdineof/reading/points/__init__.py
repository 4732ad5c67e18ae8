"""In-situ points from CSV, SeaBASS, NDBC, NetCDF and Zarr files."""
