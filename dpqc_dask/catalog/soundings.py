"""Melting levels and winds from soundings: Wyoming (list, HTML, CSV), NOAA GSD, SPC, IGRA2, or a plain table."""

import html
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from itertools import groupby, pairwise

import numpy as np

from ..model.errors import UsageError
from ..model.sites import site_id
from ..model.table_columns import DATE, SITE, TIME, Column
from ..model.tables import Row, Table, parse_table, row_time
from ..model.text import blaming, is_fill, parse_number
from ..model.times import parse_time
from .winds import KNOT, Reading, Wind, profile, reading, table_winds

Level = tuple[float, float]  # height above sea level in m, temperature in C
_HIGHEST_REAL_M = 1000  # 999 m is a height, and 9999 m a fill value


@dataclass(frozen=True)
class Sounding:
    time: datetime | None
    melting_level: float  # m above sea level; NaN if the sounding ends before it gets that cold
    station: str = ""
    site: str | None = None  # the one radar that it is meant for
    is_blank: bool = False  # a row of a table that gives no level
    wind: Wind = field(default_factory=Wind)


def melting_level(levels: Sequence[Level]) -> float:
    """Where the temperature first falls through 0 C going up; the ground if it is never above."""
    measured = (level for level in levels if not is_fill(level[0], _HIGHEST_REAL_M) and not is_fill(level[1], 65))
    rising = sorted(measured, key=lambda level: level[0])
    for height, temperature in rising:
        if not (-120 < temperature < 65 and -600 < height < 100_000):
            raise UsageError(f"{temperature:g} C at {height:g} m cannot be right; heights are in m, temperatures in C")
    if rising and all(temperature <= 0 for _, temperature in rising):
        return rising[0][0]
    for (bottom, warm), (top, cold) in pairwise(rising):
        if warm > 0 >= cold:
            return bottom + (top - bottom) * warm / (warm - cold)
    return math.nan


def parse_soundings(text: str) -> list[Sounding]:
    if re.search(r"<\s*(pre|html)\b", text, re.I):
        text = html.unescape(re.sub(r"<[^>]*>", "", text))
    lines = [line.rstrip() for line in text.split("\n")]
    if re.search(r"^\s*%RAW%", text, re.I | re.M):
        return list(_spc(text))
    if re.search(r"^#\w{11} \d{4} \d\d \d\d", text, re.M):
        return list(_igra(lines))
    if any(map(_WYOMING_HEADER.match, lines)):
        return list(_wyoming_list(lines))
    if any(map(_GSD_TIME.match, lines)):
        return list(_gsd(lines))
    if table := parse_table(text, _PROFILE_COLUMNS, [("height",), ("temperature",)]):
        return list(_profile_table(table, text))
    if table := parse_table(text, _LEVEL_COLUMNS, [("level",)]):
        return list(_level_table(table))
    raise UsageError(
        "not a sounding: it is none of Wyoming list, HTML or CSV, NOAA GSD, SPC, IGRA2, "
        "or a table with the columns site, time and melting_level_m"
    )


def _plain_number(cell: str) -> float:
    """Read a number from a format that has no thousands separators."""
    return parse_number(cell.replace(",", "."))


_WYOMING_HEADER = re.compile(r"\s*PRES\s+HGHT\s+TEMP\b", re.I)
_WYOMING_TITLE = re.compile(r"(.*?)\bat\s+(\d\d)\s*(?:Z|UTC)\s+(\d\d?\s+[A-Za-z]{3,}\s+\d{4})", re.I)


def _wyoming_list(lines: list[str]) -> Iterator[Sounding]:
    profiles: list[tuple[datetime | None, str, list[Level], list[Reading]]] = []
    time, station = None, ""
    ends: list[int] = []
    names: list[str] = []
    for number, line in enumerate(lines, 1):
        cells = list(re.finditer(r"\S+", line))
        with blaming(f"line {number}"):
            if title := _WYOMING_TITLE.match(line):
                time, ends = parse_time(f"{title.group(3)} {title.group(2)}:00"), []
                station = next(iter(re.findall(r"\d{5}", title.group(1))), "")
            elif _WYOMING_HEADER.match(line):
                profiles.append((time, station, [], []))
                names = line.upper().split()
                time, ends = None, [cell.end() for cell in cells]
            elif ends and len(cells) >= 3 and re.fullmatch(r"\d+[.,]\d+", cells[0].group()):
                # Blank cells shift the words, so a short row counts only if it is still aligned.
                aligned = cells[2].end() - cells[0].end() == ends[2] - ends[0]
                if aligned or len(cells) == len(ends):
                    profiles[-1][2].append((_plain_number(cells[1].group()), _plain_number(cells[2].group())))
                    shift = cells[0].end() - ends[0]
                    by_end = {cell.end() - shift: cell.group() for cell in cells}
                    words = line.split() if len(cells) == len(ends) else [by_end.get(end, "") for end in ends]
                    row = dict(zip(names, words, strict=True))
                    speed, unit = (row["SKNT"], KNOT) if "SKNT" in row else (row.get("SPED", ""), 1.0)
                    profiles[-1][3].append(reading(profiles[-1][2][-1][0], row.get("DRCT", ""), speed, unit))
    for time, station, levels, winds in profiles:
        yield Sounding(time, melting_level(levels), station, wind=profile(winds))


