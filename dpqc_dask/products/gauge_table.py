"""A user's table of places, with or without the totals of gauges."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from ..files.storage import read_text
from ..model.errors import UsageError, redact, warn
from ..model.table_columns import DATE, Column, TimeColumn
from ..model.tables import Table, parse_table
from ..model.text import blaming
from ..model.times import parse_time
from .maps import bearings
from .periods import Every, seconds_of
from .samples import Places
from .sources import Entry

_DEGREES = ("deg", "degree", "degrees", "dd", "decimaldegrees", "wgs84")
_NORTH = dict.fromkeys((*_DEGREES, "n", "degn", "north", "degreesn", "degreesnorth", "degreenorth"), 1.0)
_EAST = dict.fromkeys((*_DEGREES, "e", "dege", "east", "degreese", "degreeseast", "degreeeast"), 1.0)
_SOUTH = dict.fromkeys(("south", "degreessouth"), -1.0)
_WEST = dict.fromkeys(("w", "degw", "west", "degreesw", "degreeswest"), -1.0)
_DEPTHS = {"mm": 1.0, "millimetres": 1.0, "millimeters": 1.0, "cm": 10.0, "in": 25.4, "inch": 25.4, "inches": 25.4}
_KINDS = ("gauge", "gage", "station", "site", "place", "point", "location")
# A place is called by the first of these that the table has.
_NAMES = {
    "name": Column(("name", *(f"{kind}name" for kind in _KINDS)), is_name=True),
    "id": Column(("id", "stid", "code", *(f"{kind}id" for kind in _KINDS)), is_name=True),
    **{f"{kind} name": Column((kind,), is_name=True) for kind in _KINDS},
}
_COLUMNS = {
    **_NAMES,
    "latitude": Column(("latitude", "lat"), _NORTH | _SOUTH, 90, lowest_real=-90),
    "longitude": Column(("longitude", "lon", "long", "lng"), _EAST | _WEST, 360, lowest_real=-180),
    "start": TimeColumn(("start", "starttime", "startdate", "begin", "from", "periodstart", "timestart")),
    "end": TimeColumn(("end", "endtime", "enddate", "until", "to", "periodend", "timeend")),
    "time": TimeColumn(("time", "utc", "datetime", "timestamp")),
    "date": DATE,
    "rain": Column(
        ("rain", "rainfall", "precip", "precipitation", "prcp", "total", "raintotal", "gaugerain", "amount"),
        _DEPTHS, highest_real=500,
    ),
}  # fmt: skip
_ANGLE = re.compile(
    r"([-+]?)(\d+(?:\.\d*)?(?:e[-+]?\d+)?|\.\d+)(?:[\u00b0\u00ba:d ] *(?:(\d+(?:\.\d*)?)(?:['\u2032\u2019: ] *"
    r"(?:(\d+(?:\.\d*)?)(?:[\"\u2033\u201d]|'')?)?)?)?)?"
)
_SAME_PLACE_DEG = 0.002
_MOST_NAMED = 8


@dataclass
class GaugeTable:
    label: str
    names: list[str]
    places: Places
    # A row for each total: the number of its place, its period in seconds since 1970, and mm.
    points: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    totals: np.ndarray


def _text_of(table: Any) -> tuple[str, str]:
    if isinstance(table, str | os.PathLike):
        return redact(os.fspath(table)), read_text(table)
    import pandas as pd

    try:
        frame = table.to_dataframe() if hasattr(table, "to_dataframe") else pd.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise UsageError(f"the table must be a file, a DataFrame or a dict of columns: {error}") from None
    has_labels = any(name is not None and name not in frame.columns for name in frame.index.names)
    return "the table", frame.to_csv(index=has_labels, lineterminator="\n", float_format="%.10g")


def _degrees(table: Table, row: Mapping[str, str], name: str) -> float:
    """Also with a decimal comma, minutes and seconds, or the letter of a hemisphere."""
    cell, (ahead, behind) = row[name], "ns" if name == "latitude" else "ew"
    if not cell:
        raise UsageError(f"it gives no {name}")
    text = cell.lower().replace(",", ".")
    side = next((letter for letter in (text[0], text[-1]) if letter in "nsew"), "")
    if side and side not in (ahead, behind):
        raise UsageError(f"'{cell}' is no {name}; are latitude and longitude swapped?")
    match = _ANGLE.fullmatch(text.strip(side + " "))
    if not match or max(float(part or 0) for part in match.group(3, 4)) >= 60 or (match[1] == "-" and side == ahead):
        raise UsageError(f"cannot read '{cell}' as a {name}; write it in degrees, such as -97.25")
    size = sum(float(part or 0) / 60**place for place, part in enumerate(match.group(2, 3, 4)))
    heading = _COLUMNS[name].units.get(table.units.get(name, ""), 1.0)
    is_negative = side == behind if side else match[1] == "-" or heading < 0
    return -size if is_negative else size


def _position(table: Table, row: Mapping[str, str]) -> tuple[float, float]:
    latitude, longitude = (_degrees(table, row, name) for name in ("latitude", "longitude"))
    if abs(latitude) > 90:
        hint = "; latitude and longitude seem to be swapped" if abs(longitude) <= 90 and abs(latitude) <= 360 else ""
        raise UsageError(f"the latitude {latitude:g} is beyond 90 degrees{hint}")
    if not -180 <= longitude <= 360:
        raise UsageError(f"the longitude {longitude:g} is not between -180 and 360 degrees")
    return latitude, longitude - 360 * (longitude > 180)


@lru_cache(1 << 14)
def _moment(text: str) -> datetime:
    """Gauge records often end a day at 24:00."""
    earlier = re.sub(r"(?<=[ T])24:00", "00:00", text)
    return parse_time(earlier) + timedelta(days=earlier != text)


def _depth(table: Table, row: Mapping[str, str]) -> float:
    if row["rain"].lower() in ("t", "tr", "trace"):
        return 0.0
    if (depth := table.number(row, "rain")) < 0:
        raise UsageError(f"the rain of {row['rain']} is negative; leave the cell empty if it is not known")
    return depth


def _period_reader(columns: set[str], time_marks: str | None) -> Callable[[Mapping[str, str]], list[datetime | None]]:
    """A function that gives a row's start and end, one of which may be left open."""
    if time_marks not in (None, "start", "end"):
        raise UsageError(f"time_marks must be 'start' or 'end', not {time_marks!r}")

    def moment(row: Mapping[str, str], name: str) -> datetime:
        date, cell = row.get("date"), row[name]
        if not cell:
            raise UsageError(f"it gives a total, but no {name}")
        is_clock = name != "date" and re.match(r"\d\d?:\d\d", cell)
        return _moment(f"{_moment(date).date()} {cell}" if date and is_clock else cell)

    def whole_day(row: Mapping[str, str]) -> list[datetime | None]:
        if (day := moment(row, "date")).time() != datetime.min.time():
            raise UsageError(undecided)
        return [day, day + timedelta(days=1)]

    undecided = (
        "it is not clear whether each total begins or ends at its time; head the column start or end, "
        "or give --time-marks start or --time-marks end"
    )
    if columns & {"start", "end"}:
        return lambda row: [moment(row, name) if name in row else None for name in ("start", "end")]
    if not columns & {"time", "date"}:
        raise UsageError("it has a column of rain but none of times; add the columns start and end")
    if time_marks is None:
        if "time" in columns:
            raise UsageError(undecided)
        return whole_day
    name = "time" if "time" in columns else "date"
    return lambda row: [moment(row, name) if side == time_marks else None for side in ("start", "end")]


