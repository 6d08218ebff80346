"""Between gates and a sweep's map, in km: east and north, or for an RHI distance and height above sea level."""

import math

import numpy as np

from ..model.volume import Sweep
from ..read.geometry import nearest_rays
from ..steps.beam import EARTH_KM

Extent = tuple[float, float, float, float]  # left, right, bottom, top
Points = tuple[np.ndarray, np.ndarray]


def extent_of(sweep: Sweep, altitude_m: float, echo: np.ndarray, max_range_km: float | None = None) -> Extent:
    """Unless a range is given, the map just holds nearly all of the `echo`."""
    rays, gates = np.nonzero(echo if echo.any() else np.ones_like(echo))
    slant, tilt = sweep.range[gates] / 1000.0, np.radians(sweep.elevation[rays])
    along = slant if sweep.grid.mode == "vertical" else slant * np.cos(tilt)
    reach = max_range_km or _rounded_up(float(np.quantile(abs(along), 0.99)))
    if sweep.grid.mode != "rhi":
        return -reach, reach, -reach, reach
    heights = slant * np.sin(tilt) + slant**2 / (2 * EARTH_KM) + altitude_m / 1000
    top = min(20.0, math.ceil(float(np.quantile(heights, 0.99))) + 1)
    return -reach if sweep.elevation.max() > 95 else 0.0, reach, 0.0, top


def _rounded_up(km: float) -> float:
    step = 5 if km < 50 else 25
    return max(step * math.ceil(km / step), 5.0)


def _tilt(sweep: Sweep) -> float:
    """A beam that points straight up has no map, so it is drawn by slant range."""
    return math.radians(sweep.fixed_angle * (sweep.fixed_angle < 80))


def to_polar(sweep: Sweep, altitude_m: float, x: np.ndarray, y: np.ndarray) -> Points:
    """The angle that the sweep scans, and slant range in km."""
    if sweep.grid.mode == "rhi":
        arc, radius = x / EARTH_KM, EARTH_KM + y - altitude_m / 1000
        across, up = radius * np.sin(arc), radius * np.cos(arc) - EARTH_KM
        return np.degrees(np.arctan2(up, across)), np.hypot(across, up)
    arc = np.hypot(x, y) / EARTH_KM
    return np.degrees(np.arctan2(x, y)), EARTH_KM * np.sin(arc) / np.cos(arc + _tilt(sweep))


def to_map(sweep: Sweep, altitude_m: float, angle: np.ndarray, range_km: np.ndarray) -> Points:
    rhi = sweep.grid.mode == "rhi"
    tilt = np.radians(angle) if rhi else _tilt(sweep)
    across, up = range_km * np.cos(tilt), EARTH_KM + range_km * np.sin(tilt)
    ground = EARTH_KM * np.arctan2(across, up)
    if rhi:
        return ground, np.hypot(across, up) - EARTH_KM + altitude_m / 1000
    return ground * np.sin(np.radians(angle)), ground * np.cos(np.radians(angle))


def gates_at(
    sweep: Sweep, altitude_m: float, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nearest ray and gate, and whether they are near enough. Gaps in a scan stay blank."""
    angle, range_km = to_polar(sweep, altitude_m, x, y)
    angles = (sweep.elevation if sweep.grid.mode == "rhi" else sweep.azimuth) % 360
    steps = np.diff(np.unique(angles))
    ray = nearest_rays(angle % 360, angles, reach=max(float(np.quantile(steps, 0.9)), 0.4) if steps.size else 0.5)
    gate = np.rint((range_km * 1000 - sweep.grid.first_gate) / sweep.grid.gate_spacing).astype(int)
    return ray, gate.clip(0, sweep.gates - 1), (ray >= 0) & (gate >= 0) & (gate < sweep.gates)
