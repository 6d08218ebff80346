"""Clutter maps: how often each place on the lowest sweep has echo, and what removes it."""

from typing import Any

import dask.array
import numpy as np
import xarray as xr

from ..files.storage import Folder, Options, PathLike
from ..model.compiled import jit
from ..model.errors import UsageError
from ..model.flags import TESTS
from ..model.selection import Sites
from ..model.volume import Grid, Sweep
from ..stacks.opening import open_store
from ..store.volumes import nothing_selected
from ..workers.clusters import Compute

_BINS = 360
_VOLUMES_PER_TASK = 16
_SAME_ELEVATION = 0.25  # degrees
_DIMS = ("time", "sweep", "ray", "range")
_PER_SWEEP = ("fixed_angle", "is_repeat", "n_gates")


@jit
def _count(flags: np.ndarray, azimuth: np.ndarray, counts: np.ndarray) -> None:
    for ray in range(azimuth.size):
        if azimuth[ray] == azimuth[ray]:
            bearing = int(azimuth[ray]) % _BINS
            for gate in range(flags.shape[1]):
                row = 0
                while row < len(counts) - 1 and not np.uint64(flags[ray, gate]) >> np.uint64(row) & np.uint64(1):
                    row += 1
                counts[row, bearing, gate] += 1


def _count_block(flags: np.ndarray, azimuth: np.ndarray, gates: np.ndarray, tests: int) -> np.ndarray:
    counts = np.zeros((1, tests + 1, _BINS, flags.shape[-1]), np.uint32)
    for sweep_flags, sweep_azimuth, length in zip(flags, azimuth, gates, strict=True):
        _count(np.ascontiguousarray(sweep_flags[:, :length]), sweep_azimuth, counts[0])
    return counts


