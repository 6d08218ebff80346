"""xarray in and out: opening files and stores as stacks, quality control of them, and writing them back."""
