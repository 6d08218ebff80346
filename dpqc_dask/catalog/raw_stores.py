"""A raw store as an input: an item for each of its volumes."""

import re
import uuid
from collections import Counter
from dataclasses import replace

from ..files.retries import OutageError
from ..files.storage import Folder, Options
from ..model.errors import DpqcError, UsageError, warn
from ..model.selection import Selection
from ..model.text import counted
from ..model.times import iso
from ..read import REVISIONS
from ..read.source import Source
from ..store.metadata import NODE, is_raw, require
from ..store.raw import RawVolume
from ..store.table import selected_rows
from ..store.volumes import stored_volumes
from .listing import Item
from .patterns import Pattern, UnsetVariable
from .schedules import Overpasses
from .toml import Archive

_NAME = re.compile(r"(.+)#[A-Z0-9_]+/(?:ppi|sector|rhi|vertical)_\w+/\d{4}-[-\dT:Z]+")
_COLUMNS = ("source_format", "reader_revision", "stored_bytes")


def is_store(name: str, options: Options) -> bool:
    try:
        return (
            not {"*", "?"} & set(name) and not name.startswith("http") and Folder(name, options).read(NODE) is not None
        )
    except OutageError:
        raise
    except DpqcError:  # a file, or an archive that is only open anonymously
        return False


def store_named_by(archive: Archive, base: str, options: Options) -> Folder | None:
    try:
        pieces = Pattern(archive.url, base).pieces
    except (UnsetVariable, UsageError):
        return None  # the listing says what is wrong
    url, access = "".join(text for _, text in pieces), dict(options or {}) | archive.storage_options
    return Folder(url, access) if all(kind == "literal" for kind, _ in pieces) and is_store(url, access) else None


def raw_items(store: Folder, plan: int, selection: Selection, overpasses: Overpasses | None) -> list[Item]:
    if is_raw(require(store)) is False:
        raise UsageError(
            f"{store} has been quality controlled, so it cannot be an input; dpqc ingest makes a raw store"
        )
    found, outdated = list(selected_rows(store, selection, _COLUMNS)), 0
    sizes, revisions = Counter[int](), dict[int, int]()  # by content ID
    for rows in found:
        for content_id, kind, revision, size in zip(
            *(rows.columns[name].tolist() for name in ("content_id", *_COLUMNS)), strict=True
        ):
            sizes[content_id] += size
            revisions[content_id] = revision
            outdated += revision < REVISIONS.get(kind, 0)
    if outdated:
        warn(f"{store} has {counted(outdated, 'volume')} read before a correction of the reader; run dpqc ingest again")
    items, listing = [], uuid.uuid4().hex
    for stored in stored_volumes(found):
        if overpasses is None or overpasses.covers(stored.site, stored.time):
            member = f"{min(stack.path for stack, _ in stored.places)}/{iso(stored.time)}"
            version = f"{stored.content_id % (1 << 64):x}-{revisions[stored.content_id]}"
            source = Source(store.url, sizes[stored.content_id], version, store.options, member)
            raw = RawVolume(store, stored, listing)
            items.append(Item(source, plan, selection, stored.site, stored.time, rule=False, raw=raw))
    return items


def raw_store_in(name: str) -> str | None:
    """The raw store that a recorded source lies in, if it does."""
    return match.group(1) if (match := _NAME.fullmatch(name)) else None


class RawSources:
    """Finds the volumes that a run's store names as lying in raw stores."""

    def __init__(self, options: Options) -> None:
        self.options, self.stores = options, dict[str, dict[str, Item]]()

    def found(self, item: Item) -> Item:
        if (url := raw_store_in(item.name)) is None:
            return item
        if url not in self.stores:
            self.stores[url] = {one.name: one for one in raw_items(Folder(url, self.options), 0, Selection(), None)}
        there = self.stores[url].get(item.name)
        return replace(there, plan=item.plan) if there else replace(item, problem="its raw store no longer has it")
