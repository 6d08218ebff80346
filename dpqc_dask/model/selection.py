"""A choice of sites and times."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from .errors import UsageError
from .sites import site_id
from .times import iso, parse_time

Sites = str | Iterable[str] | None


@dataclass(frozen=True)
class Selection:
    sites: frozenset[str] | None = None
    start: datetime | None = None
    end: datetime | None = None

    @classmethod
    def of(cls, sites: Sites = None, start: Any = None, end: Any = None) -> "Selection":
        listed = [sites] if isinstance(sites, str) else list(sites or ())
        names = [part for name in listed for part in name.split(",") if part.strip().lower() != "radar"]
        chosen = cls(
            frozenset(map(site_id, names)) or None,
            None if start is None else parse_time(start),
            None if end is None else parse_time(end, end=True),
        )
        if chosen.start and chosen.end and chosen.start > chosen.end:
            raise UsageError(f"start {iso(chosen.start)} is after end {iso(chosen.end)}")
        return chosen

    def has_site(self, site: str) -> bool:
        return self.sites is None or site in self.sites

    def has_time(self, time: datetime) -> bool:
        return (self.start is None or time >= self.start) and (self.end is None or time <= self.end)

    def has(self, site: str, time: datetime) -> bool:
        return self.has_site(site) and self.has_time(time)


def chosen_sweeps(sweeps: int | str | Iterable[int] | None) -> tuple[int, ...] | None:
    """Sweep numbers from a number, a list, or text such as 0,2-4."""
    if sweeps is None:
        return None
    parts = sweeps.split(",") if isinstance(sweeps, str) else sweeps
    numbers: set[int] = set()
    for part in parts if isinstance(parts, Iterable) else [parts]:
        first, _, last = (piece.strip() for piece in str(part).partition("-"))
        last = last or first
        if not (first.isdecimal() and last.isdecimal() and int(first) <= int(last) < 10_000):
            raise UsageError(f"sweeps are counted from 0 and written like 0,2-4, not '{part}'")
        numbers.update(range(int(first), int(last) + 1))
    return tuple(sorted(numbers))
