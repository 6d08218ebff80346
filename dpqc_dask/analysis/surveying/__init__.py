"""`survey`: each radar's calibration and each day's melting level, from a sample of the volumes."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, datetime
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from ...catalog.inputs import Campaign, Inputs, Request, gather
from ...catalog.listing import Item
from ...catalog.plan import Plan
from ...catalog.schedules import SURVEY_COLUMNS
from ...files.storage import PathLike
from ...model.clutter_map import ClutterMap, MappedSweep
from ...model.errors import DpqcError, ReadError, UsageError, cause_of, warn
from ...model.options import picked, takes
from ...model.text import counted
from ...run.encoding import warm_up
from ...run.grouping import assembled
from ...run.preview import outline_of
from ...run.tasks import ReadingJob
from ...settings import Settings
from ...settings.map_file import write_map
from ...workers.batches import Failure, Job
from ...workers.clusters import Compute, Workers
from ...workers.dispatch import Progress, map_items
from ..tables import kind_by_ending, write_table
from .days import Day, add_clutter_levels, summed_up
from .evidence import Evidence, evidence_in
from .mapping import SiteMapper

if TYPE_CHECKING:
    import pandas as pd

_ENDINGS = ("csv", "parquet", "json", "html", "nc")
SiteDay = tuple[str, date]


@takes(Request, Compute, without=("soundings", "calibration", "clutter_map"))
def survey(
    inputs: Inputs,
    output: PathLike | Iterable[PathLike] | None = None,
    settings: Settings | PathLike | None = None,
    *,
    per_day: int = 8,
    apply_dbz: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Measure calibration offsets, melting levels and clutter from the radar's own data, as `dpqc survey` does.

    Parameters
    ----------
    inputs
        As for `reprocess`.
    output : path, URL or list of these, optional
        A .csv, .parquet, .json or .html file gets the table. A run takes the CSV as `calibration` and as `soundings`.
        A .nc file gets a map of fixed clutter and blocked rays, which a run takes as `clutter_map`.
    settings : Settings or path, optional
        Only the settings for reading, `cz.source` and `unfold.period` are used.
    per_day : int
        How many volumes to read for each site, day and kind of scan.
    apply_dbz : bool
        Copy the reflectivity offset into the column `dbz`, which a run applies. Otherwise it is only reported.
    progress, overrides, sites, start, end, overpasses, overpass_minutes, source_options, plugins
        As for `reprocess`.
    client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    pandas.DataFrame
        A row for each site and day. `dr` and `dbz_rain` are the offsets to add to ZDR and reflectivity, in dB. A cell
        is missing where there is no evidence. Files that failed are in ``attrs["failed"]``.

    Examples
    --------
    >>> from dpqc_dask import survey
    >>> table = survey("dpqc-demo/radar/SIMB", "simb-survey.csv", per_day=2, workers=0)
    >>> round(float(table["melting_level_m"].iloc[0]) / 1000)  # km
    4
    """
    outputs = [output] if isinstance(output, str | os.PathLike) else list(output or ())
    kinds, where = [kind_by_ending(path, _ENDINGS) for path in outputs], picked(Compute, options)
    if per_day < 1:
        raise UsageError("a survey needs at least one volume per day")
    campaign = gather(inputs, picked(Request, options, settings=settings), surveying=True)
    failed: dict[str, str] = {}
    days: dict[SiteDay, Day] = {}
    mapped: list[MappedSweep] = []
    with where.start(len(campaign.items)) as workers:
        campaign.items = assembled(campaign.items, campaign.plans, workers, where.timeout)
        sample = _sample(campaign, per_day, workers, where.timeout, failed)
        day_of = {item.name: day for day, items in sample.items() for item in items}
        awaited, found = Counter(day_of.values()), defaultdict[SiteDay, list[Evidence]](list)
        items = [item for own in sample.values() for item in own]
        mappers = {site: SiteMapper(site) for site, _ in sample if "nc" in kinds}
        days_left = Counter(site for site, _ in sample)
        for item, result in map_items(
            workers, _Surveying(campaign.plans, bool(mappers)), items, where.timeout, progress
        ):
            day = day_of[item.name]
            if isinstance(result, Failure):
                failed[item.name] = result.cause
            elif result:
                found[day].append(result)
                if mappers:
                    mappers[day[0]].add(result)
                    result.looks = []
            awaited[day] -= 1
            if not awaited[day]:  # so that memory holds a map for each day, and not for each volume
                days[day] = summed_up(sorted(found.pop(day, []), key=lambda one: one.time))
                days_left[day[0]] -= 1
                if mappers:
                    mappers[day[0]].close(day[1])
                    mapped += [] if days_left[day[0]] else mappers.pop(day[0]).mapped()
    if not any(day.row["volumes"] for day in days.values()):
        if failed:
            raise ReadError("no volume could be used; the first was {}: {}".format(*next(iter(failed.items()))))
        raise UsageError("no volume of the inputs fits the chosen sites and times")
    if failed:
        warn(f"the survey leaves out {counted(len(failed), 'file')} that failed")
    table = _table(days)
    if apply_dbz:
        table["dbz"] = table["dbz_rain"]
    table.attrs = {"failed": failed}
    for path, kind in zip(outputs, kinds, strict=True):
        if kind == "html":
            from .page import write_page

            write_page(table, path)
        elif kind != "nc":
            write_table(table, path)
    for path in (path for path, kind in zip(outputs, kinds, strict=True) if kind == "nc"):
        if not mapped:
            raise UsageError(f"{os.fspath(path)} is not written, since no site has the volumes for a map")
        write_map(ClutterMap(tuple(sorted(mapped, key=lambda one: (one.site, one.elevation)))), path)
    return table


