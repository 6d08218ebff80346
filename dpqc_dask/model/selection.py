"""A choice of sites and times."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from typing import TYPE_CHECKING, Any

from .errors import UsageError
from .sites import site_id
from .times import iso, parse_time

if TYPE_CHECKING:
    import numpy as np

    from .volume import Sweep

SAME_ANGLE = 0.05  # degrees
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


@dataclass(frozen=True)
class SweepChoice:
    """Which of each volume's sweeps go into a stack: by number, by angle, or all."""

    numbers: tuple[int, ...] | None = None
    elevation: float | None = None
    tolerance: float = 0.2
    repeats: str = "first"

    def __post_init__(self) -> None:
        if self.repeats not in ("first", "last", "all"):
            raise UsageError(f"repeats must be 'first', 'last' or 'all', not '{self.repeats}'")
        if not (self.elevation is None or isinstance(self.elevation, Real)) or not self.tolerance >= 0:
            raise UsageError("elevation must be one angle in degrees, and tolerance cannot be negative")

    def picks(self, angles: "np.ndarray") -> "np.ndarray":
        """From fixed angles by volume and sweep, the places of each volume's chosen sweeps, padded with -1."""
        import numpy as np

        off = np.nan_to_num(abs(angles - float(self.elevation or 0)), nan=np.inf)
        nearest = np.take_along_axis(angles, off.argmin(1)[:, None], 1)
        chosen = (off <= self.tolerance + 1e-5) & (abs(angles - nearest) < SAME_ANGLE)
        if self.repeats != "all":
            counted = chosen.cumsum(1)
            chosen &= counted == (1 if self.repeats == "first" else counted[:, -1:])
        places = np.argsort(~chosen, axis=1, kind="stable")[:, : max(1, chosen.sum(1).max())]
        return np.where(np.take_along_axis(chosen, places, 1), places, -1)

    def among(self, sweeps: "Sequence[Sweep]") -> "list[Sweep]":
        """Choose among the sweeps of one volume on one grid. An RHI matches no elevation."""
        import numpy as np

        chosen = [sweep for sweep in sweeps if self.numbers is None or sweep.number in self.numbers]
        if self.elevation is None or not chosen:
            return chosen
        places = self.picks(np.array([[sweep.fixed_angle for sweep in chosen]], np.float32))[0]
        return [chosen[place] for place in places if place >= 0 and chosen[place].grid.mode != "rhi"]


def no_such_elevation(choice: SweepChoice, angles: Iterable[float]) -> UsageError:
    known = ", ".join(map(str, sorted({round(angle, 1) for angle in angles if angle == angle})))
    return UsageError(
        f"no volume has a sweep within {choice.tolerance:g} degrees of {choice.elevation:g}; "
        + (f"their elevations are {known}" if known else "they have only RHIs")
    )
