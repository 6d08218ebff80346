"""The DR of light precipitation, which is about 0.2 dB on a calibrated radar whether it is rain or snow."""

import math

import numpy as np

from ..model.compiled import jit

CALIBRATED_DB = 0.2
LIGHT_DBZ, PURE_RH = (15.0, 25.0), (0.975, 1.005)
_IN_A_ROW = 4  # pure gates, which birds and clutter seldom give
_EVERY_RAY = 5
_BINS_PER_DB, _MOST_DB = 50, 10


def empty_histogram() -> np.ndarray:
    return np.zeros(2 * _MOST_DB * _BINS_PER_DB + 1, np.int64)


@jit
def count_light_precipitation(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, is_vertical: bool, histogram: np.ndarray
) -> None:
    """From some of the rays, since every run pays for this. A vertical scan is small, and should read 0."""
    added = CALIBRATED_DB * is_vertical
    for ray in range(0, cz.shape[0], 1 if is_vertical else _EVERY_RAY):
        pure = 0
        for gate in range(cz.shape[1]):
            pure = (pure + 1) * ((rh[ray, gate] >= PURE_RH[0]) & (rh[ray, gate] <= PURE_RH[1]))
            if pure >= _IN_A_ROW and LIGHT_DBZ[0] <= cz[ray, gate] <= LIGHT_DBZ[1]:
                level = dr[ray, gate] + added
                if abs(level) < _MOST_DB:
                    histogram[round((level + _MOST_DB) * _BINS_PER_DB)] += 1


def central_value(histogram: np.ndarray) -> float:
    """The mean of the middle half, which is as robust as a median but finer than the radar's steps."""
    if not (total := histogram.sum()):
        return math.nan
    inside = np.diff(np.cumsum(histogram).clip(total / 4, 3 * total / 4), prepend=total / 4)
    return float(inside @ np.arange(histogram.size) / inside.sum() / _BINS_PER_DB - _MOST_DB)
