"""Rain summed over time. At each moment, each cell takes the lowest clean beam of all radars."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from ..model.compiled import jit
from .beams import RAIN, OpenVolume
from .lowest_beam import lowest_rates
from .maps import MapGrid
from .options import RainLimits
from .periods import overlaps, seconds_of, spans_of
from .samples import Places, samples_of
from .sources import Entry

_HOUR = 3600.0
_LAST_RESORT_M = 100_000.0  # ranks a beam whose echo was removed above any clean one


class Look(NamedTuple):
    """What one volume saw of the cells within its reach."""

    site: str
    cells: np.ndarray
    rate: np.ndarray
    height: np.ndarray  # m above sea level
    rank: np.ndarray  # the lowest wins


def look_of(target: MapGrid | Places, limits: RainLimits, site: str, volume: OpenVolume) -> Look:
    samples = samples_of(target, volume.position[:2], limits.max_range_km * 1000, False)
    rates = lowest_rates(samples, volume.having(RAIN), limits.fill_height_m, limits.max_height_m)
    volume.confirm()
    height = rates.height + np.float32(volume.position.altitude)
    return Look(site, samples.cells, rates.rate, height, height + np.float32(_LAST_RESORT_M) * ~rates.is_clean)


class Span(NamedTuple):
    number: int  # of the volume among the source's entries
    entry: Entry
    start: float
    end: float


class Window(NamedTuple):
    """At most an hour of one period, with the volumes that stand for parts of it."""

    period: int
    spans: list[Span]


def volume_spans(entries: Sequence[Entry], volume_minutes: float) -> tuple[np.ndarray, np.ndarray]:
    """The entries are in the order of site and time."""
    by_site = (seconds_of([entry.time for entry in own]) for _, own in groupby(entries, lambda entry: entry.site))
    starts, ends = zip(*(spans_of(times, volume_minutes) for times in by_site), strict=True)
    return np.concatenate(starts), np.concatenate(ends)


def windows_of(entries: Sequence[Entry], starts: np.ndarray, ends: np.ndarray, edges: np.ndarray) -> list[Window]:
    """Long periods are cut at each hour, so that the work spreads over workers and takes little memory."""
    cuts = np.union1d(edges, np.arange(np.ceil(edges[0] / _HOUR), edges[-1] / _HOUR) * _HOUR)
    numbers, pieces = overlaps(starts, ends, cuts)
    firsts, lasts = np.maximum(starts[numbers], cuts[pieces]), np.minimum(ends[numbers], cuts[pieces + 1])
    periods = np.searchsorted(edges, cuts, "right") - 1
    rows = zip(pieces.tolist(), numbers.tolist(), firsts.tolist(), lasts.tolist(), strict=True)
    return [
        Window(int(periods[piece]), [Span(number, entries[number], start, end) for _, number, start, end in own])
        for piece, own in groupby(rows, lambda row: row[0])
    ]


@dataclass
class Sums:
    rain: np.ndarray  # mm
    seconds: np.ndarray
    height: np.ndarray  # times seconds
    by_site: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)  # cells and seconds

    @classmethod
    def empty(cls, size: int) -> "Sums":
        return cls(np.zeros(size), np.zeros(size), np.zeros(size))

    def seconds_of(self, site: str, cells: np.ndarray) -> np.ndarray:
        """The tally of a site, which has one for each place that it has stood at."""
        number = 0
        while (own := self.by_site.get((site, number))) and own[0] is not cells and not np.array_equal(own[0], cells):
            number += 1
        return self.by_site.setdefault((site, number), own or (cells, np.zeros(cells.size)))[1]

    def add(self, other: "Sums") -> None:
        self.rain += other.rain
        self.seconds += other.seconds
        self.height += other.height
        for (site, _), (cells, seconds) in other.by_site.items():
            self.seconds_of(site, cells)[:] += seconds

    def fields(self, length: float, sites: Sequence[str]) -> dict[str, np.ndarray]:
        """Those of a period of that many seconds."""
        seen = np.where(self.seconds > 0, self.seconds, np.nan)
        radar, most = np.full(seen.size, -1, np.int16), np.zeros(seen.size)
        for (site, _), (cells, seconds) in sorted(self.by_site.items(), key=lambda item: item[0]):
            longer = seconds > most[cells]
            radar[cells[longer]], most[cells[longer]] = sites.index(site), seconds[longer]
        return {
            "rain": self.rain + 0 * seen, "coverage": self.seconds / length, "radar": radar,
            "beam_height": self.height / seen,
        }  # fmt: skip


def added(size: int, *parts: Sums) -> Sums:
    sums = Sums.empty(size)
    for part in parts:
        sums.add(part)
    return sums


@jit
def _compete(cells: np.ndarray, rank: np.ndarray, lowest: np.ndarray) -> None:
    for place in range(cells.size):
        if rank[place] < lowest[cells[place]]:
            lowest[cells[place]] = rank[place]


@jit
def _collect(
    cells: np.ndarray, rate: np.ndarray, height: np.ndarray, rank: np.ndarray, lowest: np.ndarray, length: float,
    rain: np.ndarray, seconds: np.ndarray, heights: np.ndarray, own_seconds: np.ndarray,
) -> None:  # fmt: skip
    """Add the cells that this radar has won, and clear them so that a radar with an equal beam cannot add them too."""
    for place in range(cells.size):
        cell = cells[place]
        if rank[place] == lowest[cell]:
            lowest[cell] = np.inf
            rain[cell] += rate[place] * length / _HOUR
            seconds[cell] += length
            heights[cell] += height[place] * length
            own_seconds[place] += length


def _moments(spans: Iterable[Span], look_at: Callable[[Span], Look | None]) -> Iterator[tuple[float, list[Look]]]:
    """Each stretch of time in which no radar changes its volume. Only one volume of each radar is held."""
    waiting = sorted(spans, key=lambda span: span.start, reverse=True)
    current: list[tuple[Span, Look | None]] = []
    for start, end in pairwise(sorted({time for span in waiting for time in (span.start, span.end)})):
        current = [(span, look) for span, look in current if span.end > start]
        while waiting and waiting[-1].start <= start:
            current.append((span := waiting.pop(), look_at(span)))
        yield end - start, sorted((look for _, look in current if look), key=lambda look: look.site)


def summed(size: int, spans: Iterable[Span], look_at: Callable[[Span], Look | None]) -> Sums:
    sums, lowest = Sums.empty(size), np.full(size, np.inf, np.float32)
    for length, looks in _moments(spans, look_at):
        for look in looks:
            _compete(look.cells, look.rank, lowest)
        for look in looks:
            own = sums.seconds_of(look.site, look.cells)
            _collect(*look[1:], lowest, length, sums.rain, sums.seconds, sums.height, own)
    return sums
