"""One field of one volume on a Cartesian grid: each PPI is averaged over the cells, then interpolated in height."""

import math
from dataclasses import dataclass

import numpy as np

from ..model.compiled import jit
from ..model.volume import Coded, dense
from .averaging import LINEAR, NEAREST, to_decibels, to_linear
from .beams import RAIN, Beams, OpenVolume, for_kernels, values_at
from .gridding_rhis import add_rhis
from .layout import Field
from .lowest_beam import sweep_rates
from .maps import MapGrid
from .samples import (
    EARTH_M,
    Geometry,
    Samples,
    gate_over,
    gates_over,
    geometry_of,
    height_over,
    samples_of,
    slant_ranges,
)

WIDEST_GAP_DEG = 6.0  # between two sweeps, for cells between them to be interpolated
_SAME_TILT_DEG = 0.1
_MOST_RAYS_TO_SKIP = 12
_USUAL_BEAM_WIDTH_DEG = 1.0
_REACH_M = 1_000_000.0  # beyond the last gate of any radar


@jit
def _is_empty(ends: np.ndarray, first_ray: int, last_ray: int, first_gate: int, last_gate: int) -> bool:
    """Whether these gates are all there and all without a value. False may also mean that it is slow to tell."""
    if not (0 <= first_ray <= last_ray <= first_ray + _MOST_RAYS_TO_SKIP and 0 <= first_gate <= last_gate):
        return False
    held = 0
    for ray in range(first_ray, last_ray + 1):
        held |= ends[ray, last_gate] > first_gate
    return not held


@jit
def _cell_means(
    bearings: np.ndarray, tangents: np.ndarray, outlines: np.ndarray, rays: np.ndarray, geometry: Geometry,
    values: np.ndarray, rays_rise: bool, means: np.ndarray, shares: np.ndarray,
) -> None:  # fmt: skip
    """`shares` is the part of a cell that has values, and stays missing where the sweep does not pass over it."""
    ends = np.empty((values.shape[0], int(geometry[4])), np.uint16)  # behind the last value up to each gate
    for ray in range(ends.shape[0]):
        end = 0
        for gate in range(ends.shape[1]):
            end = gate + 1 if values[ray, gate] == values[ray, gate] else end
            ends[ray, gate] = end
    for cell in range(bearings.shape[0]):
        # Most cells have no echo, which their outlines show at a fraction of the cost.
        near, far = gate_over(outlines[cell, 2], geometry), gate_over(outlines[cell, 3], geometry)
        if near < 0 and outlines[cell, 2] * EARTH_M > geometry[2]:
            continue
        is_narrow = rays_rise and outlines[cell, 1] - outlines[cell, 0] < rays.size / 2  # not across north
        if is_narrow and _is_empty(ends, rays[int(outlines[cell, 0])], rays[int(outlines[cell, 1])], near, far):
            shares[cell] = 0
            continue
        total, count, scanned = 0.0, 0, 0
        for spot in range(bearings.shape[1]):
            ray, gate = rays[bearings[cell, spot]], gate_over(tangents[cell, spot], geometry)
            if ray >= 0 and gate >= 0:
                value = values[ray, gate]
                known = value == value
                total, count, scanned = total + (value if known else 0.0), count + known, scanned + 1
        if scanned:
            means[cell], shares[cell] = total / max(count, 1), count / bearings.shape[1]


@jit
def _interpolate(
    means: np.ndarray, shares: np.ndarray, tilts: np.ndarray, tangents: np.ndarray, cells: np.ndarray,
    heights: np.ndarray, half_beam: float, nearest: bool, out: np.ndarray,
) -> None:  # fmt: skip
    """Linearly in height between the sweeps over each cell. `heights` rise, and count from the radar."""
    sweeps, beam_at = np.empty(tilts.size, np.int64), np.empty(tilts.size)
    cosines, sines = np.cos(np.radians(tilts)), np.sin(np.radians(tilts))
    for cell in range(cells.size):
        count, any_value = 0, False
        for sweep in range(tilts.size):
            any_value |= shares[sweep, cell] > 0
        for sweep in range(tilts.size if any_value else 0):
            is_new = count == 0 or tilts[sweep] - tilts[sweeps[count - 1]] > _SAME_TILT_DEG
            if shares[sweep, cell] >= 0 and is_new and cosines[sweep] > tangents[cell] * sines[sweep]:
                sweeps[count], beam_at[count] = sweep, height_over(tangents[cell], cosines[sweep], sines[sweep])
                count += 1
        above = 0
        for level in range(heights.size if count else 0):
            height = heights[level]
            while above < count and beam_at[above] < height:
                above += 1
            low, high = max(above - 1, 0), min(above, count - 1)
            weight = (height - beam_at[low]) / (beam_at[high] - beam_at[low]) if beam_at[high] > beam_at[low] else 0.0
            is_between = high > low and tilts[sweeps[high]] - tilts[sweeps[low]] <= WIDEST_GAP_DEG
            if nearest or not is_between:
                low = high = high if weight > 0.5 else low
                beam_depth = EARTH_M * tangents[cell] * half_beam / cosines[sweeps[low]] ** 2
                if not is_between and abs(height - beam_at[low]) > beam_depth:
                    continue
            lower, upper = (1 - weight) * shares[sweeps[low], cell], weight * shares[sweeps[high], cell]
            if lower + upper >= 0.4999:
                total = lower * means[sweeps[low], cell] + upper * means[sweeps[high], cell]
                out[level, cells[cell]] = total / (lower + upper)


