"""What all readers do to rays and gates: one range grid per sweep, order, repeats."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from ..model.errors import ReadError
from ..model.fields import REFLECTIVITIES
from ..model.selection import SAME_ANGLE
from ..model.volume import PPI_MODES, Coded, Gates, Grid, Sweep, rearranged
from .limits import check_shapes


class Moment(NamedTuple):
    """One field on its own range grid."""

    gates: Gates
    first_gate: float
    gate_spacing: float

    @classmethod
    def on(cls, grid: Grid, gates: Gates) -> "Moment":
        return cls(gates, grid.first_gate, grid.gate_spacing)


def placeholder(rays: int, gates: int) -> np.ndarray:
    """Stands for a field whose gates were not decoded."""
    return np.broadcast_to(np.float32(np.nan), (rays, gates))


def finest_grid(mode: str, grids: Iterable[Grid | Moment]) -> Grid:
    spacing, first = min((grid.gate_spacing, grid.first_gate) for grid in grids)
    if not spacing > 0:
        raise ReadError(f"its gate spacing is {spacing:g} m")
    return Grid(mode, float(first), float(spacing))


def regridded(moment: Moment, grid: Grid, missing: float = np.nan) -> Gates:
    """The field on a finer grid: each fine gate repeats the gate that it lies in."""
    gates, own_first, own_spacing = moment
    first, spacing = grid.first_gate, grid.gate_spacing
    if (own_first, own_spacing) == (first, spacing):
        return gates
    near_edge = own_first - own_spacing / 2
    count = max(0, int(np.ceil((near_edge + own_spacing * gates.shape[1] - first) / spacing)))
    check_shapes([(gates.shape[0], count)])
    within = np.floor((first + spacing * np.arange(count) - near_edge) / own_spacing).astype(int)
    return taken(gates, within.clip(max=gates.shape[1] - 1), axis=1, missing=missing)


def on_one_grid(mode: str, moments: Mapping[str, Moment]) -> tuple[Grid, int, dict[str, Gates]]:
    """The finest of the fields' grids, its number of gates, and the fields on that grid."""
    grid = finest_grid(mode, moments.values())
    fields = {name: regridded(moment, grid) for name, moment in moments.items()}
    count = max(gates.shape[1] for gates in fields.values())
    for name, gates in fields.items():
        if isinstance(gates, np.ndarray) and gates.shape[1] < count:
            fields[name] = np.pad(gates, ((0, 0), (0, count - gates.shape[1])), constant_values=np.nan)
    return grid, count, fields


def even_grid(mode: str, ranges: np.ndarray) -> Grid:
    if len(ranges) < 2:
        raise ReadError("a sweep has fewer than two gates")
    # From the first gates alone, so that sweeps of any length get the same grid.
    digits = 4 if ranges[1] - ranges[0] >= 1 else 7
    grid = Grid(mode, round(ranges[0].item(), digits), round((ranges[1] - ranges[0]).item(), digits))
    if not (grid.gate_spacing > 0 and abs(grid.ranges(len(ranges)) - ranges).max() < 0.05 * grid.gate_spacing):
        raise ReadError("its gates are not evenly spaced")
    return grid


def taken(gates: Gates, index: np.ndarray, axis: int, missing: float = np.nan) -> Gates:
    """Rays or gates by index, missing where that is negative."""
    if isinstance(gates, Coded):
        if not (empty := np.flatnonzero(np.isnan(gates.table[:1] if np.isnan(gates.table[0]) else gates.table))).size:
            return taken(gates.table[gates.codes], index, axis)
        missing = empty[0]

    def take(array: np.ndarray) -> np.ndarray:
        result = array.take(np.maximum(index, 0), axis)
        np.moveaxis(result, axis, 0)[index < 0] = missing
        return result

    return rearranged(gates, take)


def signed(angle: np.ndarray) -> np.ndarray:
    """Angles on -180..180."""
    return np.where(angle > 180, angle - 360, np.where(angle < -180, angle + 360, angle))


