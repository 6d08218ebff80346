"""The dask graph of the totals on a map: volumes, then hours, days and periods."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import xarray as xr
from dask.task_spec import Task

from .arrays import Layer, new_layer, opened_volumes
from .beams import RAIN
from .lazy import lazy_dataset
from .mosaic import Look, Span, Sums, added, look_of, summed

if TYPE_CHECKING:
    from .totals import Totals


def lazy_totals(totals: "Totals") -> xr.Dataset:
    entries, windows, size = totals.source.entries, totals.windows, totals.grid.size

    def above(below: Layer, title: str, count: int, task: Callable[[Any], Task]) -> Layer:
        return new_layer(title, (count,), task, below.graph, [below.name])

    def look(key: Any) -> Task:
        return Task(key, partial(look_of, totals.grid, totals.limits, entries[key[1]].site), opened.result(key[1]))

    def window(key: Any) -> Task:
        spans = windows[key[1]].spans
        return Task(key, partial(_window_sums, size, spans), *(looks.result(span.number) for span in spans))

    def adding(below: Layer, groups: list[list[int]], key: Any) -> Task:
        return Task(key, added, size, *map(below.result, groups[key[1]]))

    def fields(key: Any) -> Task:
        return Task(key, Sums.fields, periods.result(key[1]), totals.lengths[key[1]], tuple(totals.sites))

    opened = opened_volumes(totals.source, [RAIN])
    looks = above(opened, "look", len(entries), look)
    hours = above(looks, "window", len(windows), window)
    days: list[list[int]] = []  # of at most 24 windows, so that a month's sum never holds all of them
    by_period: list[list[int]] = [[] for _ in totals.lengths]
    for number, (period, _) in enumerate(windows):
        if not by_period[period] or len(days[-1]) == 24:
            by_period[period].append(len(days))
            days.append([])
        days[-1].append(number)
    daily = above(hours, "day", len(days), partial(adding, hours, days))
    periods = above(daily, "period", len(by_period), partial(adding, daily, by_period))
    last = above(periods, "totals", len(by_period), fields)
    return lazy_dataset(totals.layout, {name: (last, itemgetter(name)) for name in totals.layout.fields})


def _window_sums(size: int, spans: list[Span], *looks: Look) -> Sums:
    by_number = {span.number: look for span, look in zip(spans, looks, strict=True)}
    return summed(size, spans, lambda span: by_number[span.number])