@dataclass(frozen=True)
class Gridder:
    grid: MapGrid
    heights_m: tuple[float, ...]
    fill_height_m: float

    def field(self, name: str, field: Field, volume: OpenVolume) -> np.ndarray:
        method, sweeps = field.attrs["resampling"], volume.having(name)
        heights = np.array(self.heights_m) - volume.position.altitude
        half_beam = math.radians(volume.beam_width if volume.beam_width > 0 else _USUAL_BEAM_WIDTH_DEG) / 2
        samples = samples_of(self.grid, volume.position[:2], _REACH_M, method == NEAREST)
        means = np.zeros((len(sweeps), len(samples.cells)), np.float32)
        shares, by_gate = np.full_like(means, np.nan), method == NEAREST and name != RAIN
        nearest = np.full(means.shape if by_gate else 0, field.fill, field.dtype)
        # From the top down, because a sweep's rain is then at hand when it fills gaps in the sweep below.
        for place, beams in reversed(list(enumerate(sweeps))):
            if name == RAIN:
                rates = sweep_rates(samples, volume, beams, self.fill_height_m)
                means[place] = np.nan_to_num(rates.rate)
                shares[place] = np.where(rates.scanned, np.isfinite(rates.rate), np.nan)
            elif by_gate:  # the number of the sweep is interpolated, since flags do not fit in a float
                rays, gates, seen = (own[:, 0] for own in gates_over(samples, beams))
                rays, gates = rays[seen], gates[seen]
                nearest[place, seen] = values_at(beams.read(name, beams.tiles_of(rays, gates)), rays, gates)
                means[place], shares[place, seen] = place, 1
            else:
                _average(samples, beams, name, method == LINEAR, means[place], shares[place])
        out = np.full((heights.size, self.grid.size), np.nan, np.float32)
        tilts, tangents = (
            np.array([one.tilt for one in sweeps]),
            np.tan(np.hypot(samples.east, samples.north) / EARTH_M),
        )
        _interpolate(means, shares, tilts, tangents, samples.cells, heights, half_beam, method == NEAREST, out)
        unscanned = np.isnan(out)
        if by_gate:
            chosen, (levels, within) = out[:, samples.cells], np.nonzero(~unscanned[:, samples.cells])
            out = np.full(out.shape, field.fill, field.dtype)
            out[levels, samples.cells[within]] = nearest[np.rint(chosen[levels, within]).astype(int), within]
        elif method == LINEAR:
            out[~unscanned] = to_decibels(out[~unscanned])
        if rhis := volume.having(name, ["rhi"]):
            add_rhis(samples, rhis, name, field, heights, self.grid.spacing_m, half_beam, unscanned, out)
        volume.confirm()
        return out.reshape(heights.size, *self.grid.shape)


def _average(samples: Samples, beams: Beams, name: str, linear: bool, means: np.ndarray, shares: np.ndarray) -> None:
    sweep, furthest = beams.sweep, np.array([samples.outlines[:, 3].max(initial=0)], float)
    needed = (slant_ranges(furthest, beams.tilt)[0] - sweep.grid.first_gate) / sweep.grid.gate_spacing + 2
    count = int(np.clip(needed, 1, sweep.gates))
    gates = beams.read(name, beams.tiles_within(count))
    if isinstance(gates, Coded):
        values = dense(Coded(gates.codes, to_linear(gates.table) if linear else gates.table))
    else:
        values = to_linear(dense(gates)[:, :count]) if linear else dense(gates)
    geometry, values = (*geometry_of(beams)[:-1], float(count)), for_kernels(values, np.float32)
    rays, rays_rise = beams.rays_towards(samples.azimuths), bool((np.diff(beams.scanned) > 0).all())
    _cell_means(samples.bearings, samples.tangents, samples.outlines, rays, geometry, values, rays_rise, means, shares)
