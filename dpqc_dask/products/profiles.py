"""`time_height` and `cfad`."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..analysis.tables import picture_kind
from ..files.storage import PathLike, write_bytes
from ..model.errors import UsageError
from ..model.options import picked, takes
from ..model.volume import SWEEP_MODES, dense
from .averaging import LINEAR, NEAREST, method_of, to_decibels, to_linear
from .beams import RAIN, OpenVolume
from .grids import Heights, chosen_heights, to_grid
from .layout import Field, Layout, heights_coordinate, volume_times
from .options import Choosing, Mapping, positive
from .samples import beam_heights

if TYPE_CHECKING:
    import xarray as xr

_REFLECTIVITY = (-10.0, 70.0, 2.0)
_BINS = {
    **dict.fromkeys(("CZ", "DZ", "ZT", "AZ"), _REFLECTIVITY), "DR": (-2.0, 6.0, 0.2), "CD": (-2.0, 6.0, 0.2),
    "RH": (0.8, 1.05, 0.01), "KD": (-2.0, 5.0, 0.2), "KC": (-1.0, 5.0, 0.2), "SW": (0.0, 12.0, 0.5),
    "DM": (0.5, 4.0, 0.125), "NW": (0.5, 6.0, 0.25), "FH": (0.5, 10.5, 1.0), RAIN: (0.0, 100.0, 2.0),
}  # fmt: skip
_CFAD_HEIGHTS_M = tuple(500.0 * step for step in range(1, 31))


def _profile(
    name: str, linear: bool, radius_m: float, step_m: float, levels: int, least: int, volume: OpenVolume
) -> np.ndarray:
    sums, counts = np.zeros(levels), np.zeros(levels)
    for beams in volume.having(name, SWEEP_MODES):
        sweep = beams.sweep
        elevation, slant = sweep.elevation.astype(float), sweep.range.astype(float)
        flatness = abs(np.cos(np.radians(elevation)))
        count = int(np.count_nonzero(slant * flatness.min() <= radius_m))
        if not count:
            continue
        tiles = beams.tiles_within(count)
        if name == RAIN:
            rates, flags = beams.rain_gates(tiles)
            values = np.where(flags[:, :count], np.nan, rates[:, :count])
        else:
            values = dense(beams.read(name, tiles))[:, :count]
        rays, gates = np.nonzero(np.isfinite(values))
        level = np.floor((beam_heights(slant[gates], elevation[rays]) + volume.position.altitude) / step_m).astype(int)
        taken = (slant[gates] * flatness[rays] <= radius_m) & (level >= 0) & (level < levels)
        chosen = values[rays[taken], gates[taken]].astype(np.float32)
        sums += np.bincount(level[taken], to_linear(chosen) if linear else chosen, levels)
        counts += np.bincount(level[taken], minlength=levels)
    volume.confirm()
    means = sums / np.where(counts >= least, counts, np.nan)
    return to_decibels(means) if linear else means


@takes(Choosing)
def time_height(
    data: Any, field: str = "CZ", *, radius_km: float = 50.0, step_m: float = 250.0, top_m: float = 15_000.0,
    min_gates: int = 10, output: PathLike | None = None, **options: Any,
) -> "xr.DataArray":  # fmt: skip
    """A time-height section: for each volume, the mean of a field around the radar in layers of height.

    All PPIs, RHIs and vertical scans count, and each gate that has a value counts once. Reflectivity is averaged in
    linear units. Give a stack of one high sweep for a quasi-vertical profile.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray, xarray.DataTree or path
        One radar's stack, a slice or field of one, a tree of stacks, or a store.
    field : str
        Any field but classes, flags, VR and PH.
    radius_km : float
        Gates count up to this distance from the radar along the ground.
    step_m, top_m : float
        The depth of a layer, and the top of the highest, above sea level.
    min_gates : int
        A layer with fewer gates is missing.
    output : path, optional
        A .png, .pdf or .svg file to draw the section in.
    sites, start, end : optional
        Only these volumes.
    storage_options : dict, optional
        For a store on S3.

    Returns
    -------
    xarray.DataArray
        On (time, z). It is lazy unless it has been drawn.

    Examples
    --------
    >>> from dpqc_dask import time_height
    >>> section = time_height("dpqc-demo/demo.zarr", "RH", sites="SIMA", radius_km=100, output="section.png")
    >>> float(section.sel(z=slice(2000, 6000)).mean("time").idxmin())  # the melting layer
    3875.0
    """
    from .arrays import opened_volumes, source_of
    from .lazy import lazy_dataset

    kind = None if output is None else picture_kind(output)
    numbers = {"radius_km": radius_km, "step_m": step_m, "top_m": top_m, "min_gates": min_gates}
    settings: dict[str, Any] = {name: positive(name, value) for name, value in numbers.items()}
    if not 2 <= (levels := int(np.ceil(top_m / step_m))) <= 10_000:
        raise UsageError(f"top_m and step_m are in metres, and must make 2 to 10,000 layers, not {levels:,}")
    source = source_of(data, picked(Choosing, options)).with_modes(SWEEP_MODES)
    source.require_one_site()
    ((name, attrs),) = source.chosen_fields([field]).items()
    if (method := method_of(name, attrs, "mean", source.whole_numbers)) == NEAREST:
        raise UsageError(f"a mean of {name} would have no meaning, since it holds classes or folds; cfad can show it")
    heights = heights_coordinate((np.arange(levels) + 0.5) * step_m)
    coords = {"time": volume_times([entry.time for entry in source.entries]), "z": heights}
    attrs = attrs | {"resampling": method} | source.provenance("time_height", settings | {"field": name})
    layout = Layout("time_height", coords, {name: Field(("z",), attrs)}, {})
    make = partial(_profile, name, method == LINEAR, radius_km * 1000, step_m, levels, min_gates)
    section = lazy_dataset(layout, {name: (opened_volumes(source, [name]), make)})[name]
    if output is not None and kind:
        from .pictures import section_picture

        write_bytes(output, section_picture(section := section.compute(), kind))
    return section


def _edges(name: str, bins: Iterable[float] | None) -> np.ndarray:
    if bins is None:
        if name not in _BINS:
            raise UsageError(f"there are no usual bins for {name}; give their edges, as in bins=np.arange(0, 11)")
        low, high, step = _BINS[name]
        return np.linspace(low, high, round((high - low) / step) + 1)
    edges = np.array(list(bins) if isinstance(bins, Iterable) else [], float)
    if edges.size < 3 or not (np.diff(edges) > 0).all():
        raise UsageError("bins must be at least three edges that rise, as in np.arange(0, 62, 2)")
    return edges


def _histograms(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Over the last two axes. The last count is of all values, also those outside the bins."""
    counts = np.zeros((*values.shape[:-2], edges.size), np.int64)
    for place in np.ndindex(values.shape[:-2]):
        known = values[place][np.isfinite(values[place])]
        counts[place] = *np.histogram(known, edges.astype(np.float32))[0], known.size
    return counts


