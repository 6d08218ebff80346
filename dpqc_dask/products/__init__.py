"""Grids, values over places, rain totals and profiles. docs/products.md gives the methods."""
