"""From files and archives to one item of work for each volume."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Literal

from ..files.storage import concurrently
from ..model.errors import StorageError, UsageError, redact, warn
from ..model.selection import Selection
from ..model.sites import site_id
from ..model.times import steps_between
from ..model.volume import Identity
from ..read.source import SIDE_FILE, Source
from ..store.raw import RawVolume
from .patterns import Pattern, UnsetVariable, list_files, matches
from .schedules import Overpasses
from .toml import Archive, Grouping

_ARCHIVE_NAME = re.compile(
    r"([A-Z]{3}[A-Z0-9])(\d{4})(\d\d)(\d\d)_(\d\d)(\d\d)(\d\d)(?:_V\d\d)?((?:\.(?:gz|bz2|Z|ar2v|\d{3}))*)"
)
_SIGMET_NAME = re.compile(r"\w{3}(\d{12})\.RAW")
_MODEL_DATA = re.compile(r"_MDM(\.\w+)*$")
_DAY = timedelta(days=1)


@dataclass(slots=True)
class Item:
    """One source, and what is known of it before it is read."""

    source: Source
    plan: int
    selection: Selection
    site: str | None = None
    time: datetime | None = None  # from an archive name, which then decides the selection
    problem: str | None = None  # why it cannot be read at all
    also: tuple["Item", ...] = ()  # the same file as other catalogs or sources list it
    own_site: str | None = None  # its catalog source's only one, for a file that names no radar
    rule: Grouping | Literal[False] | None = None  # its catalog source's; False if no files are to be grouped
    identity: Identity | None = None
    parts: tuple[Source, ...] = ()  # the other files of its volume
    lacks: tuple[str, ...] = ()  # files that its stored volume was made from, and that are gone
    raw: RawVolume | None = None  # if it lies in a raw store

    @property
    def files(self) -> tuple[Source, ...]:
        return self.source, *self.parts

    @property
    def rule_text(self) -> str:
        return self.rule.text if self.rule else "" if self.rule is None else "off"

    @property
    def name(self) -> str:
        return self.source.name


def list_archive(
    archive: Archive, base: str, selection: Selection, overpasses: Overpasses | None, options: dict[str, object]
) -> list[tuple[Source, str | None]]:
    """The files of the chosen sites and days, each with the site that it was listed for."""
    sites: list[str | None] = [*sorted(selection.sites or ())] or [None]
    try:
        pattern = Pattern(archive.url, base)
    except UnsetVariable as unset:
        what = ", ".join(filter(None, sites)) or redact(archive.url)
        warn(f"{unset}, so {what} is left out; set it to the folder of those files")
        return []
    searches = []
    for site in sites if pattern.uses("site") or len(sites) == 1 else [None]:
        if not pattern.uses("date"):
            searches.append((site, pattern.search(site)))
        else:
            days = _days(selection, overpasses, [site] if site else sites)
            searches += [(site, search) for search in dict.fromkeys(pattern.search(site, day) for day in days)]
    folders = list(dict.fromkeys((search.folder, search.depth) for _, search in searches))
    access = options | archive.storage_options
    listings = dict(zip(folders, concurrently(lambda folder: list_files(*folder, access), folders), strict=True))
    found = [
        (source, site)
        for site, search in searches
        for _, source in matches(search, listings[search.folder, search.depth])
        if not SIDE_FILE.search(source.file_name)
    ]
    if searches and not found:
        hint = "" if "*" in archive.url else " (a folder's URL ends in /)"
        warn(f"found no files at {redact(archive.url)}{hint} for the chosen days")
    return found


def _days(selection: Selection, overpasses: Overpasses | None, sites: list[str | None]) -> list[datetime]:
    if overpasses:
        named = overpasses.spans if None in sites else filter(None, sites)
        days = sorted({day for site in named for day in overpasses.days(site)})
        return [day for day in days if (selection.start or day) < day + _DAY and day <= (selection.end or day)]
    if selection.start is None or selection.end is None:
        raise UsageError("its sources are laid out by date, so it needs a start and an end: pass --start and --end")
    return steps_between(selection.start, selection.end, _DAY)


def to_items(
    files: Iterable[tuple[Source, str | None]],
    plan: int,
    selection: Selection,
    overpasses: Overpasses | None,
    radar: str | None,
) -> Iterator[Item]:
    """Open bundles, drop what is no volume, and drop what its name shows to be outside the selection."""
    listed = [Item(source, plan, selection, radar or site) for source, site in files]
    bundles = [item for item in listed if item.source.is_bundle]
    members = [member for group in concurrently(_members, bundles) for member in group]
    for item in (*(item for item in listed if not item.source.is_bundle), *members):
        name = item.source.file_name
        if _MODEL_DATA.search(name) or (item.source.member and SIDE_FILE.search(name)):
            continue
        try:
            if match := _ARCHIVE_NAME.fullmatch(name):
                item.time = datetime(*map(int, match.groups()[1:7]))  # type: ignore[arg-type]
                item.site = site = radar or site_id(match.group(1))
                if not selection.has(site, item.time) or (overpasses and not overpasses.covers(site, item.time)):
                    continue
            elif match := _SIGMET_NAME.match(name):
                # Such names may be in local time, so they only rule out other days.
                named = datetime.strptime(match.group(1), "%y%m%d%H%M%S")
                if (selection.start or named) > named + _DAY or (selection.end or named) < named - _DAY:
                    continue
        except ValueError:
            pass  # the name only looked like a time
        yield item


def _members(item: Item) -> list[Item]:
    try:
        found, problem = item.source.members()
    except StorageError as error:
        found, problem = [], f"the tar bundle cannot be read ({error})"
    return [replace(item, source=member) for member in found] + ([replace(item, problem=problem)] if problem else [])


def without_copies(items: Iterable[Item]) -> list[Item]:
    """Each name once, and each volume that archive names show to be the same once, by site and time."""
    firsts: dict[object, Item] = {}
    copies: dict[object, dict[str, Item]] = {}  # only where there are any, since a table for each item is large
    for item in items:
        key: object = (item.site, item.time) if item.time else item.name
        if (first := firsts.setdefault(key, item)) is not item:
            group = copies.setdefault(key, {first.name: first})
            if (first := group.setdefault(item.name, item)) is not item:
                first.also += (item,)
                first.site = first.site if first.site == item.site else None
    for key, group in copies.items():
        firsts[key], *others = sorted(group.values(), key=_preference)
        if others:
            firsts[key].source = replace(firsts[key].source, copies=tuple(other.source for other in others))
    unique = list(firsts.values())
    del firsts
    for order in (lambda item: item.name, lambda item: item.time or datetime.min, lambda item: item.site or ""):
        unique.sort(key=order)  # one key after another, which needs no tuple for each item
    return unique


def _preference(item: Item) -> tuple[bool, bool, str]:
    return bool(re.search(r"\.(Z|\d{3})$", item.name)), item.source.member is not None, item.name
