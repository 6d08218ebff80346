"""Finding soundings, and the one nearest to a volume."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple

from ..files.storage import Options, concurrently, read_text
from ..model.errors import UsageError, redact, warn
from ..model.selection import Selection
from ..model.sites import site_id
from ..model.text import blaming
from ..model.times import iso, time_in_name
from ..read.source import Source
from .patterns import Pattern, captured, files_at, list_files, matches
from .soundings import Sounding, parse_soundings
from .winds import Wind

_MARGIN = timedelta(days=31)  # around the run's own days; far more than any sensible max_age_hours


class Melting(NamedTuple):
    time: datetime | None
    level: float
    name: str
    wind: Wind = Wind()


@dataclass
class MeltingLevels:
    """Melting levels by site, in time order. Those under the key None serve every site."""

    by_site: dict[str | None, list[Melting]] = field(default_factory=dict)

    def warn_of_lacking_winds(self) -> None:
        """Warn of soundings whose winds cannot be used. Only a run that dealiases calls this."""
        if bad := [level for levels in self.by_site.values() for level in levels if level.wind.problem]:
            warn(f"dealiasing cannot use the winds of {len(bad)} soundings; in {bad[0].name}, {bad[0].wind.problem}")

    def nearest(self, site: str, time: datetime, max_age_hours: float) -> Melting | None:
        """The melting level nearest in time. In a tie, the site's own sounding wins, and then the earlier one."""
        candidates = []
        for key in (site, None):
            levels = self.by_site.get(key, [])
            place = bisect_left(levels, time, key=lambda level: level.time or time)
            candidates += levels[max(place - 1, 0) : place + 1]
        ages = [abs(((level.time or time) - time).total_seconds()) for level in candidates]
        return candidates[ages.index(min(ages))] if ages and min(ages) <= max_age_hours * 3600 else None


def load_melting_levels(where: str, base: str, selection: Selection, options: Options = None) -> MeltingLevels:
    """Read soundings from a file, a folder, or a pattern with fields for site and time."""
    files = _find(where, base, selection, options)
    if not files:
        raise UsageError(f"{redact(where)}: found no soundings")
    found = [entry for entries in concurrently(_read, files) for entry in entries]
    if found and all(sounding.is_blank for _, sounding in found):  # as in the survey of a dry or frozen month
        warn(f"{redact(where)} gives no melting level for any day")
        return MeltingLevels()
    found = [(name, sounding) for name, sounding in found if not sounding.is_blank]
    usable = [(name, sounding) for name, sounding in found if not math.isnan(sounding.melting_level)]
    if not usable:
        raise UsageError(f"{redact(where)}: no sounding has temperatures up to its melting level")
    if short := [name for name, sounding in found if math.isnan(sounding.melting_level)]:
        warn(f"{len(short)} soundings end below their melting level and are not used, the first in {short[0]}")

    groups: dict[str | None, list[tuple[str, Sounding]]] = {}
    for name, sounding in usable:
        groups.setdefault(sounding.site, []).append((name, sounding))
    return MeltingLevels({site: _in_time_order(group) for site, group in groups.items()})


def _find(
    where: str, base: str, selection: Selection, options: Options
) -> list[tuple[Source, str | None, datetime | None]]:
    if not base and "{" not in where and "$" not in where:
        return [(source, None, None) for source in files_at(where, options)]
    pattern = Pattern(where, base)
    if all(kind == "literal" for kind, _ in pattern.pieces):
        return [(source, None, None) for source in files_at("".join(text for _, text in pattern.pieces), options)]
    search = pattern.search()
    near = Selection(
        selection.sites, selection.start and selection.start - _MARGIN, selection.end and selection.end + _MARGIN
    )
    found = [
        (source, *captured(match))
        for match, source in matches(search, list_files(search.folder, search.depth, options))
    ]
    named = [(source, site and site_id(site), time) for source, site, time in found]
    return [
        entry
        for entry in named
        if (not entry[1] or near.has_site(entry[1])) and (not entry[2] or near.has_time(entry[2]))
    ]


def _read(file: tuple[Source, str | None, datetime | None]) -> list[tuple[str, Sounding]]:
    source, site, time = file
    text = read_text(source.url, source.options)
    with blaming(source.name):
        soundings = parse_soundings(text)
    time = time or time_in_name(source.file_name)
    return [(source.file_name, replace(s, time=s.time or time, site=s.site or site)) for s in soundings]


def _in_time_order(group: list[tuple[str, Sounding]]) -> list[Melting]:
    by_time: dict[datetime | None, Melting] = {}
    for name, sounding in group:
        time, level = sounding.time, sounding.melting_level
        if time is None and len(group) > 1:
            raise UsageError(f"{name} has no time and is not the only sounding; put YYYYMMDDhh in its name")
        first = by_time.setdefault(time, Melting(time, level, f"{name} {iso(time)}" if time else name, sounding.wind))
        if abs(first.level - level) > 1:
            raise UsageError(
                f"{name} and {first.name} give different melting levels for one time; "
                "use a pattern with {site} if they are meant for different radars"
            )
    if len(stations := sorted({sounding.station for _, sounding in group} - {""})) > 1:
        warn(f"soundings of several stations ({', '.join(stations[:5])}) serve the same radars, by time alone")
    return sorted(by_time.values(), key=lambda level: level.time or datetime.min)
