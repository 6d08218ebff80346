"""Tables by site and time that steer a run: calibration offsets and satellite overpasses."""

import re
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

from ..files.storage import Options, read_text
from ..model.errors import UsageError, redact, warn
from ..model.sites import site_id
from ..model.table_columns import DATE, SITE, TIME, Column, TimeColumn
from ..model.tables import Table, parse_table, row_time
from ..model.text import blaming, plain_key
from ..model.times import parse_time, steps_between
from ..steps.registry import LARGEST_OFFSETS

DEFAULT_OVERPASS_MINUTES = 5.0
THE_ONLY_SITE = ""  # stands for the site in a table that has no column for it
_LONGEST_HEAD = 5000  # characters of a table's comments and headings
Offsets = dict[tuple[str, date], tuple[tuple[str, float], ...]]

_DECIBELS = {"db": 1.0, "dbz": 1.0}
_CALIBRATION_COLUMNS = {
    "site": SITE,
    "date": TimeColumn((*DATE.headings, "start", "startdate")),
    "end": TimeColumn(("end", "enddate")),
    "dbz": Column(("dbz", "dbzoffset", "calibrationdbz", "z", "zoffset"), _DECIBELS),
    "dr": Column(("dr", "droffset", "calibrationdr", "zdr", "zdroffset"), _DECIBELS),
}
SURVEY_COLUMNS = (
    "site", "date", "time", "volumes", "dr", "dr_spread", "dr_gates", "dr_vertical", "dr_snow", "dr_rain",
    "melting_level_m", "melting_layer_m", "melting_spread_m", "melting_rh_dip", "melting_gates", "melting_volumes",
    "clutter_dbz", "clutter_cells", "day_of_year", "clutter_error_db", "rh_rain", "rh_rain_gates",
    "dbz_rain", "dbz_rain_error", "dbz_rain_paths",
)  # fmt: skip
_MINUTES = {
    **dict.fromkeys(("min", "mins", "minute", "minutes"), 1.0),
    **dict.fromkeys(("s", "sec", "seconds"), 1 / 60),
    **dict.fromkeys(("h", "hr", "hours"), 60.0),
}
_LONGEST_WINDOW = 1440  # minutes
_OVERPASS_COLUMNS = {
    "site": SITE, "time": TIME, "date": DATE, "minutes": Column(("minutes", "window"), _MINUTES, highest_real=120),
}  # fmt: skip


def is_survey(text: str) -> bool:
    return "drspread" in plain_key(text[:_LONGEST_HEAD])


def _table(text: str, columns: Mapping[str, Column], required: Sequence[Sequence[str]], wanted: str) -> Table:
    table = parse_table(text, columns, required)
    if table is None or not table.rows:
        raise UsageError(f"found no rows under a header with the columns {wanted}")
    evidence = set(map(plain_key, SURVEY_COLUMNS)) if is_survey(text) else set()  # not meant to be used
    if unused := [heading for heading in table.unused if plain_key(heading) not in evidence]:
        if "site" not in table.rows[0][1]:
            _refuse_misnamed_site(unused)
        warn(f"a table's columns {', '.join(unused)} are not used; it may have {', '.join(columns)}")
    for number, row in table.rows:
        if "site" in row and not site_id(row["site"]):
            raise UsageError(f"line {number} gives no site")
        row["site"] = site_id(row.get("site", THE_ONLY_SITE))
    return table


def _refuse_misnamed_site(unused: list[str]) -> None:
    """Otherwise the rows of other radars would be taken for those of the run's only site."""
    for heading in unused:
        if re.search("site|radar|station|icao|^(id|name|stn)$", plain_key(heading)):
            raise UsageError(f"there is no column site; if the column '{heading}' names the radar, head it site")


def _offset(table: Table, row: Mapping[str, str], key: str) -> float:
    offset = table.number(row, key)
    if abs(offset) > LARGEST_OFFSETS[key]:
        raise UsageError(
            f"no radar has a {key} offset of {offset:g} dB; it must be within {LARGEST_OFFSETS[key]:g} dB of 0, "
            "or blank if it is not known"
        )
    return offset


