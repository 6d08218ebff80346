"""The sites and times of volumes that were read only to be found outside the selection, so that no rerun reads them."""

import gzip
import hashlib
import json
import uuid
import zlib
from collections.abc import Iterator
from datetime import datetime
from typing import NamedTuple

from ..catalog.inputs import plan_for
from ..catalog.listing import Item
from ..catalog.plan import Plan
from ..files.storage import Folder
from ..model.volume import Identity
from ..read import REVISIONS
from ..read.source import Source
from ..store.layout import PRIVATE
from .tasks import Outside

_MOST_OBJECTS = 32  # beyond which they are merged


class _Sighting(NamedTuple):
    files: list[str]  # their fingerprints, in order
    site: str
    time: datetime
    identity: Identity | None


class Sightings:
    """One holds only for the very files, settings of reading and readers that it was made with."""

    def __init__(self, store: Folder, plans: list[Plan]) -> None:
        self._folder, self._plans = store / f"{PRIVATE}/outside", plans
        self._readings: dict[tuple[int, str | None], str] = {}
        self._by_file: dict[str, list[_Sighting]] = {}
        self._unsaved: list[str] = []

    def _fingerprint(self, item: Item, source: Source) -> str:
        if (reading := self._readings.get(key := (item.plan, item.site))) is None:
            settings = self._plans[item.plan].for_reading(item.site)
            reading = self._readings[key] = settings.model_dump_json(include={"fields", "radar", "reading"})
        versions = [(copy.name, copy.version) for copy in (source, *source.copies)]
        text = json.dumps([versions, reading, item.own_site, item.rule_text, REVISIONS])
        return hashlib.blake2b(text.encode(), digest_size=16).hexdigest()

    def _fingerprints(self, item: Item) -> list[str]:
        return sorted(self._fingerprint(item, source) for source in item.files)

    def add(self, item: Item, outside: Outside) -> None:
        # Without a size and a version a change would not show, and a copy that failed may be readable next time.
        if all(source.size and source.version and not source.copies for source in item.files):
            self._unsaved.append(json.dumps([self._fingerprints(item), outside.site, str(outside.time), item.identity]))

    def save(self) -> None:
        if self._unsaved:
            self._write(self._unsaved)
            self._unsaved = []

    def _write(self, lines: list[str]) -> None:
        """Under a new name, so that runs on different sites can share the folder. gzip adds a checksum."""
        self._folder.write({f"{uuid.uuid4().hex}.gz": gzip.compress("\n".join(lines).encode(), 1)}, durable=True)

    def _lines(self) -> list[str]:
        def read(name: str) -> list[str]:
            try:
                return gzip.decompress(self._folder.read(name) or b"").decode().splitlines()
            except (OSError, EOFError, zlib.error):  # its files are read again
                return []

        names = [name for name in self._folder.names() if name.endswith(".gz")]
        lines = list(dict.fromkeys(line for own in self._folder.each(read, names) for line in own))
        if len(names) > _MOST_OBJECTS:
            self._write(lines)
            self._folder.delete(names)
        return lines

    def recall(self, due: list[Item]) -> None:
        """Also tells files which volume they are part of, which spares a look into them."""
        unnamed = [item for item in due if item.time is None and not item.raw]
        lines = self._lines() if unnamed else []
        listed = {self._fingerprint(item, item.source): item for item in unnamed} if lines else {}
        for files, site, time, named in map(json.loads, lines):
            if all(file in listed for file in files):
                identity = named and Identity(named[0], tuple(map(tuple, named[1])))
                sighting = _Sighting(files, site, datetime.fromisoformat(time), identity)
                for file in files:
                    self._by_file.setdefault(file, []).append(sighting)
                    listed[file].identity = identity

    def _of(self, item: Item) -> Iterator[_Sighting]:
        return iter(self._by_file.get(self._fingerprint(item, item.source), ()) if self._by_file else ())

    def rule_out(self, item: Item) -> bool:
        """Whether a volume of just these files is known to lie outside the selection."""
        return any(
            sighting.files == self._fingerprints(item) and not plan_for(item, self._plans, sighting.site, sighting.time)
            for sighting in self._of(item)
        )
