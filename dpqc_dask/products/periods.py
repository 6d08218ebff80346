"""The time that each volume stands for, and the periods that totals are for. Times are seconds since 1970."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from ..model.errors import UsageError
from ..model.selection import Selection
from ..model.times import parse_time
from .layout import Variable
from .options import Choosing

MOST_PERIODS = 2_000_000
_SECONDS = {"min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
_MONTHS = {"month": 1, "mon": 1, "ms": 1, "me": 1, "year": 12, "y": 12, "ys": 12}
_WORDS = {"hourly": "1h", "daily": "1d", "monthly": "1month", "yearly": "1year"}


def seconds_of(times: Any) -> np.ndarray:
    return np.asarray(np.array(times, "M8[ms]").astype(np.int64) / 1000)


def spans_of(times: np.ndarray, volume_minutes: float) -> tuple[np.ndarray, np.ndarray]:
    """From rising times: halfway to each neighbour, and at most half of the limit to either side."""
    halves = np.minimum(np.diff(times, prepend=-np.inf, append=np.inf) / 2, 30 * volume_minutes)
    return times - halves[:-1], times + halves[1:]


@dataclass(frozen=True)
class Every:
    """The length of a period. With neither number, there is one period for all."""

    seconds: int = 0
    months: int = 0

    @classmethod
    def of(cls, every: Any) -> "Every":
        if isinstance(every, timedelta | np.timedelta64):
            every = f"{np.timedelta64(every) / np.timedelta64(1, 'm'):.10g}min"
        text = str(every).strip().lower()
        if text == "all":
            return cls()
        match = re.fullmatch(r"(\d{0,7})\s*([a-z]+)", _WORDS.get(text, text))
        count, unit = (int(match[1] or 1), match[2]) if match else (0, "")
        unit = unit if unit in _MONTHS else unit.removesuffix("s")
        if not count or unit not in (*_SECONDS, *_MONTHS):
            raise UsageError(f"every must be a period such as 10min, 1h, 1d or 1month, or else all; not '{every}'")
        return cls(count * _SECONDS.get(unit, 0), count * _MONTHS.get(unit, 0))

    def __str__(self) -> str:
        if not self.seconds:
            return f"{self.months}month" if self.months else "all"
        unit = next(unit for unit in ("d", "h", "min") if self.seconds % _SECONDS[unit] == 0)
        return f"{self.seconds // _SECONDS[unit]}{unit}"

    def edges(self, first: float, last: float) -> np.ndarray:
        """Of the periods that the time from `first` to `last` touches. They count from the start of 1970, in UTC."""
        first, last = int(np.floor(first)), int(np.ceil(last))
        if not (self.seconds or self.months):
            return np.array([first, last], float)
        unit, step = ("s", self.seconds) if self.seconds else ("M", self.months)
        low, high = np.array([first, last - 1], "M8[s]").astype(f"M8[{unit}]").astype(np.int64) // step
        if high - low >= MOST_PERIODS:
            raise UsageError(f"that makes {high - low + 1:,} periods of {self}; choose longer ones, or a start and end")
        return seconds_of((np.arange(low, high + 2) * step).astype(f"M8[{unit}]"))


@dataclass(frozen=True)
class Clip:
    """The time within which rain is summed."""

    start: datetime | None
    end: datetime | None

    @classmethod
    def of(cls, choice: Choosing) -> "Clip":
        """An end with a time of day is that moment, and a date includes its day."""
        selection = choice.selection
        end = None if choice.end is None else parse_time(choice.end)
        if end and selection.end and selection.end - end > timedelta(hours=23):
            end = selection.end + timedelta(seconds=1)
        if selection.start and end and selection.start >= end:
            raise UsageError("the end must be after the start, for there to be any time to sum rain over")
        return cls(selection.start, end)

    def selection(self, sites: frozenset[str] | None, volume_minutes: float) -> Selection:
        """Volumes just outside stand for some of the time inside, or are neighbours of those that do."""
        margin = timedelta(minutes=min(volume_minutes, 1e6))
        return Selection(sites, self.start and self.start - margin, self.end and self.end + margin)

    def applied(self, starts: np.ndarray, ends: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, float]:
        """The spans within this time, and its first and last moment."""
        first = float(seconds_of(self.start)) if self.start else float(starts.min())
        last = float(seconds_of(self.end)) if self.end else float(ends.max())
        starts, ends = np.maximum(starts, first), np.minimum(ends, last)
        if not (ends > starts).any():
            raise UsageError("no volume stands for any of the time between the start and the end")
        return starts, ends, first, last


def overlaps(starts: np.ndarray, ends: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of a span and a period that share some time, by period."""
    first = np.maximum(np.searchsorted(edges, starts, "right") - 1, 0)
    stop = np.minimum(np.searchsorted(edges, ends, "left"), edges.size - 1)
    counts = np.where(ends > starts, np.maximum(stop - first, 0), 0)
    spans = np.repeat(np.arange(starts.size), counts)
    periods = first[spans] + np.arange(spans.size) - (np.cumsum(counts) - counts)[spans]
    order = np.argsort(periods, kind="stable")
    return spans[order], periods[order]


def period_coordinates(edges: np.ndarray, volumes: np.ndarray) -> dict[str, Variable]:
    times = edges.astype(np.int64).astype("M8[s]")
    attrs = {"standard_name": "time", "long_name": "start of the period", "bounds": "time_bounds"}
    return {
        "time": Variable(("time",), times[:-1], attrs),
        "time_bounds": Variable(("time", "bounds"), np.stack([times[:-1], times[1:]], 1), {}),
        "volumes": Variable(("time",), volumes.astype(np.int32), {"long_name": "volumes that stand for a part of it"}),
    }
