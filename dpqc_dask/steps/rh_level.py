"""The RH of rain, which is about 0.99 on a sound radar. Its gates are chosen without regard to how high RH is."""

import math

import numpy as np

from ..model.compiled import jit

RAIN_DBZ = (20.0, 45.0)
_STEADY_RH, _STEADY_DB = 0.02, 5.0  # from gate to gate, which birds, clutter and the melting layer seldom are
_IN_A_ROW = 8
_EVERY_RAY = 5
_BINS, _HIGHEST = 1000, 1.2


def empty_rh_histogram() -> np.ndarray:
    return np.zeros(round(_HIGHEST * _BINS) + 1, np.int64)


@jit
def count_rain(cz: np.ndarray, rh: np.ndarray, histogram: np.ndarray) -> None:
    """Make a histogram of RH in rain. Only some rays are used, since every run pays for this."""
    for ray in range(0, cz.shape[0], _EVERY_RAY):
        run = 0
        for gate in range(1, cz.shape[1]):
            dbz = cz[ray, gate]
            if not RAIN_DBZ[0] <= dbz <= RAIN_DBZ[1]:
                run = 0
                continue
            value = rh[ray, gate]
            steady = (abs(value - rh[ray, gate - 1]) <= _STEADY_RH) & (abs(dbz - cz[ray, gate - 1]) <= _STEADY_DB)
            run = (run + 1) * steady
            if run >= _IN_A_ROW and 0 < value < _HIGHEST:
                histogram[round(value * _BINS)] += 1


def rh_in_rain(histogram: np.ndarray) -> float:
    """The mean from the median to the ninth decile, since what is left of melting snow and hail only lowers RH."""
    if not (total := histogram.sum()):
        return math.nan
    inside = np.diff(np.cumsum(histogram).clip(0.5 * total, 0.9 * total), prepend=0.5 * total)
    return float(inside @ np.arange(histogram.size) / inside.sum() / _BINS)


def rh_columns(histogram: np.ndarray) -> dict[str, float]:
    """Under names that no plugin, and no plugin's mask, can have."""
    return {"qc_rh": rh_in_rain(histogram), "n_rh_gates": int(histogram.sum())}
