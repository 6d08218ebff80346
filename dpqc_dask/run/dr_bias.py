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
def _offsets(settings: str) -> tuple[float, float]:
    calibration = json.loads(settings).get("calibration", {})
    return calibration.get("dr", 0), calibration.get("dbz", 0)


class DrLevels:
    COLUMNS = ("time", "dr_level", "dr_gates", "settings")

    def __init__(self) -> None:
        self.days: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(lambda: [0.0] * 3))
        self.with_dbz_offset: set[str] = set()

    def add(self, site: str, seconds: int, level: float, gates: int, settings: str) -> None:
        if gates:
            bias, (dr, dbz), sums = level - CALIBRATED_DB, _offsets(settings), self.days[site][seconds // 86400]
            sums[:] = sums[0] + gates, sums[1] + gates * bias, sums[2] + gates * (dr - bias)
            if dbz:
                self.with_dbz_offset.add(site)

    def warnings(self) -> dict[str, str]:
        """A warning for each biased site. Days are judged one by one, so good years cannot hide a bad month."""
        found = {}
        for site, days in sorted(self.days.items()):
            wet = {day: (sums[1] / sums[0], sums[2] / sums[0]) for day, sums in days.items() if sums[0] >= FEWEST_GATES}
            if biased := {day: own for day, own in wet.items() if abs(own[0]) >= COSTLY_DB}:
                biases, offsets = np.transpose(list(biased.values()))
                since = f"on {len(biased)} of {len(wet)} wet days from {np.datetime64(min(biased), 'D')} "
                steady = len(biased) == len(wet) and np.ptp(offsets) <= _STEADY_DB
                found[site] = (
                    f"{since * (len(wet) > 1)}the DR of {site} reads {_how_far(biases)}. This ZDR bias is not "
                    "corrected, and makes the paper's tests remove rain. To correct it, "
                    "run 'dpqc survey INPUT... -o survey.csv' and add '--calibration survey.csv'"
                    + " (if you give that option already, join the two tables)" * (site in self.with_dbz_offset)
                    + f", or for this site alone add '--set calibration.dr={np.median(offsets):.1f}'" * bool(steady)
                )
        return found


def _how_far(biases: np.ndarray) -> str:
    def told(bias: float) -> str:
        return f"{abs(bias):.1f} dB too {'high' if bias > 0 else 'low'}"

    if np.ptp(biases) <= _STEADY_DB:
        return f"about {told(np.median(biases))}"
    return f"from {told(biases.min())} to {told(biases.max())}"
