"""Catalogs, lazy stacks, the dask runner and clusters."""
