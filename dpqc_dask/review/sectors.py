"""Sectors on the map: from a drag of the pointer, and back to an outline."""

import math
from typing import Any

import numpy as np

from ..analysis.projection import to_map, to_polar
from ..model.volume import Sweep
from ..steps.areas import Area

_NARROWEST_DEG = 3.0  # so that a drag along a spike takes all of it
_SLIP_PIXELS = 8


def _outwards(low: float, high: float) -> list[float]:
    return [math.floor(low * 10) / 10, math.ceil(high * 10) / 10]


def dragged(sweep: Sweep, altitude_m: float, path: np.ndarray, km_per_pixel: float) -> dict[str, Any]:
    """The ends of the path are opposite corners, and its course tells which way round the sector goes."""
    angles, ranges = to_polar(sweep, altitude_m, *path.T)
    slip, rhi = _SLIP_PIXELS * km_per_pixel, sweep.grid.mode == "rhi"
    near, far = sorted(ranges[[0, -1]].tolist())
    steady = angles[ranges > slip] if (ranges > slip).any() else angles  # at the radar, angles are chance
    first, last = sorted(np.unwrap(steady, period=360)[[0, -1]].tolist())
    if last - first < (narrowest := _NARROWEST_DEG / 3 if rhi else _NARROWEST_DEG):
        first, last = (first + last - narrowest) / 2, (first + last + narrowest) / 2
    first, last = _outwards(first, last)
    sector: dict[str, Any] = {"elevation": [first, last]} if rhi else {}
    first, last = (sweep.fixed_angle - 1, sweep.fixed_angle + 1) if rhi else (first, last)
    sector = {"azimuth": [round(first % 360, 1), round(last % 360, 1)] if last - first < 360 else [0, 360]} | sector
    if far - near > slip:  # a drag straight across takes all ranges
        sector["range_km"] = _outwards(near * (near > slip), far)
    return sector


def outline(sweep: Sweep, altitude_m: float, area: Area) -> list[list[float]] | None:
    """An area's outline as x and y, if it touches the sweep. Limits of height are not drawn."""
    (start, end), lowest, highest = area.azimuth, float(sweep.elevation.min()), float(sweep.elevation.max())
    turn = (end - start) % 360 or (360 if end > start else 0)
    bottom, top = area.elevation or (lowest, highest)
    near, far = np.clip(area.range_km or (0, math.inf), 0, max(float(sweep.range[-1]) / 1000, 0))
    if bottom > highest or top < lowest or sweep.number not in (area.sweeps or [sweep.number]):
        return None
    if sweep.grid.mode != "rhi":
        first, last = start, start + turn
    elif (sweep.fixed_angle - start) % 360 <= turn:
        first, last = max(bottom, lowest), min(top, highest)
    else:
        return None
    arc, side = np.linspace(first, last, 2 + int(last - first)), np.linspace(near, far, 12)
    angles = np.r_[arc, [last] * len(side), arc[::-1], [first] * len(side)]
    ranges = np.r_[[near] * len(arc), side, [far] * len(arc), side[::-1]]
    return [along.round(3).tolist() for along in to_map(sweep, altitude_m, angles, ranges)]
