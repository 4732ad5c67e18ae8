"""The result's variables and schema, written to and read from Zarr or NetCDF."""
