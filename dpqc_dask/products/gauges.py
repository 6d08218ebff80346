"""`compare_gauges`: the totals of gauges beside those of the radars."""

import io
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.storage import Folder, PathLike
from ..model.errors import UsageError, warn
from ..model.options import picked, takes
from ..model.text import counted
from ..workers.batches import Failure
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Progress, map_items
from .gauge_table import GaugeTable, check_range, read_gauges
from .mosaic import Span, Window, summed, volume_spans, windows_of
from .options import Choosing, RainLimits, positive
from .outputs import digest
from .periods import Clip, overlaps
from .sources import Source
from .stored import store_source
from .totals import LookingJob

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Pairing:
    """How the totals of a table are read, and which pairs count."""

    every: Any = None
    time_marks: str | None = None
    min_coverage: float = 0.9
    min_mm: float = 0.0

    def __post_init__(self) -> None:
        self.min_mm = positive("min_mm", self.min_mm, or_zero=True)
        if positive("min_coverage", self.min_coverage) > 1:
            raise UsageError(f"min_coverage is a share of the period, of at most 1, not {self.min_coverage:g}")


@dataclass
class GaugeComparison:
    """`pairs` has a row for each total of the table. `scores` are of the pairs that are marked as `used`."""

    pairs: "pd.DataFrame"
    scores: dict[str, float]
    settings: dict[str, Any]
    failed: dict[str, str] = field(default_factory=dict)

    def picture(self, stamp: str = "") -> bytes:
        """The scatter plot, as PNG."""
        from .pictures import gauge_scatter

        return gauge_scatter(self.pairs[self.pairs["used"]], self.scores, stamp)


def scores_of(gauge: np.ndarray, radar: np.ndarray) -> dict[str, float]:
    """Errors are radar minus gauge."""
    errors, count = radar - gauge, gauge.size or np.nan
    varies = gauge.size > 2 and np.ptp(gauge) > 0 and np.ptp(radar) > 0
    return {
        "pairs": gauge.size, "gauge_mm": float(gauge.sum()), "radar_mm": float(radar.sum()),
        "bias_mm": float(errors.sum() / count), "bias_percent": float(100 * errors.sum() / (gauge.sum() or np.nan)),
        "mae_mm": float(abs(errors).sum() / count), "rmse_mm": float(np.sqrt((errors**2).sum() / count)),
        "correlation": float(np.corrcoef(gauge, radar)[0, 1]) if varies else np.nan,
    }  # fmt: skip


@dataclass
class _GaugeJob(LookingJob):
    sites: list[str]
    identity: str

    def process(self, item: list[Window], fetched: Any) -> tuple[np.ndarray, dict[str, str]]:
        """For each window and place: mm, seconds, height times seconds, and the number of the radar."""
        key = digest(self.identity, [(s.entry.content_ids, s.start, s.end) for own in item for s in own.spans]) + ".npy"
        if self.folder and (data := self.folder.read(key)):
            return np.load(io.BytesIO(data)), {}
        failed: dict[str, str] = {}
        all_sums = (summed(self.target.size, window.spans, self.looker(failed)) for window in item)
        values = np.array([[own.rain, own.seconds, own.height, own.fields(1, self.sites)["radar"]] for own in all_sums])
        if self.folder and not failed:
            np.save(buffer := io.BytesIO(), values)
            self.folder.write({key: buffer.getvalue()}, durable=True)
        return values, failed


