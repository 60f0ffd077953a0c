"""Results as files.

`hdf5` saves and reads a result, by way of `files`, whose writes are atomic and carry checksums. `netcdf` lays the same
file out for xarray, and `text` writes CSV and JSON.
"""