def _closed(points: np.ndarray, times: np.ndarray, every: Any, *, is_end: bool) -> np.ndarray:
    """The other side of each period."""
    if every is None:
        order = np.lexsort((times, points))
        steps = np.diff(times[order])[np.diff(points[order]) == 0]
        lengths, counts = np.unique(steps[steps > 0], return_counts=True)
        if not lengths.size or counts.argmax() or (lengths % lengths[0]).any() or lengths[0] % 60:
            raise UsageError("its times do not show how long a period is; give both start and end, or --every")
        period = Every(int(lengths[0]))
        warn(f"the totals are taken to be for {period} each, which is the step between their times; --every sets it")
    else:
        period = Every.of(every)
    if period.months:
        months = times.astype(np.int64).astype("M8[s]").astype("M8[M]")
        return seconds_of(months + period.months * (-1 if is_end else 1)) + times - seconds_of(months)
    if not period.seconds:
        raise UsageError("every must be the length of a gauge's period, such as 1h")
    return times + period.seconds * (-1 if is_end else 1)


def read_gauges(table: Any, radius_m: float, *, totals: bool, every: Any = None, time_marks: Any = None) -> GaugeTable:
    """Without `totals`, only the places are read."""
    label, text = _text_of(table)
    with blaming(label):
        columns = _COLUMNS if totals else {name: _COLUMNS[name] for name in (*_NAMES, "latitude", "longitude")}
        parsed = parse_table(text, columns, [("latitude",), ("longitude",)])
        if parsed is None or not parsed.rows:
            raise UsageError("found no rows under a header with the columns name, latitude and longitude")
        present = set(parsed.rows[0][1])
        if totals and "rain" not in present and present & {"start", "end", "time", "date"}:
            warn(f"{label} has times but no column rain, so no totals are compared; it has {', '.join(parsed.unused)}")
        period_of = _period_reader(present, time_marks) if "rain" in present else None
        places: dict[str, tuple[int, tuple[float, float]]] = {}
        positions: dict[tuple[str, str], tuple[float, float]] = {}
        rows, naming = [], next((name for name in _NAMES if name in present), "")
        for line, row in parsed.rows:
            with blaming(f"line {line}"):
                name, cells = row.get(naming, ""), (row["latitude"], row["longitude"])
                if naming and not name:
                    raise UsageError("it gives no name")
                if cells not in positions and (any(cells) or name not in places):
                    with blaming(name or "its place"):
                        positions[cells] = _position(parsed, row)
                position = positions.get(cells) or places[name][1]
                name = name or f"{position[0]:g} {position[1]:g}"
                number, first = places.setdefault(name, (len(places), position))
                if max(abs(position[0] - first[0]), abs(position[1] - first[1])) > _SAME_PLACE_DEG:
                    raise UsageError(f"{name} is at {first[0]:g}, {first[1]:g} above; give each place its own name")
                if period_of and row["rain"]:
                    start, end = period_of(row)
                    if start and end and end <= start:
                        raise UsageError(f"the period ends at {end}, which is not after its start")
                    rows.append((line, number, start or end, end or start, _depth(parsed, row)))
        if period_of and not rows:
            warn(f"the column of rain in {label} holds no totals, so none are compared")
        latitudes, longitudes = zip(*(position for _, position in places.values()), strict=True)
        lines, points, starts, ends, depths = ([row[place] for row in rows] for place in range(5))
        found = GaugeTable(
            label, list(places), Places(latitudes, longitudes, radius_m), np.array(points, int), seconds_of(starts),
            seconds_of(ends), np.array(depths, float),
        )  # fmt: skip
        if rows and starts[0] == ends[0]:
            is_end = "end" in present or ("start" not in present and time_marks == "end")
            other = _closed(found.points, found.starts, every, is_end=is_end)
            found.starts, found.ends = (other, found.ends) if is_end else (found.starts, other)
        _drop_copies(found, lines)
    return found


