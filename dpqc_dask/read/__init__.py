"""Radar files to sweeps in our field names: a module for each format, and one check behind them all."""

# Raise a reader's number when a correction changes its results. A rerun then redoes the volumes of that format alone.
REVISIONS = {"level2": 2, "sigmet": 2, "uf": 3, "cfradial": 3, "odim": 3, "rainbow": 2, "gamic": 2, "furuno": 1}
