"""Small tables as people type them and spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial

from .errors import UsageError
from .table_columns import Column, Meaning, TimeColumn, Vocabulary
from .table_dates import DAY_OF_YEAR, spell_out_dates
from .table_spaces import SpacedLayout
from .text import blaming, is_fill, legible, parse_number, plain_key
from .times import parse_time

Row = tuple[int, dict[str, str]]  # a line's number, and its cells under our names

_BLANKS = (
    "", "n/a", "na", "#n/a", "<na>", "n.a.", "nan", "nat", "null", "none", "missing", "-", "--", "---", "\u2013",
    "\u2014",
)  # fmt: skip
_WITH_UNIT = re.compile(r"(.*\d)\s*([^\d.,]+)")
_LAST_HEADER_LINE = 100


@dataclass
class Table:
    columns: Mapping[str, Column]
    rows: list[Row] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)  # of the columns whose heading or row of units gives one
    unused: list[str] = field(default_factory=list)  # the headings that mean none of our columns

    def _amount(self, name: str, cell: str) -> tuple[str, str]:
        """A cell's number and unit. The cell's own unit counts before that of its column."""
        match = _WITH_UNIT.fullmatch(cell)
        if match and plain_key(match[2]) in self.columns[name].units:
            return match[1], plain_key(match[2])
        return cell, self.units.get(name, "")

    def unit(self, row: Mapping[str, str], name: str) -> str:
        return self._amount(name, row[name])[1]

    def number(self, row: Mapping[str, str], name: str) -> float:
        """A cell's value, converted to the column's first unit."""
        column, (digits, unit) = self.columns[name], self._amount(name, row[name])
        if re.fullmatch(r"-?\d{1,3} \d{3}([.,]\d+)?", digits):
            digits = digits.replace(" ", "").replace(",", ".")
        elif re.fullmatch(r"-?\d{1,3},\d{3}\.\d+", digits):
            digits = digits.replace(",", "")
        elif re.fullmatch(r"-?\d{1,3}\.\d{3},\d+", digits):
            digits = digits.replace(".", "")
        if unit and column.units[unit] >= 100:  # nothing is thousands of km high
            digits = digits.replace(",", ".")
        return column.converted(parse_number(digits), unit)

    def is_blank(self, name: str, cell: str) -> bool:
        if self.columns[name].is_name:
            return not cell
        if cell.lower() in _BLANKS:
            return True
        digits, unit = self._amount(name, cell)
        try:
            number = float(digits.replace(",", "."))
        except ValueError:
            return False
        column = self.columns[name]
        is_real = number >= column.lowest_real and column.converted(number, unit) <= column.highest_real
        return not is_real and is_fill(number)


def row_time(row: Mapping[str, str]) -> datetime:
    """From a row's time, its date, or both."""
    date, time = row.get("date", ""), row.get("time", "")
    if date and time:
        return parse_time(f"{parse_time(date).date()} {time}")
    if not (date or time):
        raise UsageError("it gives no time")
    return parse_time(date or time)


@dataclass
class _Header:
    line: int
    headings: list[str]
    meanings: list[Meaning | None]
    split: Callable[[str], list[str]]
    is_delimited: bool

    @property
    def names(self) -> set[str]:
        return {meaning.name for meaning in self.meanings if meaning}


def parse_table(text: str, columns: Mapping[str, Column], required: Sequence[Sequence[str]]) -> Table | None:
    """The table under the line that heads a column of each group in `required`, if a line does.

    Blank cells and fill values become empty text, and dates YYYY-MM-DD.
    """
    lines = text.split("\n")
    headers = [one for one in _headers(lines, Vocabulary(columns)) if all(one.names & {*group} for group in required)]
    if not headers:
        return None
    # A title or comment may name some of the columns too.
    header = max(headers, key=lambda one: (one.is_delimited, len(one.names), -one.meanings.count(None)))
    table = Table(columns)
    with blaming(f"line {header.line}"):
        places = _places(header, table)
    keys = [plain_key(heading) for heading in header.headings]
    for number, cells in _lines_of_cells(lines, header):
        with blaming(f"line {number}"):
            row = legible({name: cells[place] for name, place in places.items()})
            if not table.rows and _is_units(row):
                _take_units(row, table)
                continue
        row = {name: "" if name != "site" and table.is_blank(name, cell) else cell for name, cell in row.items()}
        if "dayofyear" in keys:
            row[DAY_OF_YEAR] = cells[keys.index("dayofyear")]
        table.rows.append((number, row))
    timed = [name for name in places if isinstance(columns[name], TimeColumn)]
    # A survey's dates can only have been rewritten by a spreadsheet, which puts a year of two digits last.
    spell_out_dates(table.rows, timed, table.units, year_last="drspread" in keys and "dayofyear" not in keys)
    return table