@dataclass
class _Placing(Job):
    """Finds the site and time of a file whose name does not tell them."""

    plans: list[Plan]
    is_preparation = True

    def process(self, item: Item, fetched: Any) -> tuple[str, datetime, str] | Failure | None:
        outline = outline_of(item, self.plans)
        if isinstance(outline, DpqcError):
            return Failure(cause_of(outline))
        if outline is None:
            return None
        first = outline.sweeps[0]  # an RHI's azimuth may follow the storms, but a PPI's elevation tells its task
        return outline.site, outline.time, f"{first.grid} {first.fixed_angle * (first.grid.mode != 'rhi'):.0f}"


@dataclass
class _Surveying(ReadingJob):
    for_map: bool

    def warm_up(self) -> None:
        warm_up([Settings(profile="auto").updated({"attenuation.enabled": True})])

    def process(self, item: Item, fetched: Any) -> Evidence | None:
        loaded = self.load(item, fetched)
        return evidence_in(loaded.volume, loaded.effective.settings, self.for_map) if loaded else None


def _sample(
    campaign: Campaign, per_day: int, workers: Workers, timeout: float, failed: dict[str, str]
) -> dict[SiteDay, list[Item]]:
    """Spread over the day, for each kind of scan, so that a rare vertical scan is not passed over."""
    named = [(item, (item.site, item.time, "")) for item in campaign.items if item.site and item.time and not item.raw]
    others = [item for item in campaign.items if item.raw or not (item.site and item.time)]
    scans = defaultdict[tuple[SiteDay, str], dict[datetime, Item]](dict)
    placed = [*named, *map_items(workers, _Placing(campaign.plans), others, timeout, None)]
    for item, place in sorted(placed, key=lambda entry: entry[0].name):
        if isinstance(place, Failure):
            failed[item.name] = place.cause
        elif place:
            site, time, kind = place
            scans[(site, time.date()), kind].setdefault(time, item)
    sample = defaultdict[SiteDay, list[Item]](list)
    for (day, _), items in sorted(scans.items()):
        series, count = [items[time] for time in sorted(items)], min(per_day, len(items))
        edges = [place * len(series) // count for place in range(count + 1)]
        sample[day] += [_largest(series[first:last]) for first, last in pairwise(edges)]
    return sample


def _largest(items: list[Item]) -> Item:
    """Compressed files grow with their echo, so this finds a short shower. Among equals, the middle one."""
    sizes = [sum(source.size or 0 for source in item.files) for item in items]
    return items[max(range(len(items)), key=lambda place: (sizes[place], -abs(place - len(items) // 2)))]


def _table(days: dict[SiteDay, Day]) -> "pd.DataFrame":
    import pandas as pd

    by_site = defaultdict[str, list[Day]](list)
    for (site, _), day in days.items():
        by_site[site].append(day)
    for own in by_site.values():
        add_clutter_levels(own)
    # At noon, a row is the nearest sounding for all of its day.
    rows = [{"site": site, "date": str(when), "time": "12:00"} | day.row for (site, when), day in sorted(days.items())]
    table = pd.DataFrame(rows).reindex(columns=list(SURVEY_COLUMNS))
    # A spreadsheet rewrites dates as 6/1/2016 or 01/06/2016, but leaves this number, which tells them apart.
    table["day_of_year"] = [when.timetuple().tm_yday for _, when in sorted(days)]
    for name in SURVEY_COLUMNS[3:]:
        whole = name.endswith(("_m", "gates", "volumes", "cells", "year", "paths"))
        values = np.round(table[name].astype(float), 0 if whole else 3 if "rh" in name else 2) + 0.0
        table[name] = values.astype("Int64") if whole and not name.endswith("_m") else values
    return table
