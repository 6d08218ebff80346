"""Tables by site and time that steer a run: calibration offsets and satellite overpasses."""

from bisect import bisect_right
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

from ..files.storage import Options, read_text
from ..model.errors import UsageError, redact, warn
from ..model.sites import site_id
from ..model.text import SITE_HEADINGS, TIME_HEADINGS, Row, blaming, parse_number, parse_table, plain_key, row_time
from ..model.times import parse_time, steps_between

DEFAULT_OVERPASS_MINUTES = 5.0
_LONGEST_HEAD = 5000  # characters of a table's comments and headings
Offsets = dict[tuple[str, date], tuple[tuple[str, float], ...]]

_CALIBRATION_COLUMNS = {
    "site": SITE_HEADINGS,
    "date": (*TIME_HEADINGS["date"], "start", "startdate"),
    "end": ("end", "enddate"),
    "dbz": ("dbz", "dbzoffset", "calibrationdbz", "z", "zoffset"),
    "dr": ("dr", "droffset", "calibrationdr", "zdr", "zdroffset"),
}
SURVEY_COLUMNS = (
    "site", "date", "time", "volumes", "dr", "dr_spread", "dr_gates", "dr_vertical", "dr_snow", "dr_rain",
    "melting_level_m", "melting_layer_m", "melting_spread_m", "melting_rh_dip", "melting_gates", "melting_volumes",
    "clutter_dbz", "clutter_cells",
)  # fmt: skip
_OVERPASS_COLUMNS = {"site": SITE_HEADINGS, **TIME_HEADINGS, "minutes": ("minutes", "window", "windowminutes")}


def is_survey(text: str) -> bool:
    return "drspread" in plain_key(text[:_LONGEST_HEAD])


def _rows(text: str, columns: Mapping[str, Sequence[str]], required: Sequence[str], wanted: str) -> list[Row]:
    unused: list[str] = []
    rows = parse_table(text, columns, required, unused)
    surveyed = set(map(plain_key, SURVEY_COLUMNS))
    if is_survey(text):  # its evidence is not meant to be used
        unused = [heading for heading in unused if plain_key(heading) not in surveyed]
    if unused:
        message = f"a table's columns {', '.join(unused)} are not used; it may have {', '.join(columns)}"
        warn(message)
    if not rows:
        raise UsageError(f"found no rows under a header with the columns {wanted}")
    for number, row in rows:
        row["site"] = site_id(row["site"])
        if not row["site"]:
            raise UsageError(f"line {number} gives no site")
    return rows


def read_calibration(url: str, options: Options = None) -> Offsets:
    """A row holds for its date, or through its `end` date."""
    text = read_text(url, options)
    offsets: Offsets = {}
    with blaming(redact(url)):
        for number, row in _rows(text, _CALIBRATION_COLUMNS, ("site", "date"), "site, date, dbz and dr"):
            with blaming(f"line {number}"):
                if not row.keys() & {"dbz", "dr"}:
                    raise UsageError("there is neither a column dbz nor a column dr")
                values = tuple((key, parse_number(row[key])) for key in ("dbz", "dr") if row.get(key))
                first, last = parse_time(row["date"]), parse_time(row.get("end") or row["date"], end=True)
                if first > last or first.time() != datetime.min.time():
                    raise UsageError("offsets hold for whole days, from date to end; use a window for less")
                for day in steps_between(first, last, timedelta(days=1)):
                    if offsets.setdefault((row["site"], day.date()), values) != values:
                        raise UsageError(f"{row['site']} already has other offsets for {day.date()}")
    return offsets


def laid_over(lower: Offsets, upper: Offsets) -> Offsets:
    return lower | {day: tuple(sorted(dict((*lower.get(day, ()), *own)).items())) for day, own in upper.items()}


@dataclass
class Overpasses:
    """For each site, the sorted and disjoint spans of time that are wanted."""

    spans: dict[str, list[tuple[datetime, datetime]]] = field(default_factory=dict)

    def covers(self, site: str, time: datetime) -> bool:
        spans = self.spans.get(site, [])
        place = bisect_right(spans, (time, datetime.max))
        return place > 0 and time <= spans[place - 1][1]

    def days(self, site: str) -> set[datetime]:
        return {day for span in self.spans.get(site, []) for day in steps_between(*span, timedelta(days=1))}


def read_overpasses(url: str, minutes: float | None = None, options: Options = None) -> Overpasses:
    """Each overpass selects the volumes that start within so many minutes of it, before or after."""
    text = read_text(url, options)
    wanted = []
    with blaming(redact(url)):
        for number, row in _rows(text, _OVERPASS_COLUMNS, ("site",), "site and time"):
            with blaming(f"line {number}"):
                time = row_time(row)
                if not row.get("time") and time.time() == datetime.min.time():
                    raise UsageError("an overpass needs its time of day, in a column named time")
                window = parse_number(row["minutes"]) if row.get("minutes") else minutes
                window = DEFAULT_OVERPASS_MINUTES if window is None else window
                if not 0 < window <= 1440:
                    raise UsageError(f"the window must be above 0 and at most 1440 minutes, not {window:g}")
                wanted.append((row["site"], time - timedelta(minutes=window), time + timedelta(minutes=window)))
    overpasses = Overpasses()
    for site, start, end in sorted(wanted):
        spans = overpasses.spans.setdefault(site, [])
        if spans and start <= spans[-1][1]:
            start, earlier_end = spans.pop()
            end = max(end, earlier_end)
        spans.append((start, end))
    return overpasses