def _headers(lines: list[str], vocabulary: Vocabulary) -> Iterator[_Header]:
    for number, line in enumerate(lines[:_LAST_HEADER_LINE], 1):
        for delimiter in ",;\t|":
            if len(headings := _cells(line, delimiter)) > 1:
                meanings = [vocabulary.meaning(heading) for heading in headings]
                split = partial(_cells, delimiter=delimiter)
                if delimiter == "\t":
                    split = partial(_tabbed_cells, layout=SpacedLayout(line, vocabulary), width=len(headings))
                yield _Header(number, headings, meanings, split, True)
        if not re.search(r"[,;|]", line):
            layout = SpacedLayout(line, vocabulary)
            meanings = [vocabulary.meaning(heading) for heading in layout.headings]
            spaced = layout.cells if len(meanings) > 1 else partial(_cells, delimiter=";")
            yield _Header(number, layout.headings, meanings, spaced, False)


def _places(header: _Header, table: Table) -> dict[str, int]:
    """Where each of our columns is. Of one that is given in several units, we take that in our own."""
    places = {}
    for name in sorted(header.names):
        column = table.columns[name]
        units = {place: one.unit for place, one in enumerate(header.meanings) if one and one.name == name}
        known = [place for place, unit in units.items() if not unit or column.takes(unit)] or list(units)
        chosen = [place for place in known if column.agree(units[place], "")] or known
        if len(chosen) > 1:
            raise UsageError(f"more than one column gives the {name}")
        places[name] = chosen[0]
        _take_units({name: units[chosen[0]]}, table)
    table.unused = [
        heading for place, heading in enumerate(header.headings) if heading and place not in places.values()
    ]
    return places


def _is_units(row: Mapping[str, str]) -> bool:
    cells = [cell for name, cell in row.items() if name != "site" and cell.lower() not in _BLANKS]
    return bool(cells) and not any(re.search(r"\d", cell.replace("8601", "")) for cell in cells)


def _take_units(row: Mapping[str, str], table: Table) -> None:
    for name, cell in row.items():
        column, unit = table.columns[name], plain_key(cell)
        if not unit or name == "site" or cell.lower() in _BLANKS:
            continue
        if not column.takes(unit):
            raise UsageError(f"'{cell}' is not a unit for the {name}; {column.unit_advice}")
        if name in table.units and not column.agree(table.units[name], unit):
            raise UsageError(f"the {name} is in {cell} here, but in {table.units[name]} by its heading")
        table.units[name] = table.units.get(name, "") + unit if isinstance(column, TimeColumn) else unit


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise UsageError(f"not a table: {error}") from None


def _tabbed_cells(line: str, layout: SpacedLayout, width: int) -> list[str]:
    """A row that was added by hand may have spaces where the others have tabs."""
    cells = _cells(line, "\t")
    return layout.cells(line) if len(cells) == 1 and width == len(layout.headings) else cells


def _lines_of_cells(lines: list[str], header: _Header) -> Iterator[tuple[int, list[str]]]:
    width = max(place for place, heading in enumerate(header.headings) if heading) + 1
    for number, line in enumerate(lines[header.line :], header.line + 1):
        if line.startswith("```"):  # pasted with its Markdown fence
            continue
        with blaming(f"line {number}"):
            cells = header.split(line)
        if all(cell.lower() in _BLANKS for cell in cells) or cells == header.headings or cells[0].startswith("#"):
            continue
        if any(cells[width:]):
            raise UsageError(f"line {number} has more cells than the header; is a decimal comma unquoted?")
        yield number, cells + [""] * width