@takes(Mapping, Choosing)
def cfad(
    data: Any, field: str = "CZ", *, bins: Iterable[float] | None = None, heights_m: Heights | None = None,
    output: PathLike | None = None, **options: Any,
) -> "xr.DataArray":  # fmt: skip
    """A contoured frequency by altitude diagram: at each height, how often a field lies in each bin, over all volumes.

    It counts the cells of a Cartesian grid, each from its nearest gate, so that equal areas count equally.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray, xarray.DataTree or path
        What `to_grid` takes, or a grid that it gave.
    field : str
        The field to count.
    bins : sequence of float, optional
        The edges of the bins. Most fields have usual ones.
    heights_m : sequence of float, default 500 to 15000
        Above sea level.
    output : path, optional
        A .png, .pdf or .svg file to draw the diagram in.
    spacing_m, half_width_m, centre, sites, start, end, storage_options
        As for `to_grid`.

    Returns
    -------
    xarray.DataArray
        On (z, field), in percent of the cells at that height that have a value. The coordinate `cells` counts those.

    Examples
    --------
    >>> from dpqc_dask import cfad
    >>> frequency = cfad("dpqc-demo/demo.zarr", "CZ", sites="SIMA", output="cfad.png")
    >>> round(float(frequency.sel(z=2000).sum()))
    100
    """
    import xarray as xr

    kind = None if output is None else picture_kind(output)
    if isinstance(data, xr.Dataset | xr.DataArray) and {"z", "y", "x"} <= set(data.dims):
        if heights_m is not None or picked(Mapping, options) != Mapping() or picked(Choosing, options) != Choosing():
            raise UsageError("these data are on a grid already; choose its heights and times with .sel")
        grid = data.to_dataset(name=data.name or field) if isinstance(data, xr.DataArray) else data
        if field not in grid:
            raise UsageError(f"the grid has no field {field}; it has {', '.join(map(str, grid.data_vars))}")
        values = grid[field]
    else:
        heights = chosen_heights(_CFAD_HEIGHTS_M if heights_m is None else heights_m)
        grid = to_grid(data, fields=[field], heights_m=heights, method="nearest", **options)
        (values,) = grid.data_vars.values()
    name, edges = str(values.name), _edges(str(values.name), bins)
    counts = xr.apply_ufunc(
        _histograms, values.variable, input_core_dims=[["y", "x"]], output_core_dims=[["bin"]], dask="parallelized",
        kwargs={"edges": edges}, output_dtypes=[np.int64],
        dask_gufunc_kwargs={"output_sizes": {"bin": edges.size}, "allow_rechunk": True},
    )  # fmt: skip
    counts = counts.sum([dim for dim in counts.dims if dim not in ("z", "bin")]).values
    described = {key: values.attrs[key] for key in ("long_name", "units") if key in values.attrs}
    middles = xr.Variable(name, (edges[:-1] + edges[1:]) / 2, described)
    frequency = xr.DataArray(
        100 * counts[:, :-1] / np.where(counts[:, -1:] > 0, counts[:, -1:], np.nan),
        {"z": values["z"].variable, name: middles, "cells": ("z", counts[:, -1])},
        ("z", name), "frequency",
        grid.attrs | {"long_name": "share of the cells at that height", "units": "%", "bin_edges": edges},
    )  # fmt: skip
    if output is not None and kind:
        from .pictures import cfad_picture

        write_bytes(output, cfad_picture(frequency, kind))
    return frequency