class GaugePlan:
    """Time is cut at every start and end in the table, so each piece lies wholly inside a period or outside it."""

    def __init__(self, source: Source, table: GaugeTable, clip: Clip, limits: RainLimits, pairing: Pairing) -> None:
        self.table, self.limits, self.pairing = table, limits, pairing
        self.edges = np.union1d(table.starts, table.ends)
        starts, ends, *_ = clip.applied(*volume_spans(source.entries, limits.volume_minutes))
        opened = np.bincount(np.searchsorted(self.edges, table.starts), minlength=self.edges.size)
        closed = np.bincount(np.searchsorted(self.edges, table.ends), minlength=self.edges.size)
        is_wanted = np.cumsum(opened - closed) > 0
        # Edges beyond the volumes would only make empty hours.
        near = self.edges.clip(starts.min() - 1, ends.max() + 1)
        pieces = np.flatnonzero(np.diff(near) > 0)
        cuts = np.append(near[pieces], near[-1])
        windows = windows_of(source.entries, starts, ends, cuts) if pieces.size else []
        hours: dict[float, list[Window]] = {}
        for period, spans in windows:
            if is_wanted[piece := int(pieces[period])]:
                hours.setdefault(spans[0].start // 3600, []).append(Window(piece, spans))
        self.items = list(hours.values())
        numbers = sorted({span.number for span in self._spans()})
        self.source = replace(source, entries=[source.entries[number] for number in numbers] or source.entries)
        self.settings = {"radius_m": table.places.radius_m} | asdict(limits) | asdict(pairing)

    def _spans(self, items: list[list[Window]] | None = None) -> Iterator[Span]:
        return (span for item in items or self.items for window in item for span in window.spans)

    def run(self, workers: Workers, timeout: float, progress: Progress | None, work: Folder | None) -> GaugeComparison:
        """`work` is a folder in which finished hours wait for a command that is typed again."""
        table, sites, failed = self.table, self.source.sites, dict[str, str]()
        identity = digest(asdict(table.places), asdict(self.limits), sites)
        job = _GaugeJob(self.source.opener, work, table.places, self.limits, sites, identity)
        rows, pieces = overlaps(table.starts, table.ends, self.edges)
        sums, by_site = np.zeros((3, table.totals.size)), np.zeros((table.totals.size, len(sites) + 1), np.float32)
        most = max((len({span.number for span in self._spans([item])}) for item in self.items), default=1)
        for item, result in map_items(workers, job, self.items, timeout * most, progress):
            if isinstance(result, Failure):
                failed |= {span.entry.name: result.cause for span in self._spans([item])}
                continue
            failed |= result[1]
            for window, values in zip(item, result[0], strict=True):
                own = rows[slice(*np.searchsorted(pieces, [window.period, window.period + 1]))]
                values = values[:, table.points[own]]
                sums[:, own] += values[:3]
                by_site[own, values[3].astype(int)] += values[1]
        radars = np.where(sums[1] > 0, np.array([*sites, ""], object)[by_site.argmax(1)], "")
        return self._compared(sums, radars, failed)

    def _compared(self, sums: np.ndarray, radars: np.ndarray, failed: dict[str, str]) -> GaugeComparison:
        import pandas as pd

        rain, seconds, height = sums
        table, seen = self.table, np.where(seconds > 0, seconds, np.nan)
        rain, coverage = rain + 0 * seen, seconds / (table.ends - table.starts)
        used = (coverage >= self.pairing.min_coverage - 1e-9) & (np.fmax(rain, table.totals) >= self.pairing.min_mm)
        pairs = pd.DataFrame({
            "name": np.array(table.names, object)[table.points],
            "start": table.starts.astype(np.int64).astype("M8[s]"), "end": table.ends.astype(np.int64).astype("M8[s]"),
            "gauge_mm": table.totals, "radar_mm": rain, "coverage": coverage, "used": used, "radar": radars,
            "beam_height": height / seen, "latitude": np.array(table.places.latitudes)[table.points],
            "longitude": np.array(table.places.longitudes)[table.points],
        })  # fmt: skip
        if not used.any():
            times = [entry.time for entry in self.source.entries]
            warn(
                f"no total of {table.label} is compared. Its periods run from {pairs['start'].min()} to "
                f"{pairs['end'].max()} UTC, and the volumes from {min(times)} to {max(times)}. The best coverage is "
                f"{coverage.max():.2f}, and min_coverage is {self.pairing.min_coverage:g}"
            )
        return GaugeComparison(pairs, scores_of(table.totals[used], rain[used]), self.settings, failed)


@takes(Pairing, RainLimits, Choosing, Compute)
def compare_gauges(
    store: PathLike, table: Any, *, radius_m: float = 0.0, progress: Progress | None = None, **options: Any
) -> GaugeComparison:
    """Pair the totals of rain gauges with those of the radars over the same periods, and score them.

    The radar's total is made as `accumulate` makes it, from the lowest clean beam of any radar over the gauge.

    Parameters
    ----------
    store : path or URL
        A store. RR is computed if it lacks it.
    table : path, pandas.DataFrame or dict
        With the columns name, latitude, longitude, start, end and rain, in UTC and mm.
    radius_m : float
        0 takes the nearest gate, and otherwise the mean over a circle.
    every : str, optional
        The length of the periods, such as "1h", for a table that gives only their starts or their ends.
    time_marks : {"start", "end"}, optional
        What a column that is headed time stands for.
    min_coverage : float
        A pair counts if volumes stand for this share of its period.
    min_mm : float
        A pair counts if the gauge or the radar has this much.
    volume_minutes, max_range_km, max_height_m, fill_height_m, sites, start, end, storage_options
        As for `accumulate`.
    progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    GaugeComparison
        `pairs` is a DataFrame, and `scores` a dict with the bias, errors and correlation. `picture()` gives a
        scatter plot as PNG, and `failed` the volumes that could not be read.

    Examples
    --------
    >>> from dpqc_dask import compare_gauges
    >>> compared = compare_gauges("dpqc-demo/demo.zarr", "dpqc-demo/gauges.csv", workers=0)
    >>> compared.scores["correlation"] > 0.9
    True
    """
    choice, limits, pairing = picked(Choosing, options), picked(RainLimits, options), picked(Pairing, options)
    radius_m, compute, clip = positive("radius_m", radius_m, or_zero=True), picked(Compute, options), Clip.of(choice)
    gauges = read_gauges(table, radius_m, totals=True, every=pairing.every, time_marks=pairing.time_marks)
    if not gauges.totals.size:
        raise UsageError(f"{gauges.label} has no totals; it needs the columns start, end and rain")
    selection = clip.selection(choice.selection.sites, limits.volume_minutes)
    source = store_source(store, selection, choice.storage_options).with_modes()
    source.require_rain()
    check_range(gauges, source.entries)
    plan = GaugePlan(source, gauges, clip, limits, pairing)
    plan.source.warn_of_doubtful_rain()
    with compute.start(len(plan.items)) as workers:
        compared = plan.run(workers, compute.timeout, progress, None)
    if compared.failed:
        name, cause = next(iter(compared.failed.items()))
        warn(
            f"{counted(len(compared.failed), 'volume')} could not be read and will count as not observed, "
            f"such as {name}: {cause}"
        )
    return compared