def _drop_copies(table: GaugeTable, lines: list[Any]) -> None:
    first: dict[tuple[float, ...], int] = {}
    for row, key in enumerate(zip(table.points.tolist(), table.starts.tolist(), table.ends.tolist(), strict=True)):
        if table.totals[earlier := first.setdefault(key, row)] != table.totals[row]:
            name = table.names[table.points[row]]
            raise UsageError(f"lines {lines[earlier]} and {lines[row]} give {name} different totals for one period")
    kept = np.array(list(first.values()), int)
    for name in ("points", "starts", "ends", "totals"):
        setattr(table, name, getattr(table, name)[kept])


def check_range(table: GaugeTable, entries: list[Entry]) -> None:
    """Name the places that no radar reaches. One that would be reached with its numbers swapped is refused."""
    reaches: dict[tuple[float, float], float] = {}
    for entry in entries:
        reaches[entry.position[:2]] = max(entry.reach_m, reaches.get(entry.position[:2], 0))

    def beyond(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
        distances = [bearings(radar, latitude, longitude)[1] - reach for radar, reach in reaches.items()]
        return np.asarray(np.nan_to_num(np.min(distances, 0), nan=np.inf))

    def listed(marks: np.ndarray) -> str:
        names = [table.names[place] for place in np.flatnonzero(marks)]
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        return ", ".join(names[:_MOST_NAMED]) + more

    latitude, longitude = np.array(table.places.latitudes), np.array(table.places.longitudes)
    if not (far := beyond(latitude, longitude) > 0).any():
        return
    if (swapped := far & (beyond(longitude, latitude) <= 0)).any():
        raise UsageError(f"{table.label}: latitude and longitude seem to be swapped for {listed(swapped)}")
    message = f"{table.label}: no radar has {listed(far)} within its range"
    for name, mirrored in (("longitude", (latitude, -longitude)), ("latitude", (-latitude, longitude))):
        if (unsigned := far & (beyond(*mirrored) <= 0)).any():
            message += f"; the {name} of {listed(unsigned)} may have the wrong sign"
    if far.all():
        site, (north, east, _) = entries[0].site, entries[0].position
        raise UsageError(f"{message}; {site} is at latitude {north:.4f}, longitude {east:.4f}")
    warn(f"{message}, so there the values are missing")
