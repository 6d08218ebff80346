"""`accumulate` and `write_rain`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.storage import PathLike
from ..model.errors import DpqcError, UsageError, cause_of
from ..model.options import picked, takes
from ..workers.batches import Failure
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Progress, map_items
from .conversions import TIFF_ENDINGS
from .delivery import Product, ProductJob, deliver
from .layout import COVERAGE, RAIN_TOTAL, Field, Layout
from .maps import MapGrid, map_around, places_of, radar_coordinates, regions
from .mosaic import Look, Span, Sums, Window, look_of, summed, volume_spans, windows_of
from .options import Choosing, Mapping, RainLimits, Writing
from .outputs import Made, Target
from .periods import Clip, Every, period_coordinates
from .samples import Places
from .sources import Source
from .stored import store_source
from .zarr_output import StepWriter, ZarrOutput

if TYPE_CHECKING:
    import xarray as xr


def _fields(sites: Sequence[str]) -> dict[str, Field]:
    mapped, dims = {"grid_mapping": "crs"}, ("y", "x")
    radar = {
        "long_name": "radar whose beam was used for the longest time", "flag_values": list(range(-1, len(sites))),
        "flag_meanings": " ".join(["none", *sites]),
    }  # fmt: skip
    return {
        "rain": Field(dims, RAIN_TOTAL | mapped),
        "coverage": Field(dims, COVERAGE | mapped, fill=0.0),
        "radar": Field(dims, radar | mapped, np.dtype(np.int16), -1),
        "beam_height": Field(
            dims, {"long_name": "mean height above sea level of the beams used", "units": "m"} | mapped
        ),
    }


@dataclass
class LookingJob(ProductJob):
    """For work that needs the rain rate at the ground."""

    target: MapGrid | Places
    limits: RainLimits
    _last: dict[str, tuple[int, Look]] = field(default_factory=dict, kw_only=True)  # the next window begins with these

    def looker(self, failed: dict[str, str]) -> Callable[[Span], Look | None]:
        """A volume that cannot be read is noted in `failed`, and counts as not observed."""

        def look_at(span: Span) -> Look | None:
            site, last = span.entry.site, self._last.get(span.entry.site)
            if last is None or last[0] != span.number:
                try:
                    look = look_of(self.target, self.limits, site, self.opener.open(span.entry))
                except DpqcError as error:
                    failed[span.entry.name] = cause_of(error)
                    return None
                last = self._last[site] = span.number, look
            return last[1]

        return look_at


@dataclass
class _RainJob(LookingJob):
    sites: list[str]
    writer: StepWriter

    def process(self, item: tuple[Window, float | None], fetched: Any) -> tuple[Sums | None, dict[str, str]]:
        """A window that is all of its period comes with the period's length, and is written here."""
        (window, length), failed = item, dict[str, str]()
        sums = summed(self.target.size, window.spans, self.looker(failed))
        if length is None:
            return sums, failed
        self.writer.write(window.period, sums.fields(length, self.sites))
        return None, failed


class Totals(Product):
    """The plan for the totals of one map."""

    def __init__(self, source: Source, every: Every, clip: Clip, mapping: Mapping, limits: RainLimits) -> None:
        starts, ends, first, last = clip.applied(*volume_spans(source.entries, limits.volume_minutes))
        used = ends > starts
        entries = [entry for entry, is_used in zip(source.entries, used, strict=True) if is_used]
        self.source, self.limits = replace(source, entries=entries), limits
        self.sites, self.grid, edges = (
            self.source.sites,
            map_around(places_of(entries), mapping),
            every.edges(first, last),
        )
        self.lengths, self.windows = np.diff(edges), windows_of(entries, starts[used], ends[used], edges)
        self.inputs: list[list[Any]] = [[] for _ in self.lengths]
        numbers: dict[int, set[int]] = {}
        for period, spans in self.windows:
            numbers.setdefault(period, set()).update(span.number for span in spans)
            self.inputs[period] += [self.lengths[period], *((s.entry.content_ids, s.start, s.end) for s in spans)]
        volumes = np.array([len(numbers.get(period, ())) for period in range(self.lengths.size)])
        coords = period_coordinates(edges, volumes) | self.grid.coordinates() | radar_coordinates(entries)
        settings = {"every": str(every), "sites": self.sites} | self.grid.settings | asdict(limits)
        self.layout = Layout("rain", coords, _fields(self.sites), self.source.provenance("rain", settings))

    def items(self, output: ZarrOutput) -> list[Any]:
        counts = Counter(window.period for window in self.windows)
        return [
            (window, float(self.lengths[window.period]) if counts[window.period] == 1 else None)
            for window in self.windows
            if not output.finished[window.period]
        ]

    def run(
        self, output: ZarrOutput, workers: Workers, timeout: float, progress: Progress
    ) -> Iterator[tuple[str, str]]:
        job = _RainJob(self.source.opener, output.folder, self.grid, self.limits, self.sites, output.writer)
        items, sums, spoilt = self.items(output), dict[int, Sums](), set[int]()
        left, most = Counter(window.period for window, _ in items), max(len(own.spans) for own in self.windows)
        for ((period, spans), length), result in map_items(workers, job, items, timeout * most, progress):
            failed = {s.entry.name: result.cause for s in spans} if isinstance(result, Failure) else result[1]
            yield from failed.items()
            spoilt |= {period} if failed else set()
            if length is None and not isinstance(result, Failure):
                sums.setdefault(period, Sums.empty(self.grid.size)).add(result[0])
            left[period] -= 1
            if not left[period] and period in sums:
                output.writer.write(period, sums.pop(period).fields(self.lengths[period], self.sites))
            if not left[period] and period not in spoilt:
                output.finish_step(period)

    def draw(self, output: ZarrOutput) -> bytes:  # type: ignore[override]
        from .pictures import rain_map

        return rain_map(output, self.grid, self.lengths)


