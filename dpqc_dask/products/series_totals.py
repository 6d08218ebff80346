"""Totals of rain rates that are on a grid or at points already."""

import json
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from ..model.errors import UsageError
from ..model.version import package_version
from .beams import RAIN
from .layout import COVERAGE, HAS_PPI, RAIN_TOTAL
from .lazy import as_xarray
from .periods import Clip, Every, overlaps, period_coordinates, seconds_of, spans_of
from .sources import require_rate

_ADDED_AT_ONCE = 16


def is_series(data: Any) -> bool:
    """Whether these are values along time that are not, or no longer, sweeps of a radar."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        return False
    names = data.coords if isinstance(data, xr.DataArray) else data.variables
    return not ("range" in data.dims and "azimuth" in names and "elevation" in names)


def _rates(data: xr.Dataset | xr.DataArray) -> xr.DataArray:
    if isinstance(data, xr.Dataset) and RAIN not in data:
        raise UsageError("the data have no RR; to_grid and at_points compute it if you give fields=['RR']")
    rates = data[RAIN] if isinstance(data, xr.Dataset) else data
    require_rate(str(rates.attrs.get("units", "")))
    if "time" not in rates.coords or rates["time"].dtype.kind != "M" or rates["time"].ndim > 1:
        raise UsageError("the data need a coordinate `time` with the time of each volume")
    rates = rates if "time" in rates.dims else rates.expand_dims("time")
    usable = ~np.isnat(rates["time"].values) & (rates[HAS_PPI].values > 0 if HAS_PPI in rates.coords else True)
    if not usable.any():
        raise UsageError("the data have no volume with a time and a PPI")
    order = np.flatnonzero(usable)[np.argsort(rates["time"].values[usable], kind="stable")]
    return rates.isel(time=order).transpose("time", ...)


def _sums_by_period(values: Any, periods: np.ndarray, count: int) -> Any:
    """The rows of each period added up; 0 for a period that has none. `periods` rise."""
    held, sizes = np.unique(periods, return_counts=True)
    if not isinstance(values, dask.array.Array):
        values = np.add.reduceat(values, np.cumsum(sizes) - sizes)
    while len(values) > held.size:  # in stages, so that a month of volumes is never in memory
        groups = [
            min(_ADDED_AT_ONCE, size - done) for size in sizes.tolist() for done in range(0, size, _ADDED_AT_ONCE)
        ]
        values = values.rechunk({0: tuple(groups)})
        values = values.map_blocks(np.sum, axis=0, keepdims=True, chunks=((1,) * len(groups), *values.chunks[1:]))
        sizes = -(-sizes // _ADDED_AT_ONCE)
    rows = np.full(count, held.size)
    rows[held] = np.arange(held.size)
    return np.concatenate([values, np.zeros_like(values[:1])])[rows]


def series_totals(data: xr.Dataset | xr.DataArray, every: Every, clip: Clip, volume_minutes: float) -> xr.Dataset:
    rates = _rates(data)
    starts, ends, first, last = clip.applied(*spans_of(seconds_of(rates["time"].values), volume_minutes))
    edges = every.edges(first, last)
    volumes, periods = overlaps(starts, ends, edges)
    seconds = np.minimum(ends[volumes], edges[periods + 1]) - np.maximum(starts[volumes], edges[periods])
    along_time = (-1, *[1] * (rates.ndim - 1))
    values, seconds, lengths = rates.data[volumes], seconds.reshape(along_time), np.diff(edges).reshape(along_time)
    known = np.isfinite(values)
    rain = _sums_by_period(np.where(known, values, 0) * (seconds / 3600), periods, lengths.size)
    coverage = _sums_by_period(known * seconds, periods, lengths.size) / lengths
    timed = period_coordinates(edges, np.bincount(periods, minlength=lengths.size))
    coords = {name: one.variable for name, one in data.coords.items() if "time" not in one.dims and name != "time"}
    mapped = {key: rates.attrs[key] for key in ("grid_mapping",) if key in rates.attrs}
    attrs = dict(data.attrs) if isinstance(data, xr.Dataset) else {}
    history = [attrs.get("history"), f"rain by dpqc-dask {package_version()}"]
    settings = json.dumps({"every": str(every), "volume_minutes": volume_minutes})
    return xr.Dataset(
        {
            "rain": (rates.dims, np.where(coverage > 0, rain, np.nan).astype(np.float32), RAIN_TOTAL | mapped),
            "coverage": (rates.dims, coverage.astype(np.float32), COVERAGE | mapped),
        },
        coords | {name: as_xarray(variable) for name, variable in timed.items()},
        attrs | {"history": "\n".join(filter(None, history)), "rain_settings": settings},
    )
