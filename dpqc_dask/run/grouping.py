"""Finding the files that make one volume: by a catalog's rule, a service's naming, or their headers."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any

from ..catalog.listing import Item
from ..catalog.plan import Plan
from ..files import spool
from ..files.storage import is_remote
from ..model.errors import ReadError
from ..model.volume import Identity
from ..read.decode import decode, parse
from ..read.services import identity_by_name
from ..read.sweep_files import are_of_two_volumes
from ..read.wrapping import may_be_a_part
from ..workers.batches import Failure, Job
from ..workers.clusters import Workers
from ..workers.dispatch import map_items

# Formats that say nothing of their other parts, told by name to spare a look into each file.
_WHOLE = re.compile(r"\.RAW\w*|\.uf|\.ar2v|_V\d\d", re.IGNORECASE)
_ENDING = re.compile(r"(\.(gz|bz2|Z))+$")
_FIRST_BYTES = 4096


def assembled(
    items: Sequence[Item], plans: list[Plan], workers: Workers | None = None, timeout: float = 300.0
) -> list[Item]:
    """An item for each volume. Headers are read on the workers, where a file that crashes its library fails alone."""
    unsure = []
    for item in items:
        if not (item.problem or item.identity or item.rule is False):
            item.identity = _by_name(item)
            if item.identity is None and _needs_a_look(item):
                unsure.append(item)
    for item, found in map_items(workers or Workers(), _Identifying(plans), unsure, timeout, None):
        if isinstance(found, Failure):
            item.problem = found.cause
        else:
            item.identity = found
    groups: dict[object, list[list[Item]]] = {}
    for item in items:
        rivals = groups.setdefault(item.identity.key if item.identity else id(item), [])
        group = next((group for group in rivals if _agree(item, group)), None)
        if group is None:
            rivals.append(group := [])
        group.append(item)
    return [as_one(group) for rivals in groups.values() for group in rivals]


@contextmanager
def fetching_once(items: Sequence[Item]) -> Iterator[None]:
    """Within this, the remote files that `assembled` has to read are kept on a disk, as far as there is room."""
    remote = (item for item in items if is_remote(item.source.url) and not (item.raw or item.rule is False))
    if not (unsure := [item for item in remote if _needs_a_look(item) and not _by_name(item)]):
        yield
        return
    with spool.spool_folder() as (folder, room):
        for number, item in enumerate(unsure):
            if item.source.size and item.source.size <= room:
                room -= item.source.size
                item.source = replace(item.source, spooled_at=os.path.join(folder, str(number)))
        yield


def _agree(item: Item, group: Iterable[Item]) -> bool:
    return not any(
        item.identity and other.identity and are_of_two_volumes(item.identity, other.identity) for other in group
    )


def as_one(group: list[Item]) -> Item:
    if len(group) == 1:
        return group[0]
    first = min(group, key=lambda item: item.name)
    sources = sorted((source for item in group for source in item.files), key=lambda source: source.name)
    ids = sorted({pair for item in group if item.identity for pair in item.identity.ids})
    identity = first.identity and Identity(first.identity.key, tuple(ids))
    return replace(first, parts=tuple(source for source in sources if source is not first.source), identity=identity)


def _by_name(item: Item) -> Identity | None:
    rule = item.rule
    if rule and rule.name:
        match = re.search(rule.name, item.source.file_name)
        if match:
            return Identity(f"rule {item.own_site or ''} {rule.name} {match.groups() or match.group()}")
    return None if rule and rule.minutes else identity_by_name(item.name)


def _needs_a_look(item: Item) -> bool:
    if item.rule and item.rule.minutes:
        return True
    last = _WHOLE.search(name := _ENDING.sub("", item.source.file_name))
    return item.time is None and not (last and last.end() == len(name))


@dataclass
class _Identifying(Job):
    plans: list[Plan]
    is_preparation = True

    def is_remote(self, item: Item) -> bool:
        return is_remote(item.source.url)

    def fetch(self, item: Item) -> bytes | None:
        try:
            if (
                item.source.member
                or (item.rule and item.rule.minutes)
                or may_be_a_part(item.source.read(0, _FIRST_BYTES))
            ):
                data = item.source.read()
                if item.source.spooled_at:
                    spool.keep(item.source.spooled_at, data)
                return data
        except ReadError:
            pass  # it fails with its cause when its turn comes
        return None

    def process(self, item: Item, fetched: Any) -> Identity | None:
        settings, rule = self.plans[item.plan].for_reading(item.site), item.rule
        try:
            if fetched and rule and rule.minutes:
                volume = decode({item.name: fetched}, settings, item.own_site, with_gates=False)
                if rule.tasks and volume.scan_name.upper() not in map(str.upper, rule.tasks):
                    return None
                since = volume.time - datetime(1970, 1, 1) - timedelta(minutes=rule.offset_minutes)
                slot = since // timedelta(minutes=rule.minutes)
                return Identity(f"rule {volume.site} {rule.text} {slot} {volume.sweeps[0].grid.mode == 'rhi'}")
            if fetched and may_be_a_part(fetched[:_FIRST_BYTES]):
                return parse(fetched, item.name, settings, with_gates=False).identity
        except ReadError:
            pass
        return None
