"""Text files as people and spreadsheets save them: encodings, TOML and small tables."""

import codecs
import csv
import math
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime, timedelta
from typing import Any

from .errors import UsageError
from .times import parse_time

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"), (codecs.BOM_UTF32_BE, "utf-32-be"), (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)  # fmt: skip
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": None, "\x1a": None})


@contextmanager
def blaming(place: str) -> Iterator[None]:
    """Put the file, line or key in front of any complaint about it."""
    try:
        yield
    except UsageError as error:
        raise UsageError(f"{place}: {error}") from None


def text_encoding(data: bytes) -> str:
    """A byte order mark stays in the text as a character."""
    unmarked = "utf-8" if b"\0" not in data[:2] else "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)


def decode_text(data: bytes) -> str:
    # A legacy code page cannot be told from its bytes. That is harmless in comments and titles; values
    # go through `legible`.
    text = data.decode(text_encoding(data), errors="replace")
    if "\0" in text:
        raise UsageError("this is not a text file")
    return re.sub(r"\r+\n|\r", "\n", text).translate(_LOOKALIKES)


def legible(value: Any) -> Any:
    if isinstance(value, dict):
        legible([(key, item) for key, item in value.items() if key.lower() not in ("title", "note")])
    elif isinstance(value, list | tuple):
        for item in value:
            legible(item)
    elif isinstance(value, str) and "\ufffd" in value:
        raise UsageError("a value has letters in an unknown code page; save the file as UTF-8")
    return value


def parse_toml(text: str) -> dict[str, Any]:
    try:
        return dict(legible(tomllib.loads(text)))
    except tomllib.TOMLDecodeError as error:
        # The line itself is not shown, because it may hold a secret.
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place.group(1)) - 1] if place else ""
        hint = ""
        if re.search(r"=\s*-?\d+,\d", line):
            hint = "; write decimals with a point"
        elif re.search("[\u201c\u201d\u2018\u2019]", line):
            hint = "; use straight quotes"
        elif "\\" in line:
            hint = "; put a Windows path in single quotes"
        elif re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
            hint = "; write true and false in lower case"
        elif re.search(r"=\s*(\d+[/.]\d+[/.]\d|[A-Za-z])", line):
            hint = "; put text and dates in quotes"
        raise UsageError(f"not valid TOML: {error}{hint}") from None


def parse_number(cell: str) -> float:
    """A number with a decimal point or comma."""
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", cell):
        raise UsageError(f"the comma in '{cell}' may mark decimals or thousands; use a point or no separator")
    try:
        number = float(cell.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise UsageError(f"'{cell}' is not a number")
    return number


def plain_key(label: str) -> str:
    """A heading without its case, spaces and punctuation."""
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", label).lower())


_UNIT = re.compile(r"[(\[](dbz?|min|minutes|utc)[)\]]", re.IGNORECASE)
_BLANKS = ("n/a", "na", "#n/a", "n.a.", "nan", "null", "none", "-", "--", "\u2013", "\u2014")
_TIME_COLUMNS = ("date", "end", "time")
_NUMERIC_DATE = re.compile(r"^(\d\d?)[/-](\d\d?)[/-](\d{4})\b")
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)
Row = tuple[int, dict[str, str]]
SITE_HEADINGS = ("site", "siteid", "radar", "radarid", "station")
TIME_HEADINGS = {
    "time": ("time", "timeutc", "utc", "datetime", "datetimeutc", "timestamp", "overpass", "overpasstime"),
    "date": ("date", "dateutc", "day"),
}


def row_time(row: Mapping[str, str]) -> datetime:
    """From a row's time, its date, or both."""
    date, time = row.get("date", ""), row.get("time", "")
    if date and time:
        return parse_time(f"{parse_time(date).date()} {time}")
    if not (date or time):
        raise UsageError("it gives no time")
    return parse_time(date or time)


def parse_table(
    text: str, columns: Mapping[str, Sequence[str]], required: Sequence[str], unused: list[str] | None = None
) -> list[Row] | None:
    """Line numbers and cells under the first line that heads all `required` columns, if one does.

    `columns` maps each of our names to the headings that mean it, as plain keys. Other headings are
    added to `unused`.
    """
    lines = text.split("\n")
    meaning = {heading: name for name, headings in columns.items() for heading in headings}
    for top, line in enumerate(lines[:100]):
        for delimiter in ",;\t|":
            headings = _cells(line, delimiter)
            names = [
                meaning.get(plain_key(heading), meaning.get(plain_key(re.sub(_UNIT, "", heading))))
                for heading in headings
            ]
            if all(name in names for name in required):
                for name in filter(None, names):
                    if names.count(name) > 1:
                        raise UsageError(f"line {top + 1}: more than one column gives the {name}")
                if unused is not None:
                    unused += [heading for heading, name in zip(headings, names, strict=True) if heading and not name]
                return _with_plain_dates(list(_rows(lines, top, delimiter, headings, names)))
    return None


def _with_plain_dates(rows: list[Row]) -> list[Row]:
    """Spell out a spreadsheet's day numbers, and dates whose order of day and month the table as a whole shows."""
    cells = [(number, row, name) for number, row in rows for name in _TIME_COLUMNS if row.get(name)]
    numeric = [match for _, row, name in cells if (match := _NUMERIC_DATE.match(row[name]))]
    day_first, month_first = (any(int(match.group(place)) > 12 for match in numeric) for place in (1, 2))
    for number, row, name in cells:
        if day_first and month_first and _NUMERIC_DATE.match(row[name]):
            raise UsageError(
                f"line {number}: some dates begin with the day and others with the month; write YYYY-MM-DD"
            )
        if day_first or month_first:
            row[name] = _NUMERIC_DATE.sub(r"\3-\2-\1" if day_first else r"\3-\1-\2", row[name])
        if re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", row[name]) or (
            name == "time" and re.fullmatch(r"0[.,]\d{3,}", row[name])
        ):
            days = float(row[name].replace(",", "."))
            moment = _SPREADSHEET_EPOCH + timedelta(seconds=round(days * 86400))
            row[name] = f"{moment:%H:%M:%S}" if days < 1 else f"{moment}" if days % 1 else f"{moment:%Y-%m-%d}"
    return rows


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise UsageError(f"not a table: {error}") from None


def _rows(lines: list[str], top: int, delimiter: str, headings: list[str], names: list[str | None]) -> Iterator[Row]:
    width = max(place for place, heading in enumerate(headings) if heading) + 1
    for number, line in enumerate(lines[top + 1 :], top + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or cells == headings or cells[0].startswith("#"):
            continue
        if any(cells[width:]):
            raise UsageError(f"line {number} has more cells than the header; is a decimal comma unquoted?")
        cells += [""] * len(names)
        cells = [
            "" if name != "site" and cell.lower() in _BLANKS else cell for name, cell in zip(names, cells, strict=False)
        ]
        with blaming(f"line {number}"):
            row = legible({name: cell for name, cell in zip(names, cells, strict=False) if name})
        yield number, row
