"""Telling from the rows of a store's tables that a radar's RH reads low."""

from collections import defaultdict

import numpy as np

LOWEST_SOUND = 0.97  # docs/survey.md has what sound radars read
FEWEST_GATES = 300  # in a day


class RhLevels:
    COLUMNS = ("time", "qc_rh", "n_rh_gates")

    def __init__(self) -> None:
        self.days: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(lambda: [0.0, 0.0]))

    def add(self, site: str, seconds: int, level: float, gates: int) -> None:
        if gates:
            sums = self.days[site][seconds // 86400]
            sums[:] = sums[0] + gates, sums[1] + gates * level

    def warnings(self) -> dict[str, str]:
        """A warning for each site with a low RH. Days are judged singly, so good years cannot hide a bad month."""
        found = {}
        for site, days in sorted(self.days.items()):
            wet = {day: total / gates for day, (gates, total) in days.items() if gates >= FEWEST_GATES}
            if low := {day: level for day, level in wet.items() if level < LOWEST_SOUND}:
                since = f"on {len(low)} of {len(wet)} wet days from {np.datetime64(min(low), 'D')} "
                found[site] = (
                    f"{since * (len(wet) > 1)}the RH of {site} reads {np.median(list(low.values())):.2f} in rain, "
                    "where 0.99 is normal. It is not corrected, and the QC may remove rain because of it; look at "
                    "'dpqc explain FILE', and at rh_rain in 'dpqc survey INPUT...'"
                )
        return found
