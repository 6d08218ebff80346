"""Spots on the ground as a radar sees them, and the gates over them.

A cell of a map, or the neighbourhood of a gauge, is a set of evenly spread spots. Each takes its nearest gate, so a
mean over the spots weighs gates by the area that they cover. The spots depend on the radar's position alone, and
serve every volume, whatever its scan pattern.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..model.compiled import jit
from ..steps.beam import EARTH_KM
from .beams import Beams
from .maps import MapGrid, east_and_north

EARTH_M = EARTH_KM * 1000
Geometry = tuple[float, float, float, float, float]  # cosine and sine of the tilt, first gate, gate spacing, gates
_BEARINGS = 18_000  # to which the many spots of a map are rounded, so that a sweep looks up its rays once for all
_SPOTS_APART_M = 250.0
_SPOTS_IN_A_DISC = 64


@dataclass(frozen=True)
class Places:
    """Points on the earth, each with the radius of its neighbourhood."""

    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    radius_m: float = 0.0

    @property
    def size(self) -> int:
        return len(self.latitudes)


@dataclass(frozen=True, eq=False)
class Samples:
    cells: np.ndarray  # the numbers of the cells or places that are within reach
    east: np.ndarray  # of their centres, in m from the radar
    north: np.ndarray
    azimuths: np.ndarray
    bearings: np.ndarray  # by cell and spot, a place in `azimuths`
    tangents: np.ndarray  # by cell and spot, of the arc from the radar on a 4/3 earth

    @cached_property
    def outlines(self) -> np.ndarray:
        """For each cell its least and greatest bearing, and its least and greatest tangent."""
        by_spot = (np.ascontiguousarray(own.T) for own in (self.bearings, self.tangents))
        return np.stack([end for own in by_spot for end in (own.min(0), own.max(0))], 1).astype(np.float32)


def _spots_of_cell(spacing_m: float) -> tuple[np.ndarray, np.ndarray]:
    count = min(max(math.ceil(spacing_m / _SPOTS_APART_M), 2), 40)
    steps = ((np.arange(count) + 0.5) / count - 0.5) * spacing_m
    return np.tile(steps, count), np.repeat(steps, count)


def _spots_of_disc(radius_m: float) -> tuple[np.ndarray, np.ndarray]:
    """A sunflower's spiral, which gives each spot the same area."""
    count = int(min(max(math.pi * (2 * radius_m / _SPOTS_APART_M) ** 2, _SPOTS_IN_A_DISC), 4096))
    spots = np.arange(count) + 0.5
    radius, angle = radius_m * np.sqrt(spots / count), spots * math.pi * (3 - math.sqrt(5))
    return radius * np.sin(angle), radius * np.cos(angle)


@lru_cache(64)
def samples_of(target: MapGrid | Places, radar: tuple[float, float], reach_m: float, centres_only: bool) -> Samples:
    spots = np.zeros(1), np.zeros(1)
    if isinstance(target, MapGrid):
        cells, east, north = target.around(radar, reach_m)
        spots = spots if centres_only else _spots_of_cell(target.spacing_m)
    else:
        east, north = east_and_north(radar, target.latitudes, target.longitudes)
        cells = np.flatnonzero(np.hypot(east, north) <= reach_m)
        east, north = east[cells], north[cells]
        spots = spots if centres_only or not target.radius_m else _spots_of_disc(target.radius_m)
    precision = np.float32 if isinstance(target, MapGrid) else np.float64
    x, y = (
        own.astype(precision)[:, None] + off.astype(precision) for own, off in zip((east, north), spots, strict=True)
    )
    azimuth, tangents = np.degrees(np.arctan2(x, y)), np.tan(np.sqrt(x * x + y * y) / EARTH_M).astype(np.float32)
    if isinstance(target, Places):
        bearings = np.arange(azimuth.size, dtype=np.int32).reshape(azimuth.shape)
        return Samples(cells, east, north, azimuth.ravel() % 360, bearings, tangents)
    bearings = (azimuth * (_BEARINGS / 360) + _BEARINGS).astype(np.int32) % _BEARINGS
    return Samples(cells, east, north, (np.arange(_BEARINGS) + 0.5) * (360 / _BEARINGS), bearings, tangents)


def geometry_of(beams: Beams) -> Geometry:
    tilt, grid = math.radians(beams.tilt), beams.sweep.grid
    return math.cos(tilt), math.sin(tilt), float(grid.first_gate), float(grid.gate_spacing), float(beams.sweep.gates)


@jit
def gate_over(tangent: float, geometry: Geometry) -> int:
    """The nearest gate above a spot, or -1."""
    cosine, sine, first, spacing, gates = geometry
    across = cosine - tangent * sine
    gate = (EARTH_M * tangent - first * across) / (across * spacing) + 0.5
    return int(gate) if across > 0 and 0 <= gate < gates else -1


@jit
def height_over(tangent: float, cosine: float, sine: float) -> float:
    """Of the beam centre over a spot, in m above the radar."""
    return EARTH_M * (cosine * math.sqrt(1.0 + np.float64(tangent) ** 2) / (cosine - tangent * sine) - 1)


def slant_ranges(tangents: np.ndarray, elevation: np.ndarray | float) -> np.ndarray:
    """In m, to the beam above those spots; infinite where a steep beam never gets there."""
    across = np.cos(np.radians(elevation)) - tangents * np.sin(np.radians(elevation))
    return np.divide(EARTH_M * tangents, across, out=np.full(across.shape, np.inf), where=across > 0)


def beam_heights(slant_m: np.ndarray, elevation: np.ndarray) -> np.ndarray:
    """In m above the radar."""
    return np.asarray(np.sqrt(slant_m * (slant_m + 2 * EARTH_M * np.sin(np.radians(elevation))) + EARTH_M**2) - EARTH_M)


def nearest_gates(beams: Beams, slant_m: np.ndarray) -> np.ndarray:
    """-1 where the sweep has none."""
    place = (slant_m - beams.sweep.grid.first_gate) / beams.sweep.grid.gate_spacing + 0.5
    return np.where((place >= 0) & (place < beams.sweep.gates), place, -1).astype(np.int32)


def gates_over(samples: Samples, beams: Beams) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each spot its ray and gate, and whether it has any."""
    rays = beams.rays_towards(samples.azimuths)[samples.bearings]
    gates = nearest_gates(beams, slant_ranges(samples.tangents.astype(float), beams.tilt))
    return rays, gates, (rays >= 0) & (gates >= 0)
