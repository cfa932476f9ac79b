"""An image that is a caller's Dask array."""
