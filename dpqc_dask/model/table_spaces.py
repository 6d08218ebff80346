"""Tables whose cells are separated by spaces. A blank cell leaves no trace there, so no cell is placed by guess."""

import re
from typing import NamedTuple

from .errors import UsageError
from .table_columns import TIME, TimeColumn, Vocabulary
from .text import plain_key

_HEADING = re.compile(r'"[^"]*"|[^\s"(\[]+(?: ?[(\[][^()\[\]]*[)\]])?')
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_CELL = re.compile(
    r'"[^"]*"|[(\[][^()\[\]]*[)\]]'
    rf"|(?:\d\d? {_MONTH}|{_MONTH} \d\d?,) \d{{4}}(?!\S)"
    r"|\S*\d:\d\d\S*(?: [AP]M\b)?(?: (?:UTC|GMT|Z)(?!\S))?"
    r"|\S+",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d\d?:\d\d|hh:mm", re.IGNORECASE)
_REMARKS = ("note", "notes", "comment", "comments", "remark", "remarks")
_LONGEST_HEADING = 3  # words


class Word(NamedTuple):
    text: str
    start: int
    end: int

    def joined(self, other: "Word") -> "Word":
        return Word(f"{self.text} {other.text}", self.start, other.end)


def _words(pattern: re.Pattern[str], line: str) -> list[Word]:
    return [Word(match[0].strip('"'), *match.span()) for match in pattern.finditer(line.expandtabs())]


class SpacedLayout:
    def __init__(self, header: str, vocabulary: Vocabulary) -> None:
        self.vocabulary = vocabulary
        self.places: list[Word] = []
        self.names: list[str] = []
        words = _words(_HEADING, re.sub(r"^\s*#+", lambda mark: " " * len(mark[0]), header))
        while words:
            count = next((n for n in range(_LONGEST_HEADING, 1, -1) if self._is_one_heading(words[:n])), 1)
            heading, words = words[:count], words[count:]
            self.places.append(Word(" ".join(word.text for word in heading), heading[0].start, heading[-1].end))
            # A column of times keeps its cells apart from the dates even where it is not used.
            is_time = plain_key(self.places[-1].text).removesuffix("utc") in TIME.headings
            self.names.append("time" if is_time else self._name(self.places[-1].text))
        self.headings = [place.text for place in self.places]

    def _name(self, heading: str) -> str:
        meaning = self.vocabulary.meaning(heading)
        return meaning.name if meaning else ""

    def _is_one_heading(self, words: list[Word]) -> bool:
        """`melting level` is one, and `date time` two."""
        name = self._name(" ".join(word.text for word in words))
        own = {self._name(word.text) for word in words} - {"", name, *self.names}
        return bool(name) and not own and all(plain_key(word.text) for word in words)

    def cells(self, line: str) -> list[str]:
        words = _words(_CELL, re.sub(r"(^|\s)#(?!N/A).*", "", line))
        if not any(re.search(r"[^-=_+|]", word.text) for word in words):  # a blank line or a rule
            return []
        if [word.text for word in words] == " ".join(self.headings).split():
            return self.headings
        words = self._with_clocks_joined(words)
        width = len(self.places)
        if len(words) == width:
            return [word.text for word in words]
        if aligned := self._by_position(words):
            return aligned
        if plain_key(self.headings[-1]) in _REMARKS and len(words) >= width - 1:
            return [*(word.text for word in words[: width - 1]), " ".join(word.text for word in words[width - 1 :])]
        if units := self._as_units(words):
            return units
        raise UsageError(
            f"it has {len(words)} cells under {width} headings; in a table separated by spaces, "
            "write NA in a blank cell, and put quotes around a cell that holds a space"
        )

    def _with_clocks_joined(self, words: list[Word]) -> list[Word]:
        """A time of day belongs to the date before it, unless each has a column."""
        if "date" in self.names and "time" in self.names and len(words) <= len(self.places):
            return words
        joined: list[Word] = []
        for word in words:
            has_column = self.names[len(joined) : len(joined) + 1] == ["time"] and "date" in self.names
            next_is_own = has_column and len(joined) + 1 < len(words) and _CLOCK.match(words[len(joined) + 1].text)
            if joined and _CLOCK.match(word.text) and ":" not in joined[-1].text and (next_is_own or not has_column):
                joined[-1] = joined[-1].joined(word)
            else:
                joined.append(word)
        return joined

    def _by_position(self, words: list[Word]) -> list[str] | None:
        """If every cell stands under just one heading, flush with its left or right end."""
        cells = [""] * len(self.places)
        for word in words:
            above = [n for n, place in enumerate(self.places) if place.start < word.end and word.start < place.end]
            if len(above) != 1 or cells[above[0]]:
                return None
            if word.start != self.places[above[0]].start and word.end != self.places[above[0]].end:
                return None
            cells[above[0]] = word.text
        return cells

    def _as_units(self, words: list[Word]) -> list[str] | None:
        """A row of units names none for some columns. Each goes to the next column that can have it."""
        cells, waiting = [], [word.text for word in words if plain_key(word.text)]
        for name in self.names:
            column = self.vocabulary.columns.get(name)
            measured = column is not None and (bool(column.units) or isinstance(column, TimeColumn))
            fits = waiting and column and measured and column.takes(plain_key(waiting[0]))
            cells.append(waiting.pop(0) if fits else "")
        return None if waiting else cells