_GSD_TIME = re.compile(r"\s*\S+\s+(\d\d?)\s+(\d\d?\s+[A-Za-z]{3}\s+\d{4})\s*$")


def _gsd(lines: list[str]) -> Iterator[Sounding]:
    starts = [number for number, line in enumerate(lines) if _GSD_TIME.match(line)]
    for start, stop in pairwise([*starts, len(lines)]):
        hour, day = re.findall(_GSD_TIME, lines[start])[0]
        station, levels, winds, unit = "", [], [], ""
        for number in range(start + 1, stop):
            kind, *cells = lines[number].split() or [""]
            if kind == "3" and cells:
                station, unit = cells[0].upper(), cells[-1].lower()
            elif kind in ("4", "5", "6", "7", "8", "9") and len(cells) >= 4:
                with blaming(f"line {number + 1}"):
                    height, tenths = map(parse_number, cells[1:3])
                if not is_fill(tenths, 650):
                    levels.append((height, tenths / 10))
                if len(cells) >= 6:
                    winds.append(reading(height, cells[4], cells[5], 1.0))
        # That format's "ms" are tenths of m/s.
        size = {"kt": KNOT, "ms": 0.1}.get(unit, math.nan)
        wind = profile((height, direction, speed * size) for height, direction, speed in winds)
        if winds and math.isnan(size):
            wind = Wind(problem="its line of type 3 gives the unit of the winds as neither kt nor ms")
        yield Sounding(parse_time(f"{day} {hour}:00"), melting_level(levels), station, wind=wind)


def _spc(text: str) -> Iterator[Sounding]:
    for head, body in re.findall(r"(.*?)%RAW%(.*?)(?:%END%|\Z)", text, re.I | re.S):
        title = re.search(r"(\S+)\s+(\d{6}/\d{4})", head)
        levels, winds = [], []
        for line in filter(None, (line.strip(" \t,;") for line in body.split("\n"))):
            cells = [cell.strip(' "') for cell in line.split(";" if ";" in line else "\t" if "\t" in line else ",")]
            if len(cells) != 6:
                raise UsageError(f"the level '{line}' does not have six values")
            if not any(cell.lower() == "nan" for cell in cells[1:3]):
                levels.append((_plain_number(cells[1]), _plain_number(cells[2])))
                winds.append(reading(levels[-1][0], cells[4], cells[5], KNOT))
        try:
            time = datetime.strptime(title.group(2), "%y%m%d/%H%M") if title else None
        except ValueError:
            raise UsageError("the time in its title is not YYMMDD/hhmm") from None
        measured = [level for level in levels if min(level) > -999]
        yield Sounding(time, melting_level(measured), title.group(1).upper() if title else "", wind=profile(winds))


def _igra(lines: list[str]) -> Iterator[Sounding]:
    starts = [number for number, line in enumerate(lines) if re.match(r"#\w{11} \d{4} ", line)]
    for start, stop in pairwise([*starts, len(lines)]):
        head, body = lines[start], [line for line in lines[start + 1 : stop] if len(line) >= 27]
        try:
            hour = int(head[24:26]) if head[24:26] != "99" else int(head[27:29])
            day = datetime.strptime(head[13:23], "%Y %m %d")
            cut_off = len(body) < int(head[32:36])
            table = np.array([(line[9:15], line[16:21], line[22:27]) for line in body], float).reshape(-1, 3)
        except ValueError:
            raise UsageError(f"the IGRA2 sounding at line {start + 1} has lost its fixed columns") from None
        pressure, height, tenths = np.where(table < -8000, np.nan, table).T
        placed = np.isfinite(pressure + height)
        if hour > 23 or cut_off or not placed.any():
            continue
        # Significant levels often give only a pressure.
        between = np.interp(-np.log(pressure), -np.log(pressure[placed]), height[placed], np.nan, np.nan)
        height = np.where(np.isnan(height), between, height)
        known = np.isfinite(height + tenths)
        levels = list(zip(height[known].tolist(), (tenths[known] / 10).tolist(), strict=True))
        wind = profile(reading(at, line[40:45], line[46:51], 0.1) for at, line in zip(height, body, strict=True))
        yield Sounding(day + timedelta(hours=hour), melting_level(levels), head[1:12].upper(), wind=wind)