def _with_time_and_sweep(stack: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """What a map needs of a stack, with the dimensions back that `isel(time=0)` or `isel(sweep=0)` has removed."""
    variables = getattr(stack, "variables", {})
    if "qc_flags" not in variables or "ray" not in stack.dims or stack.attrs.get("sweep_mode") in ("rhi", "vertical"):
        raise UsageError(
            "a clutter map needs a quality-controlled PPI stack, such as open_store(store)['KLBB/ppi_250m']"
        )
    needed = {"qc_flags": _DIMS, "azimuth": _DIMS[:3]} | dict.fromkeys(_PER_SWEEP, _DIMS[:2])
    if lost := [name for name in needed if name not in variables]:
        raise UsageError(f"a clutter map needs the stack's {', '.join(lost)}, which the slice has lost")
    if "range" not in stack.dims or 0 in variables["qc_flags"].shape:
        raise UsageError("a clutter map needs a slice that is not empty, and that keeps range as a dimension")
    if variables["qc_flags"].dtype.kind not in "iu" or any({*variables[n].dims} - {*needed[n]} for n in needed):
        raise UsageError("a clutter map needs qc_flags as they were made; slice with sel or isel, not with where")
    sizes = {dim: stack.sizes.get(dim, 1) for dim in _DIMS}
    whole = {name: variables[name].set_dims({dim: sizes[dim] for dim in dims}) for name, dims in needed.items()}
    return xr.Dataset(whole, {"range": variables["range"]}, stack.attrs)


def _gates_in_slice(ranges: xr.DataArray, n_gates: np.ndarray) -> np.ndarray:
    """`n_gates` counts from the radar's first gate, which a slice of range may have left out."""
    first, spacing = (ranges.attrs.get(key) for key in ("meters_to_center_of_first_gate", "meters_between_gates"))
    if first is None or spacing is None:
        return n_gates
    if (np.diff(ranges.values) < 0).any():
        raise UsageError("a clutter map needs ranges that increase")
    return np.searchsorted(ranges.values, first + (n_gates - 0.5) * spacing)


def clutter_map(stack: xr.Dataset | xr.DataTree) -> xr.Dataset:
    """Map how often each place on the lowest sweep has echo, and which tests remove it, as `dpqc clutter` does.

    This map is for looking at. The map that a run takes as `clutter_map=` comes from `survey`. Volumes whose lowest
    sweep is well above the usual one, such as the later files of a Sigmet volume, are left out.

    Parameters
    ----------
    stack : xarray.Dataset or xarray.DataTree
        A cleaned stack of PPIs, or a slice of one.

    Returns
    -------
    xarray.Dataset
        Lazy, on (azimuth, range) in bins of one degree. `echo`, `kept` and `removed` (by `test`) are shares of the
        `observations` at each place.

    Examples
    --------
    >>> from dpqc_dask import clutter_map, open_store
    >>> frequency = clutter_map(open_store("dpqc-demo/demo.zarr")["SIMA/ppi_250m"])
    >>> float(frequency["echo"].sel(azimuth=140.5, range=100_000, method="nearest"))  # a spike, in every volume
    1.0
    """
    stack = _with_time_and_sweep(stack)
    small = xr.Dataset({name: stack.variables[name] for name in _PER_SWEEP}).compute()
    angles = small["fixed_angle"].where(~small["is_repeat"])
    if angles.isnull().all():  # the slice holds only repeated sweeps
        angles = small["fixed_angle"]
    ranked = angles.fillna(np.inf).values
    lowest, lowest_angle = ranked.argmin(1), ranked.min(1)
    if not np.isfinite(lowest_angle).any():
        raise UsageError("the slice holds only padding: none of its volumes has such a sweep")
    lengths = _gates_in_slice(stack["range"], small["n_gates"].values)
    usual = float(np.quantile(lowest_angle[np.isfinite(lowest_angle)], 0.2, method="lower"))
    chosen = lowest_angle <= usual + _SAME_ELEVATION
    parts, tests = [], stack["qc_flags"].attrs.get("flag_meanings", " ".join(TESTS)).split()
    for sweep in np.unique(lowest[chosen]).tolist():
        volumes = np.flatnonzero(chosen & (lowest == sweep))
        flags, azimuth, gates = (
            dask.array.asarray(values)[:, sweep][volumes].rechunk((_VOLUMES_PER_TASK, *[-1] * (values.ndim - 2)))
            for values in (stack["qc_flags"].data, stack["azimuth"].data, lengths)
        )
        counted = dask.array.blockwise(
            _count_block, "tkag", flags, "trg", azimuth, "tr", gates, "t", new_axes={"k": len(tests) + 1, "a": _BINS},
            adjust_chunks={"t": 1}, concatenate=True, meta=np.empty((0,) * 4, np.uint32), tests=len(tests),
        )  # fmt: skip
        parts.append(counted.sum(0, np.uint32, split_every=4))
    counts = xr.DataArray(sum(parts), dims=("test", "azimuth", "range"))
    observations = counts.sum("test", dtype=np.uint32)
    shares = (counts / observations.where(observations > 0)).astype(np.float32)
    return xr.Dataset(
        {"observations": observations, "echo": 1 - shares[0], "kept": shares[-1], "removed": shares[1:-1]},
        {"test": tests[1:], "azimuth": np.arange(_BINS) + 0.5, "range": stack["range"].variable},
        dict(stack.attrs) | {"volumes": int(chosen.sum()), "elevation": usual},
    )


def draw_clutter_map(clutter: xr.Dataset, max_range_km: float | None = None) -> Any:
    """A figure of a computed map: echo, what is kept, and each test that removed anything."""
    from .drawing import View, colour_bar, panels

    attrs = clutter.attrs
    maps = {"Has echo": clutter["echo"], "Kept": clutter["kept"]}
    maps |= {f"Removed by {one['test'].item()}": one for one in clutter["removed"] if (one > 0).any()}
    azimuth = clutter["azimuth"].values
    grid = Grid("ppi", attrs["first_gate"], attrs["gate_spacing"])
    sweep = Sweep(
        grid, attrs["elevation"], azimuth, np.full(_BINS, attrs["elevation"]), azimuth, clutter.sizes["range"], {}
    )
    view = View.of(sweep, 0.0, (clutter["removed"][1:].sum("test") > 0).values, max_range_km)
    title = f"{attrs['site']}  {attrs['elevation']:.1f}\N{DEGREE SIGN} sweep of {attrs['volumes']:,} volumes"
    figure, axes = panels(len(maps), 4, False, title)
    for panel, (heading, share) in zip(axes, maps.items(), strict=True):
        shown = view.draw(panel, 100 * share.where(share > 0).values, heading, cmap="inferno_r", vmin=-5, vmax=100)
        colour_bar(panel, shown, "% of the time").ax.set_ylim(0, 100)
    return figure


def write_clutter_maps(
    store: PathLike, output: PathLike, *, sites: Sites = None, start: Any = None, end: Any = None,
    max_range_km: float | None = None, storage_options: Options = None, **compute: Any,
) -> list[str]:  # fmt: skip
    """A picture and a netCDF file for each PPI stack. Returns the pictures' paths."""
    from .drawing import as_bytes

    where, folder = Compute(**compute), Folder(output)
    tree = open_store(store, sites=sites, start=start, end=end, storage_options=storage_options)
    stacks = [node for node in tree.leaves if node.attrs.get("sweep_mode") in ("ppi", "sector")]
    if not stacks:
        raise UsageError(f"clutter maps need PPIs, and {nothing_selected(Folder(store, storage_options))}")
    pictures = []
    with where.start(sum(stack.sizes["time"] for stack in stacks)) as workers:
        for stack in stacks:
            clutter = clutter_map(stack).compute(scheduler=workers.client or "synchronous")
            stem = f"{stack.attrs['site']}_{stack.name}_clutter"
            packing = {name: {"zlib": True, "complevel": 1} for name in clutter.data_vars}
            folder.write({
                f"{stem}.png": as_bytes(draw_clutter_map(clutter, max_range_km)),
                f"{stem}.nc": bytes(clutter.to_netcdf(engine="h5netcdf", encoding=packing)),
            })  # fmt: skip
            pictures.append(f"{folder}/{stem}.png")
    return pictures
