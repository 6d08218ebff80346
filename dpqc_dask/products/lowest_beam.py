"""The rain rate over each cell, from the lowest beam that has a clean view of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..model.compiled import jit
from ..store.layout import TILE
from ..store.tile_reader import no_tiles
from .beams import DRY, HIDDEN, RAIN, Beams, OpenVolume
from .samples import EARTH_M, Geometry, Samples, gate_over, geometry_of, height_over

_UNSEEN, _COVERED, _FALSE_ECHO, _DONE = range(4)  # what is known of a spot
_RATE, _HEIGHT, _CLEAN, _REMOVED, _REMOVED_HEIGHT, _SCANNED = range(6)  # what is added up for a cell


class Rates(NamedTuple):
    """For each cell of some Samples."""

    rate: np.ndarray  # mm/h; missing unless the radar saw half of the cell
    height: np.ndarray  # m above the radar
    is_clean: np.ndarray  # false where the rate is 0 only because the QC removed the echo
    scanned: np.ndarray  # whether any beam passed over the cell


@jit
def _mark_tiles(
    bearings: np.ndarray, tangents: np.ndarray, outlines: np.ndarray, rays: np.ndarray, geometry: Geometry,
    limits: tuple[float, float], states: np.ndarray, sums: np.ndarray, tiles: np.ndarray,
) -> None:  # fmt: skip
    """The tiles that `_take_sweep` will look at."""
    for cell in range(states.shape[0]):
        if outlines[cell, 2] > max(limits[0], limits[1]) or sums[cell, _CLEAN] == states.shape[1]:
            continue
        for spot in range(states.shape[1]):
            state, tangent = states[cell, spot], tangents[cell, spot]
            if state != _DONE and tangent <= (limits[0] if state == _UNSEEN else limits[1]):
                ray, gate = rays[bearings[cell, spot]], gate_over(tangent, geometry)
                if ray >= 0 and gate >= 0:
                    tiles[np.uint32(ray) // TILE[0], np.uint32(gate) // TILE[1]] = True


@jit
def _take_sweep(
    bearings: np.ndarray, tangents: np.ndarray, outlines: np.ndarray, rays: np.ndarray, geometry: Geometry,
    limits: tuple[float, float], states: np.ndarray, sums: np.ndarray, rates: np.ndarray, flags: np.ndarray,
) -> None:  # fmt: skip
    """`limits` are the furthest tangents for the first beam over a spot, and for one that fills a gap."""
    for cell in range(states.shape[0]):
        if outlines[cell, 2] > max(limits[0], limits[1]) or sums[cell, _CLEAN] == states.shape[1]:
            continue
        total, clean, removed, scanned, tangent_sum = 0.0, 0, 0, 0, 0.0
        for spot in range(states.shape[1]):
            state, tangent = states[cell, spot], tangents[cell, spot]
            if state == _DONE or tangent > (limits[0] if state == _UNSEEN else limits[1]):
                continue
            ray, gate = rays[bearings[cell, spot]], gate_over(tangent, geometry)
            if ray < 0 or gate < 0:
                continue
            flag = flags[ray, gate]
            scanned, tangent_sum = scanned + 1, tangent_sum + tangent
            rate = 0.0 if flag else rates[ray, gate]
            if flag & DRY or (not flag and rate == rate):
                total, clean, removed = total + rate, clean + 1, removed - (state == _FALSE_ECHO)
                states[cell, spot] = _DONE
            elif flag and not flag & HIDDEN:
                removed += state != _FALSE_ECHO
                states[cell, spot] = _FALSE_ECHO
            elif state == _UNSEEN:
                states[cell, spot] = _COVERED
        if scanned:
            height = height_over(tangent_sum / scanned, geometry[0], geometry[1])
            if not sums[cell, _REMOVED]:
                sums[cell, _REMOVED_HEIGHT] = height
            sums[cell, _RATE] += total
            sums[cell, _HEIGHT] += clean * height
            sums[cell, _CLEAN] += clean
            sums[cell, _REMOVED] += removed
            sums[cell, _SCANNED] = 1


def _furthest_tangent(beams: Beams, height_m: float) -> float:
    """Of the spot over which the beam rises through this height above the radar."""
    if math.isinf(height_m):
        return math.inf
    tilt = math.radians(beams.tilt)
    return math.tan(math.acos(EARTH_M * math.cos(tilt) / (EARTH_M + height_m)) - tilt)


def lowest_rates(
    samples: Samples, sweeps: Sequence[Beams], fill_height_m: float, max_height_m: float | None = None
) -> Rates:
    """Each spot takes the first of the sweeps that is clean there.

    Without `max_height_m` the rates are those of the first sweep, at any height, and the others only fill its gaps.
    """
    states, sums = np.zeros(samples.tangents.shape, np.uint8), np.zeros((len(samples.cells), _SCANNED + 1))
    spots = samples.tangents.shape[1]
    for place, beams in enumerate(sweeps):
        top = math.inf if max_height_m is None else max_height_m
        first = -1.0 if place and max_height_m is None else _furthest_tangent(beams, top)
        limits = first, _furthest_tangent(beams, min(fill_height_m, top))
        rays = beams.rays_towards(samples.azimuths)
        view = samples.bearings, samples.tangents, samples.outlines, rays, geometry_of(beams), limits
        _mark_tiles(*view, states, sums, tiles := no_tiles(beams.sweep.rays, beams.sweep.gates))
        if tiles.any():
            _take_sweep(*view, states, sums, *beams.rain_gates(tiles))
        elif max_height_m is None:
            break
        if sums[:, _CLEAN].sum() == states.size:
            break
    total, heights, clean, removed, removed_height, scanned = sums.T
    seen = np.where(2 * (clean + removed) >= spots, clean + removed, np.nan)
    height = np.where(clean > 0, heights / np.maximum(clean, 1), removed_height) + 0 * seen
    return Rates((total / seen).astype(np.float32), height.astype(np.float32), 2 * clean >= spots, scanned > 0)


def sweep_rates(samples: Samples, volume: OpenVolume, beams: Beams, fill_height_m: float) -> Rates:
    """The rates of one sweep, with its gaps filled from the sweeps above."""
    above = [other for other in volume.having(RAIN) if other.tilt > beams.tilt + 0.1]
    return lowest_rates(samples, [beams, *above], fill_height_m)
