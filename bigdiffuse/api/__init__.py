"""The functions on NumPy and Dask arrays."""
