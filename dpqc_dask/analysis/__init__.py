"""Statistics, what-if, plots and the report."""
