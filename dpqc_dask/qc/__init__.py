"""The quality control: gufuncs over rays, and the xarray layer above them. No I/O."""