def middle_angles(start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Halfway from start to stop, by the shorter way round."""
    return start + signed(stop - start) / 2


def median_angle(angles: np.ndarray) -> float:
    """The median of angles that lie close together, even on both sides of north."""
    return float(np.median(angles[0] + signed(angles - angles[0])))


def nearest_rays(wanted: np.ndarray, available: np.ndarray, reach: float | None = None) -> np.ndarray:
    """For each wanted angle the nearest available ray, or -1 where none is within reach."""
    order = np.argsort(available, kind="stable")
    ring = np.concatenate([available[order[-1:]] - 360, available[order], available[order[:1]] + 360])
    after = np.searchsorted(ring, wanted).clip(1, len(ring) - 1)
    nearest = after - (wanted - ring[after - 1] <= ring[after] - wanted)
    reach = reach or 0.75 * min(float(np.median(np.diff(ring))), 1.0)
    return np.where(abs(ring[nearest] - wanted) <= reach, order[(nearest - 1) % len(order)], -1)


def covers_circle(azimuth: np.ndarray) -> bool:
    ring = np.sort(azimuth % 360)
    return bool(np.diff(ring, append=ring[0] + 360).max() < 30)


def is_vertical(elevation: float) -> bool:
    return abs(elevation - 90) <= 1.5


def rounded_times(times: np.ndarray, shift_seconds: float) -> np.ndarray:
    """Milliseconds are as fine as any format's clock, and undo the rounding of times held as floats."""
    return (times.astype("M8[us]") + np.timedelta64(500 + round(shift_seconds * 1e6), "us")).astype("M8[ms]")


def in_angle_order(sweep: Sweep, *, with_gates: bool) -> Sweep:
    """The sweep with angles in their usual ranges, sorted, and without rays that have no place."""
    azimuth = (np.asarray(sweep.azimuth) % 360).astype(np.float32)
    sweep.azimuth = np.where(azimuth == 360, np.float32(0), azimuth)
    # An RHI may pass the zenith, so only the last quadrant is below the horizon.
    sweep.elevation = np.where(sweep.elevation > 270, sweep.elevation - 360, sweep.elevation).astype("f4")
    if sweep.grid.mode != "rhi" and sweep.fixed_angle > 270:
        sweep.fixed_angle -= 360
    sweep.fixed_angle = float(np.float32(sweep.fixed_angle))
    if not with_gates:
        return sweep
    angle = sweep.elevation if sweep.grid.mode == "rhi" else sweep.azimuth
    if sweep.grid.mode == "vertical" and np.ptp(signed(angle - angle[0])) < 1:  # it stares, so keep the order in time
        angle = sweep.time
    placed = np.flatnonzero(np.isfinite(sweep.azimuth + sweep.elevation) & ~np.isnat(sweep.time))
    order = placed[np.argsort(angle[placed], kind="stable")]
    return sweep if np.array_equal(order, np.arange(sweep.rays)) else sweep.with_rays(order)


def mean_scan_rate(sweep: Sweep) -> float:
    angle = np.sort(sweep.elevation if sweep.grid.mode == "rhi" else sweep.azimuth)
    gaps = np.diff(angle, append=angle[0] + 360)
    seconds = (sweep.time.max() - sweep.time.min()) / np.timedelta64(1, "s")
    return float((360 - gaps.max()) / seconds) if seconds > 0 else float("nan")


def set_nyquist(sweep: Sweep, per_ray: np.ndarray) -> None:
    """The sweep's usual Nyquist velocity, and each ray's own where they differ."""
    per_ray = np.where(per_ray > 0, per_ray, np.nan).astype(np.float32)
    values, counts = np.unique(per_ray[np.isfinite(per_ray)], return_counts=True)
    sweep.nyquist_velocity = float(values[counts.argmax()]) if values.size else float("nan")
    sweep.ray_nyquist = per_ray if values.size > 1 else None


def ray_nyquists(sweep: Sweep) -> np.ndarray:
    return np.full(sweep.rays, sweep.nyquist_velocity) if sweep.ray_nyquist is None else sweep.ray_nyquist


def number_sweeps(sweeps: list[Sweep]) -> None:
    """Count the sweeps, and mark PPIs that repeat an earlier elevation (SAILS, MRLE)."""
    for number, sweep in enumerate(sweeps):
        sweep.number = number
        sweep.repeat = sweep.grid.mode in PPI_MODES and any(
            earlier.grid.mode == sweep.grid.mode
            and (_has_reflectivity(earlier) or not _has_reflectivity(sweep))
            and abs(earlier.fixed_angle - sweep.fixed_angle) < SAME_ANGLE
            for earlier in sweeps[:number]
        )


def _has_reflectivity(sweep: Sweep) -> bool:
    return any(name in sweep.fields for name in REFLECTIVITIES)
