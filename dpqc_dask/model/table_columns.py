"""What the columns of a user's table may be called, and which units they may have."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from .text import plain_key

_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]\s*")
_TIME_UNIT = re.compile(r"(utc|gmt|z|iso(8601)?|date|time|y+m+d+|d+m+y+|m+d+y+|t?h+mm(ss)?)+")


@dataclass(frozen=True)
class Column:
    """Headings and units are plain keys. A column without units holds text."""

    headings: tuple[str, ...]
    units: Mapping[str, float] = field(default_factory=dict)  # the size of each in ours, which comes first
    highest_real: float = 0.0  # in our unit; above it, a number such as 999 is a fill value
    zeros: Mapping[str, float] = field(default_factory=dict)  # our zero, in units whose own lies elsewhere
    lowest_real: float = 0.0  # below it too, a number such as -99 is a fill value
    is_name: bool = False  # so that NA or 999 in it is no fill value

    def takes(self, unit: str) -> bool:
        return unit in self.units or not self.units

    @property
    def unit_advice(self) -> str:
        spellings = {(size, self.zeros.get(unit)): unit for unit, size in reversed(list(self.units.items()))}
        return "use " + " or ".join(reversed(spellings.values()))

    def converted(self, number: float, unit: str) -> float:
        return (number - self.zeros.get(unit, 0.0)) * self.units.get(unit, 1.0)

    def agree(self, unit: str, other: str) -> bool:
        return self.converted(1, unit) == self.converted(1, other)


class TimeColumn(Column):
    """A column of times. Its unit is UTC, or a layout such as dd/mm/yyyy."""

    def takes(self, unit: str) -> bool:
        return _TIME_UNIT.fullmatch(unit) is not None

    @property
    def unit_advice(self) -> str:
        return "times must be in UTC, or each end in its offset, such as -05:00"


SITE = Column(("site", "siteid", "radar", "radarid", "station"))
TIME = TimeColumn(("time", "utc", "datetime", "timestamp", "overpass", "overpasstime"))
DATE = TimeColumn(("date", "day"))


class Meaning(NamedTuple):
    name: str
    unit: str = ""


class Vocabulary:
    """Tells which of our columns a heading means, with a unit as in `height_km` or `height (km)`."""

    def __init__(self, columns: Mapping[str, Column]) -> None:
        self.columns = columns
        self._meanings = {
            heading + unit: Meaning(name, unit)
            for name, column in columns.items()
            for heading in column.headings
            for unit in ("", *(("utc",) if isinstance(column, TimeColumn) else column.units))
        }

    def meaning(self, heading: str) -> Meaning | None:
        if whole := self._meanings.get(plain_key(heading)):
            return whole
        if (bracketed := _BRACKETED.fullmatch(heading)) and (bare := self._meanings.get(plain_key(bracketed[1]))):
            unit = plain_key(bracketed[2])
            # A heading that names two units is given one that no column takes.
            contradicts = bare.unit and not self.columns[bare.name].agree(bare.unit, unit)
            return Meaning(bare.name, f"{bare.unit} ({unit})" if contradicts else unit)
        return None
