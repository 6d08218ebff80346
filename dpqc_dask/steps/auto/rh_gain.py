"""Some radars' RH never comes near 1. The networks see it scaled up, so that such rain is not taken for insects."""

import numpy as np

from ...model.compiled import jit

USUAL_TOP, LOW_TOP = 0.993, 0.985  # the upper quartile of RH in steady echo: as it should be, and when it is corrected
LOWEST_RH, LEAST_DBZ = 0.88, 10.0
STEADY_STEP, IN_A_ROW, FEWEST_GATES = 0.012, 6, 30  # false echo is seldom so steady from gate to gate
_BINS, _BIN = 200, 0.001


@jit
def _count_steady(cz: np.ndarray, rh: np.ndarray, counts: np.ndarray) -> None:
    for ray in range(rh.shape[0]):
        dbz, own, run, end = cz[ray], rh[ray], 0, np.int32(0)
        for gate in range(dbz.size):
            end = max(end, np.int32(gate + 1 if dbz[gate] >= LEAST_DBZ else 0))
        for gate in range(1, end):
            steady = (dbz[gate] >= LEAST_DBZ) & (own[gate] > LOWEST_RH) & (abs(own[gate] - own[gate - 1]) < STEADY_STEP)
            run = (run + 1) * steady
            if run >= IN_A_ROW:
                counts[int(min((own[gate] - LOWEST_RH) / _BIN, _BINS - 1))] += 1


def rh_gain(cz: np.ndarray, rh: np.ndarray) -> float:
    """The factor for a sweep's RH. It is 1 unless the sweep has steady echo whose RH is low."""
    _count_steady(cz, rh, counts := np.zeros(_BINS, np.int64))
    total = counts.sum()
    level = LOWEST_RH + (int(np.searchsorted(4 * counts.cumsum(), 3 * total)) + 0.5) * _BIN
    return USUAL_TOP / level if total >= FEWEST_GATES and level < LOW_TOP else 1.0
