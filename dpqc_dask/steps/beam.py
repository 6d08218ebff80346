"""Where the beam is, on a 4/3 earth."""

import math
from typing import Annotated

import numpy as np

from ..model.compiled import jit
from .kernel import OUT, Core, Kernel, Number, RayValues

EARTH_KM = 6371 * 4 / 3


@jit
def height_km(range_m: float, sine: float, altitude_m: float) -> float:
    slant = range_m / 1000
    return math.sqrt(slant * (slant + 2 * EARTH_KM * sine) + EARTH_KM**2) - EARTH_KM + altitude_m / 1000


@jit
def count_below(rising: np.ndarray, limit: float, or_at: bool) -> int:
    """As `np.searchsorted`, which numba takes half a second to compile for each type."""
    low, high = 0, rising.size
    while low < high:
        middle = (low + high) // 2
        if rising[middle] < limit or (or_at and rising[middle] == limit):
            low = middle + 1
        else:
            high = middle
    return low


@jit
def gates_below(range_m: np.ndarray, sine: float, altitude_m: float, top_km: float) -> tuple[int, int]:
    """The span of gates whose centre is strictly below a height.

    Height is convex in range, so they are contiguous, also for a beam that starts downwards.
    """
    radius = top_km - altitude_m / 1000 + EARTH_KM
    room = radius * radius - EARTH_KM**2 * (1 - sine * sine)
    if not (radius > 0 and room > 0):
        return 0, 0
    middle, half = -EARTH_KM * sine * 1000, math.sqrt(room) * 1000
    return count_below(range_m, middle - half, True), count_below(range_m, middle + half, False)


@Kernel
def beam_height(
    range_m: RayValues, elevation: Number, altitude_m: Number, out: Annotated[np.ndarray, Core("f8", ("range",)), OUT]
) -> None:
    """The height of the beam centre, in km above sea level on a 4/3 earth."""
    sine = math.sin(math.radians(elevation))
    for gate in range(range_m.size):
        out[gate] = height_km(range_m[gate], sine, altitude_m)