def read_calibration(url: str, options: Options = None) -> Offsets:
    """A row holds for its date, or through its `end` date."""
    text = read_text(url, options)
    offsets: Offsets = {}
    with blaming(redact(url)):
        table = _table(text, _CALIBRATION_COLUMNS, [("date",), ("site", "dbz", "dr")], "site, date, dbz and dr")
        for number, row in table.rows:
            with blaming(f"line {number}"):
                if not row.keys() & {"dbz", "dr"}:
                    raise UsageError("there is neither a column dbz nor a column dr")
                if not row["date"]:
                    raise UsageError("it gives no date")
                values = tuple((key, _offset(table, row, key)) for key in ("dbz", "dr") if row.get(key))
                first, last = parse_time(row["date"]), parse_time(row.get("end") or row["date"], end=True)
                if first > last or first.time() != datetime.min.time():
                    raise UsageError("offsets hold for whole days, from date to end; use a window for less")
                for day in steps_between(first, last, timedelta(days=1)):
                    if offsets.setdefault((row["site"], day.date()), values) != values:
                        raise UsageError(f"{row['site'] or 'the radar'} already has other offsets for {day.date()}")
    return offsets


def for_site(offsets: Offsets, site: str) -> Offsets:
    """Give the rows that name no site to this site. Later rows override earlier ones."""
    named: Offsets = {}
    for (name, day), own in offsets.items():
        key = (site if name == THE_ONLY_SITE else name, day)
        named[key] = tuple(sorted(dict((*named.get(key, ()), *own)).items()))
    return named


def laid_over(lower: Offsets, upper: Offsets) -> Offsets:
    return lower | {day: tuple(sorted(dict((*lower.get(day, ()), *own)).items())) for day, own in upper.items()}


@dataclass
class Overpasses:
    """For each site, the sorted and disjoint spans of time that are wanted."""

    spans: dict[str, list[tuple[datetime, datetime]]] = field(default_factory=dict)

    def covers(self, site: str, time: datetime) -> bool:
        if THE_ONLY_SITE in self.spans:  # all files count until it is known that they are of one site
            return True
        spans = self.spans.get(site, [])
        place = bisect_right(spans, (time, datetime.max))
        return place > 0 and time <= spans[place - 1][1]

    def days(self, site: str) -> set[datetime]:
        spans = self.spans.get(site) or self.spans.get(THE_ONLY_SITE, [])
        return {day for span in spans for day in steps_between(*span, timedelta(days=1))}


def read_overpasses(url: str, minutes: float | None = None, options: Options = None) -> Overpasses:
    """Each overpass selects the volumes that start within so many minutes of it, before or after."""
    text = read_text(url, options)
    wanted = []
    with blaming(redact(url)):
        table = _table(text, _OVERPASS_COLUMNS, [("time", "date")], "site and time")
        for number, row in table.rows:
            with blaming(f"line {number}"):
                time = row_time(row)
                if not row.get("time") and time.time() == datetime.min.time():
                    raise UsageError("an overpass needs its time of day, in a column named time")
                window = table.number(row, "minutes") if row.get("minutes") else minutes
                window = DEFAULT_OVERPASS_MINUTES if window is None else window
                if not 0 < window <= _LONGEST_WINDOW:
                    raise UsageError(
                        f"the window must be above 0 and at most {_LONGEST_WINDOW} minutes, not {window:g}"
                    )
                wanted.append((row["site"], time - timedelta(minutes=window), time + timedelta(minutes=window)))
    overpasses = Overpasses()
    for site, start, end in sorted(wanted):
        spans = overpasses.spans.setdefault(site, [])
        if spans and start <= spans[-1][1]:
            start, earlier_end = spans.pop()
            end = max(end, earlier_end)
        spans.append((start, end))
    return overpasses