_METRES = {
    **dict.fromkeys(("m", "meters", "metres", "meter", "metre", "gpm"), 1.0),
    **dict.fromkeys(("km", "kilometers", "kilometres"), 1000.0),
    **dict.fromkeys(("ft", "feet"), 0.3048),
    "kft": 304.8,
}
_ABOVE_SEA = {unit + datum: size for unit, size in _METRES.items() for datum in ("", "asl", "msl", "amsl")}
_DEGREES = {
    **dict.fromkeys(("c", "degc", "oc", "celsius", "degreesc"), 1.0),
    **dict.fromkeys(("k", "kelvin"), 1.0),
    **dict.fromkeys(("f", "degf", "fahrenheit"), 5 / 9),
}
_FREEZING = {"k": 273.15, "kelvin": 273.15, "f": 32.0, "degf": 32.0, "fahrenheit": 32.0}
_PROFILE_COLUMNS = {
    "time": TIME,
    "date": DATE,
    "height": Column(("geopotentialheight", "height", "hght"), _ABOVE_SEA, _HIGHEST_REAL_M),
    "temperature": Column(("temperature", "temp"), _DEGREES, highest_real=65, zeros=_FREEZING),
}
_LEVEL_COLUMNS = {
    "site": SITE,
    "time": TIME,
    "date": DATE,
    "level": Column(("meltinglevel", "freezinglevel", "meltingheight"), _ABOVE_SEA, highest_real=9990),
}


def _profile_table(table: Table, text: str) -> Iterator[Sounding]:
    try:
        winds, problem = table_winds(text, _PROFILE_COLUMNS), ""
    except UsageError as error:
        winds, problem = {}, str(error)
    # In high-resolution files each level has its own time, so a new sounding starts where the height drops.
    ascents: list[tuple[int, Row, Level]] = []
    for number, row in table.rows:
        if row["height"] and row["temperature"]:
            with blaming(f"line {number}"):
                level = table.number(row, "height"), table.number(row, "temperature")
            count, (_, before), (height, _) = ascents[-1] if ascents else (0, (0, row), level)
            later = row.get("time") != before.get("time") or row.get("date") != before.get("date")
            ascents.append((count + (later and level[0] < height - 1000), (number, row), level))
    for _, group in groupby(ascents, lambda entry: entry[0]):
        entries = list(group)
        number, first = entries[0][1]
        levels = [level for _, _, level in entries]
        with blaming(f"line {number}"):
            time = row_time(first) if first.get("time") or first.get("date") else None
            _require_metres(levels)
        wind = Wind(problem=problem) if problem else profile(winds[n] for _, (n, _), _ in entries if n in winds)
        yield Sounding(time, melting_level(levels), wind=wind)


def _require_metres(levels: list[Level]) -> None:
    """Heights in km, or with a point after the thousands, put the cold upper air next to the ground."""
    lowest = [temperature for height, temperature in levels if height < 50]
    if len(lowest) > 1 and (len(lowest) == len(levels) or max(lowest) - min(lowest) > 10):
        raise UsageError(
            "this sounding's heights cannot be in m; if they are in km, head their column height_km, "
            "and otherwise write them with no thousands separator"
        )


def _level_table(table: Table) -> Iterator[Sounding]:
    for number, row in table.rows:
        with blaming(f"line {number}"):
            if row["level"]:
                yield Sounding(row_time(row), _level_in(table, row), site=site_id(row.get("site", "")) or None)
            else:
                yield Sounding(None, math.nan, is_blank=True)


def _level_in(table: Table, row: dict[str, str]) -> float:
    cell, unit = row["level"], table.unit(row, "level")
    in_metres = not unit or _ABOVE_SEA[unit] == 1
    if unit and in_metres and re.fullmatch(r"[1-9][.,]\d{3}", cell):
        return float(re.sub("[.,]", "", cell))  # the same height, whether that marks thousands or km were meant
    level = table.number(row, "level")
    if not unit and 0 < abs(level) < 20:
        raise UsageError(f"the melting level {cell} is ambiguous; head its column melting_level_m or melting_level_km")
    if unit and _ABOVE_SEA[unit] <= 1 and 0 < abs(level) < 10:
        raise UsageError(
            f"the melting level {cell} looks like km, but is given in {unit}; head its column melting_level_km, "
            f"or write {level / _ABOVE_SEA[unit] ** 2 * 1000:.0f} (0 for a level at the ground)"
        )
    if not -500 <= level <= 10_000:
        advice = "" if in_metres else f"; it is given in {unit}, so head its column melting_level_m if it is in m"
        raise UsageError(f"a melting level of {level:.0f} m cannot be right{advice}")
    return level
