"""The Zarr store: its layout, and the writing and opening of stacks."""