@takes(Mapping, RainLimits, Choosing)
def accumulate(data: Any, every: Any = "1h", **options: Any) -> "xr.Dataset":
    """Sum the rain rate RR into totals by period, lazily.

    Volumes go onto one map, on which each cell takes the lowest clean beam of any radar. RR is computed if they lack
    it. Data that are on a grid or at points already keep their shape.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray, xarray.DataTree or path
        A stack, a tree of stacks or a store. Or RR in mm/h along `time`, as `to_grid` and `at_points` give it.
    every : str or datetime.timedelta
        The period, such as "10min", "1h", "1d" or "1month", in UTC. "all" gives one total.
    spacing_m, half_width_m : float
        The side of a cell, and how far the map reaches beyond each radar.
    centre : tuple of float, optional
        Latitude and longitude of a square map, in the place of one around the radars.
    volume_minutes : float
        A volume stands for the time halfway to its neighbours, and for at most this long in all.
    max_range_km, max_height_m : float
        Beams count up to this distance, and this height above the radar.
    fill_height_m : float
        A gate that the QC removed is filled from a sweep above, up to this height above the radar.
    sites, start, end : optional
        Only these radars, and only the rain between these times.
    storage_options : dict, optional
        For a store on S3.

    Returns
    -------
    xarray.Dataset
        `rain` in mm and `coverage`, labelled by the start of each period. `rain` is not scaled up for gaps, and is
        missing where nothing was observed. A map also has `radar` and `beam_height`.

    Examples
    --------
    >>> from dpqc_dask import accumulate
    >>> totals = accumulate("dpqc-demo/demo.zarr", every="1d", sites="SIMA")
    >>> totals["rain"].shape
    (1, 251, 251)
    >>> round(float(totals["coverage"].max()) * 24 * 60)  # minutes
    33
    """
    from .arrays import source_of
    from .lazy_totals import lazy_totals
    from .series_totals import is_series, series_totals

    period, choice, limits = Every.of(every), picked(Choosing, options), picked(RainLimits, options)
    mapping, clip = picked(Mapping, options), Clip.of(choice)
    if is_series(data):
        if mapping != Mapping() or choice.sites or limits != RainLimits(limits.volume_minutes):
            raise UsageError("these data are not sweeps, so only every, volume_minutes, start and end apply to them")
        return series_totals(data, period, clip, limits.volume_minutes)
    source = source_of(data, choice, clip.selection(choice.selection.sites, limits.volume_minutes)).with_modes()
    source.require_rain()
    if len(apart := regions(source.entries)) > 1 and not mapping.centre:
        raise UsageError(
            f"the radars {', '.join(apart)} are too far apart for one map; choose with sites, or start and end"
        )
    totals = Totals(source, period, clip, mapping, limits)
    totals.source.warn_of_doubtful_rain()
    return lazy_totals(totals)


@takes(Mapping, RainLimits, Choosing, Writing, Compute)
def write_rain(store: PathLike, output: PathLike, *, every: Any = "1h", **options: Any) -> Made:
    """Write the rain totals of a store on workers, as `dpqc rain` does. A second call finishes or updates the output.

    A map of the sum over all periods is drawn beside the output, as NAME_map.png.

    Parameters
    ----------
    store : path or URL
        A store.
    output : path or URL
        Ends in .zarr, .nc or .tif. Radars that are over 1,000 km apart get a Zarr group or a file each.
    every, spacing_m, half_width_m, centre, volume_minutes, max_range_km, max_height_m, fill_height_m
        As for `accumulate`.
    sites, start, end, storage_options
        As for `accumulate`.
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
    >>> from dpqc_dask import write_rain
    >>> write_rain("dpqc-demo/demo.zarr", "sima-rain.tif", every="10min", sites="SIMA", workers=0).failed
    {}
    """
    choice, writing, compute = picked(Choosing, options), picked(Writing, options), picked(Compute, options)
    period, clip, mapping, limits = (
        Every.of(every),
        Clip.of(choice),
        picked(Mapping, options),
        picked(RainLimits, options),
    )
    selection = clip.selection(choice.selection.sites, limits.volume_minutes)
    source = store_source(store, selection, choice.storage_options).with_modes()
    target = Target.of(output, writing.output_options, ("zarr", "nc", *TIFF_ENDINGS), source.opener.store)
    source.require_rain()
    starts, ends, *_ = clip.applied(*volume_spans(source.entries, limits.volume_minutes))
    used = [entry for entry, is_used in zip(source.entries, ends > starts, strict=True) if is_used]
    replace(source, entries=used).warn_of_doubtful_rain()
    groups = {"_".join(source.sites[:3]): source.entries} if mapping.centre else regions(source.entries)
    names = {entry.name for entry in used}
    products = {
        name: Totals(replace(source, entries=entries), period, clip, mapping, limits)
        for name, entries in groups.items()
        if any(entry.name in names for entry in entries)
    }
    return deliver(products, target, writing, compute)
