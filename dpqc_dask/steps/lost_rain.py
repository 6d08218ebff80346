"""How much of the echo that is surely precipitation a volume keeps. A wrong offset, limit or field shows in that."""

import numpy as np

from ..model.compiled import jit
from ..model.flags import KEPT_ROW, ROWS
from .beam import gates_below
from .scan import Verdict
from .tally import row_of

STRONG_DBZ, PURE_RH = 25.0, 0.97
LEAST_KEPT = 0.1
_IN_A_ROW = 8  # such gates, which clutter seldom gives
_EVERY_RAY = 4
_LEAST_DEPTH_KM = 1.0
_FEWEST_GATES = 100  # on those rays


@jit
def _count(
    dbz: np.ndarray,
    rh: np.ndarray,
    flags: np.ndarray,
    range_m: np.ndarray,
    sines: np.ndarray,
    altitude_m: float,
    top_km: float,
    counts: np.ndarray,
) -> None:
    for ray in range(0, dbz.shape[0], _EVERY_RAY):
        run = 0
        first, stop = gates_below(range_m, sines[ray], altitude_m, top_km)
        for gate in range(first, stop):
            run = (run + 1) * ((dbz[ray, gate] >= STRONG_DBZ) & (rh[ray, gate] >= PURE_RH))
            if run >= _IN_A_ROW:
                counts[row_of(flags[ray, gate])] += 1


class LostRain:
    def __init__(self) -> None:
        self.counts = np.zeros(len(ROWS), np.int64)

    def add(self, verdict: Verdict) -> None:
        """Count by the recorded values, since the calibration may be at fault. Most tests end at the QC height."""
        scan, recorded = verdict.scan, verdict.scan.fields
        name = next((name for name in ("DZ", "ZT", "CZ") if name in recorded), None)
        if name and "RH" in recorded:
            beam = scan.range.values, np.sin(np.radians(scan.elevation.values, dtype=float)), float(scan.altitude)
            top = max(float(verdict.qc_height_km), scan.altitude / 1000 + _LEAST_DEPTH_KM)
            _count(recorded[name].values, recorded["RH"].values, verdict.flags.values, *beam, top, self.counts)

    @property
    def culprit(self) -> str:
        """The test that removed most of that echo, if almost none is kept."""
        if (total := self.counts.sum()) < _FEWEST_GATES or self.counts[KEPT_ROW] >= LEAST_KEPT * total:
            return ""
        return ROWS[int(self.counts.argmax())].replace("unused", "auto or a plugin")
