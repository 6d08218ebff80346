"""Dates as spreadsheets rewrite them. The order of day and month is taken from the table, and never guessed."""

import re
from collections.abc import Iterable, Mapping
from datetime import date, datetime, timedelta

from .errors import UsageError

DAY_OF_YEAR = "day_of_year"
_NUMERIC_DATE = re.compile(r"(\d\d?)([/.-])(\d\d?)\2(\d{4}|\d\d)\b")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
_EPOCH_BEFORE_CLOCK = re.compile(r"^(1899-12-3[01]|1900-01-0[01])[ T]")


def spell_out_dates(
    rows: list[tuple[int, dict[str, str]]], names: Iterable[str], units: Mapping[str, str], year_last: bool
) -> None:
    """Rewrite the cells of these columns as YYYY-MM-DD. `year_last` rules out the order YY/MM/DD."""
    cells = [(number, row, name) for name in names for number, row in rows if row.get(name)]
    numeric = [(number, row, name, match) for number, row, name in cells if (match := _NUMERIC_DATE.match(row[name]))]
    orders = {"dmy", "mdy"} if year_last else {"dmy", "mdy", "ymd"}
    if stated := {order for _, _, name, _ in numeric if (order := _stated_order(units.get(name, "")))}:
        orders = stated
    for number, row, name, match in numeric:
        possible = _readings(match)
        if not possible:
            raise UsageError(f"line {number}: there is no date '{match[0]}'; write it as YYYY-MM-DD")
        # A row that was copied to another day keeps a day of the year that fits no reading, and so tells nothing.
        fitting = {order for order, day in possible.items() if _day_of_year(row) == day.timetuple().tm_yday}
        if match[2] == "." and len(match[4]) == 4 and not stated:
            continue  # always begins with the day
        orders = orders & (fitting if fitting and name != "end" else possible.keys())
        if not orders and stated:
            raise UsageError(f"line {number}: the date '{match[0]}' does not have the layout that its column states")
        if not orders:
            raise UsageError(
                f"line {number}: some dates begin with the day and others with the month; write YYYY-MM-DD"
            )
    for number, row, name, match in numeric:
        days = {day for order, day in _readings(match).items() if order in orders}
        if match[2] == "." and len(match[4]) == 4 and not stated:
            continue
        if len(days) > 1:
            raise UsageError(
                f"line {number}: the date '{match[0]}' is ambiguous, and may be {' or '.join(sorted(map(str, days)))}; "
                f"write it as YYYY-MM-DD, or head its column '{name} (dd/mm/yyyy)' or '{name} (mm/dd/yyyy)'"
            )
        row[name] = f"{days.pop()}{row[name][match.end() :]}"
    for _, row, name in cells:
        row[name] = _without_serial(row[name], name == "time")


def _day_of_year(row: Mapping[str, str]) -> int | None:
    match = re.fullmatch(r"(\d+)([.,]0*)?", row.get(DAY_OF_YEAR, ""))
    return int(match[1]) if match else None


def _stated_order(unit: str) -> str | None:
    layout = re.search(r"d+m+y+|m+d+y+|y+m+d+", unit)
    return "".join(dict.fromkeys(layout[0])) if layout else None


def _readings(match: re.Match[str]) -> dict[str, date]:
    readings = {}
    for order in ("dmy", "mdy", "ymd"):
        parts = dict(zip(order, match.group(1, 3, 4), strict=True))
        year = int(parts["y"])
        if len(parts["y"]) == 2:
            year += 1900 if year >= 69 else 2000
        try:
            if year >= 1900:
                readings[order] = date(year, int(parts["m"]), int(parts["d"]))
        except ValueError:
            continue
    return readings


def _without_serial(cell: str, may_be_clock: bool) -> str:
    """A spreadsheet counts days, and a time of day is a fraction of one."""
    if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", cell) or (may_be_clock and re.fullmatch(r"0[.,](\d{3,}|\d)", cell)):
        days = float(cell.replace(",", "."))
        moment = _SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86400))
        return f"{moment:%H:%M:%S}" if days < 1 else f"{moment}" if days % 1 else f"{moment:%Y-%m-%d}"
    return _EPOCH_BEFORE_CLOCK.sub("", cell) if may_be_clock else cell
