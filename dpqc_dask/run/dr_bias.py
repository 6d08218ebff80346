"""Telling from the rows of a store's tables that a radar's DR is biased."""

import json
from collections import defaultdict
from functools import lru_cache

import numpy as np

from ..steps.dr_level import CALIBRATED_DB

COSTLY_DB = 0.9  # docs/survey.md says what this costs
FEWEST_GATES = 300  # in a day
_STEADY_DB = 0.5  # from day to day, for one offset to do


@lru_cache(256)
def _offset(settings: str) -> float:
    return float(json.loads(settings).get("calibration", {}).get("dr", 0))


class DrLevels:
    COLUMNS = ("time", "dr_level", "dr_gates", "settings")

    def __init__(self) -> None:
        self.days: dict[str, dict[int, np.ndarray]] = defaultdict(lambda: defaultdict(lambda: np.zeros(3)))

    def add(self, site: str, seconds: int, level: float, gates: int, settings: str) -> None:
        if gates:
            bias = level - CALIBRATED_DB
            self.days[site][seconds // 86400] += gates * np.array([1, bias, _offset(settings) - bias])

    def warnings(self) -> dict[str, str]:
        """By site. Days are judged one by one, so that good years cannot hide a bad month."""
        found = {}
        for site, days in sorted(self.days.items()):
            wet = {day: sums[1:] / sums[0] for day, sums in sorted(days.items()) if sums[0] >= FEWEST_GATES}
            if biased := {day: own for day, own in wet.items() if abs(own[0]) >= COSTLY_DB}:
                biases, offsets = np.transpose(list(biased.values()))
                bias = np.quantile(biases, 0.5, method="lower")
                since = f"on {len(biased)} of {len(wet)} wet days from {np.datetime64(min(biased), 'D')} "
                steady = len(biased) == len(wet) and np.ptp(offsets) <= _STEADY_DB
                found[site] = (
                    f"{since * (len(wet) > 1)}the DR of {site} reads about {abs(bias):.1f} dB too "
                    f"{'high' if bias > 0 else 'low'}, and the paper's tests lose rain to such a bias; "
                    "run 'dpqc survey INPUT... -o survey.csv' and add '--calibration survey.csv'"
                ) + f", or for this site alone add '--set calibration.dr={np.median(offsets):.1f}'" * bool(steady)
        return found
