"""`to_grid` and `write_grid`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.storage import PathLike
from ..model.errors import UsageError, warn
from ..model.options import picked, takes
from ..model.volume import PPI_MODES
from ..workers.batches import Failure
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Progress, map_items
from .averaging import field_of, method_of
from .delivery import Product, ProductJob, deliver
from .gridding import Gridder
from .layout import HAS_PPI, Layout, Variable, heights_coordinate, volume_times
from .maps import MapGrid, map_around, places_of, radar_coordinates
from .options import Choosing, Mapping, RainLimits, Writing, positive
from .outputs import Made, Target
from .sources import Entry, Source
from .stored import store_source
from .zarr_output import StepWriter, ZarrOutput

if TYPE_CHECKING:
    import xarray as xr

USUAL_FIELDS = ("CZ", "DR", "RR")  # for files, which would otherwise be far larger than the store
USUAL_HEIGHTS_M = tuple(1000.0 * km for km in range(1, 17))
Heights = float | str | Iterable[float]
_MODES = (*PPI_MODES, "rhi")


def chosen_heights(heights: Heights) -> tuple[float, ...]:
    """From numbers, or from text such as 2000,3000 or 500:8000:500."""
    try:
        if isinstance(heights, str) and ":" in heights:
            first, last, step = map(float, heights.split(":"))
            values = first + step * np.arange(min((last - first) / step + 1e-6, 10_000))
        else:
            listed: Any = heights.split(",") if isinstance(heights, str) else heights
            values = np.array(list(listed) if isinstance(listed, Iterable) else [listed], float)
    except (TypeError, ValueError, ZeroDivisionError):
        values = np.zeros(0)
    if values.ndim != 1 or not values.size or not np.isfinite(values).all():
        raise UsageError(f"heights_m must be heights in metres, such as 2000,3000 or 500:8000:500, not {heights!r}")
    if 0 < values.max() <= 30:
        raise UsageError(f"heights_m ends at {values.max():g}, but is in metres above sea level and not in km")
    return tuple(np.unique(values).tolist())


def _pyart_coordinates(grid: MapGrid, entries: Sequence[Entry]) -> dict[str, Variable]:
    """What Py-ART looks for in a grid. Its heights count from the origin, so that lies at sea level."""
    origin = {"latitude": (grid.latitude, "degrees_north"), "longitude": (grid.longitude, "degrees_east")}
    return {
        f"origin_{name}": Variable((), np.array(value), {"units": units})
        for name, (value, units) in (origin | {"altitude": (0.0, "m")}).items()
    } | {
        "projection": Variable((), np.array(0, np.int32), grid.projection),
        "radar_time": Variable(("nradar",), np.array([entries[0].time], "M8[s]"), {}),
    }


def _planned(
    source: Source, fields: Any, usual: Sequence[str] | None, heights_m: Heights, method: str, options: dict[str, Any]
) -> tuple[Layout, Gridder]:
    entries, heights, mapping = source.entries, chosen_heights(heights_m), picked(Mapping, options)
    places, fill_height = places_of(entries), positive("fill_height_m", options["fill_height_m"], or_zero=True)
    grid = map_around(places[:1], mapping, len(heights))
    reach = mapping.half_width_m + (max(entry.reach_m for entry in entries) if mapping.centre else 0)
    for place in places:
        if (off := max(map(abs, grid.place_of(place)))) > reach:
            time = next(entry.time for entry in entries if entry.position[:2] == place)
            raise UsageError(
                f"at {time}, {entries[0].site} stands {off / 1000:,.0f} km from the centre of the grid; "
                "choose the times of one position with start and end, or give another centre"
            )
    if heights[-1] < (altitude := entries[0].position.altitude):
        warn(f"all heights are below {entries[0].site}, which stands at {altitude:g} m; they count from sea level")
    chosen = {
        name: field_of(
            name, ("z", "y", "x"), attrs | {"grid_mapping": "crs"}, method_of(name, attrs, method, source.whole_numbers)
        )
        for name, attrs in source.chosen_fields(fields, usual).items()
    }
    has_ppi = np.array([entry.ppis > 0 for entry in entries], np.int8)
    coords = {
        "time": volume_times([entry.time for entry in entries]), "z": heights_coordinate(heights), **grid.coordinates(),
        "source": Variable(("time",), np.array([entry.source for entry in entries], object), {}),
        HAS_PPI: Variable(("time",), has_ppi, {"long_name": "0 for a volume of RHIs alone"}),
        **radar_coordinates(entries), **_pyart_coordinates(grid, entries),
    }  # fmt: skip
    settings: dict[str, Any] = {"site": entries[0].site, "fields": list(chosen), "heights_m": heights, "method": method}
    settings |= grid.settings | {"fill_height_m": fill_height}
    return Layout("grid", coords, chosen, source.provenance("grid", settings)), Gridder(grid, heights, fill_height)


@takes(Mapping, Choosing)
def to_grid(
    data: Any, *, heights_m: Heights = USUAL_HEIGHTS_M, fields: str | Iterable[str] | None = None,
    method: str = "mean", fill_height_m: float = RainLimits.fill_height_m, **options: Any,
) -> "xr.Dataset":  # fmt: skip
    """Put the volumes of one radar on a Cartesian grid, lazily.

    Each sweep is averaged over the cells, and the sweeps are interpolated in height. Reflectivity is averaged in
    linear units. Classes, flags, VR and PH come from the nearest gate.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray, xarray.DataTree or path
        A stack, a slice or field of one, a volume, a tree of stacks, or a store.
    heights_m : sequence of float, default 1000 to 16000
        Above sea level.
    fields : list of str, optional
        By default all. RR is computed if it is named and the data lack it.
    method : {"mean", "nearest"}
        With "nearest", every field takes the gate nearest to the centre of the cell.
    fill_height_m : float
        RR at a gate that the QC removed is taken from a sweep above, up to this height above the radar.
    spacing_m, half_width_m : float
        The side of a cell, and the distance from the central cell to the outermost.
    centre : tuple of float, optional
        Latitude and longitude. By default the radar's.
    sites, start, end : optional
        Only these volumes.
    storage_options : dict, optional
        For a store on S3.

    Returns
    -------
    xarray.Dataset
        Fields on (time, z, y, x), with `latitude`, `longitude` and the CF grid mapping `crs`.

    Examples
    --------
    >>> from dpqc_dask import open_store, to_grid
    >>> stack = open_store("dpqc-demo/demo.zarr")["SIMA/ppi_250m"]
    >>> grid = to_grid(stack, spacing_m=1000, half_width_m=125_000, heights_m=[2000, 3000])
    >>> grid["CZ"].shape
    (4, 2, 251, 251)
    >>> bool(grid["CZ"].isel(time=0).max() > 50)
    True
    """
    from .arrays import opened_volumes, source_of
    from .lazy import lazy_dataset

    source = source_of(data, picked(Choosing, options)).with_modes(_MODES)
    source.require_one_site()
    layout, gridder = _planned(source, fields, None, heights_m, method, options | {"fill_height_m": fill_height_m})
    return lazy_dataset(
        layout,
        {
            name: (opened_volumes(source, [name]), partial(gridder.field, name, own))
            for name, own in layout.fields.items()
        },
    )


@dataclass
class _GridJob(ProductJob):
    gridder: Gridder
    writer: StepWriter

    def process(self, item: tuple[int, Entry], fetched: Any) -> None:
        step, entry = item
        volume = self.opener.open(entry)
        for name, field in self.writer.fields.items():
            self.writer.write(step, {name: self.gridder.field(name, field, volume)})


class _Grids(Product):
    def __init__(self, source: Source, layout: Layout, gridder: Gridder) -> None:
        self.source, self.layout, self.gridder = source, layout, gridder
        self.inputs = [entry.content_ids for entry in source.entries]

    def items(self, output: ZarrOutput) -> list[Any]:
        return [(step, entry) for step, entry in enumerate(self.source.entries) if not output.finished[step]]

    def run(
        self, output: ZarrOutput, workers: Workers, timeout: float, progress: Progress
    ) -> Iterator[tuple[str, str]]:
        job = _GridJob(self.source.opener, output.folder, self.gridder, output.writer)
        for (step, entry), result in map_items(workers, job, self.items(output), timeout, progress):
            if isinstance(result, Failure):
                yield entry.name, result.cause
            else:
                output.finish_step(step)


@takes(Mapping, Choosing, Writing, Compute)
def write_grid(
    store: PathLike, output: PathLike, *, heights_m: Heights = USUAL_HEIGHTS_M,
    fields: str | Iterable[str] | None = None, method: str = "mean", fill_height_m: float = RainLimits.fill_height_m,
    **options: Any,
) -> Made:  # fmt: skip
    """Write the grids of a store on workers, as `dpqc grid` does. A second call finishes or updates the output.

    Parameters
    ----------
    store : path or URL
        A store.
    output : path or URL
        Ends in .zarr or .nc. With several sites, Zarr has a group for each, and netCDF a file for each.
    fields : list of str, optional
        By default CZ, DR and RR, as far as the store has them.
    heights_m, method, fill_height_m, spacing_m, half_width_m, centre, sites, start, end, storage_options
        As for `to_grid`.
    force : bool
        Make everything again, and replace an earlier output that has other settings.
    output_options : dict, optional
        For an output on S3.
    progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Made
        The paths that were `written` or are `up_to_date`, and the volumes that `failed`, with their causes.

    Examples
    --------
    >>> from dpqc_dask import write_grid
    >>> write_grid("dpqc-demo/demo.zarr", "sima-grid.nc", sites="SIMA", heights_m=[2000], workers=0).failed
    {}
    """
    choice, writing, compute = picked(Choosing, options), picked(Writing, options), picked(Compute, options)
    source = store_source(store, choice.selection, choice.storage_options).with_modes(_MODES)
    target = Target.of(output, writing.output_options, ("zarr", "nc"), source.opener.store)
    options, products = options | {"fill_height_m": fill_height_m}, {}
    for site in source.sites:
        own = source.of_site(site)
        products[site] = _Grids(own, *_planned(own, fields, USUAL_FIELDS, heights_m, method, options))
    return deliver(products, target, writing, compute)
