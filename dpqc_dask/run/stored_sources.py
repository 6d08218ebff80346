"""The stored volumes by the names of their files, in arrays: a Python object for each of millions fills the driver."""

import json
from collections.abc import Iterator
from datetime import datetime, timedelta
from hashlib import blake2b
from typing import Any, NamedTuple

import numpy as np

from ..model.volume import Identity
from ..read import REVISIONS
from ..store.table import Rows

COLUMNS = (
    "source", "source_version", "source_files", "source_format", "reader_revision", "settings_id", "partial",
    "content_id", "dr_level", "dr_gates", "qc_rh", "n_rh_gates", "edited",
)  # fmt: skip
_EPOCH = datetime(1970, 1, 1)
_RECORD = np.dtype([
    ("site", "u4"), ("time", "i8"), ("content_id", "i8"), ("settings_id", "u4"), ("partial", "?"), ("outdated", "?"),
    ("dr_level", "f4"), ("dr_gates", "i4"), ("qc_rh", "f4"), ("n_rh_gates", "i4"), ("edited", "?"), ("check", "u8"),
    ("version_from", "i8"), ("version_to", "i8"),
])  # fmt: skip


class Stored(NamedTuple):
    site: str
    time: datetime
    content_id: int
    versions: dict[str, str]  # of its files, by name
    settings_id: str
    partial: bool
    outdated_reader: bool
    rule: str
    identity: Identity | None
    light_dr: tuple[float, int]  # its level and gates
    edited: bool
    rain_rh: tuple[float, int]


def _digest(name: str) -> bytes:
    """It stands for the name. With 128 bits, no two names share one."""
    return blake2b(name.encode(errors="surrogatepass"), digest_size=16).digest()


class StoredSources:
    """A volume that lies in several stacks is there once for each."""

    def __init__(self) -> None:
        self.by_key: dict[str, list[Stored]] = {}  # those whose files say which volume they are parts of
        self._grouped: dict[str, list[Stored]] = {}  # by name, those that have a record of their files
        self._texts: dict[str, int] = {}  # sites and IDs of settings
        self._text_list: list[str] = []
        self._versions = bytearray()
        self._last: tuple[str | None, list[Stored]] = None, []
        self._added: list[tuple[np.ndarray, np.ndarray]] = []
        self._keys, self._records = np.empty(0, "u8"), np.empty(0, _RECORD)

    def add(self, rows: Rows) -> None:
        """They must have the COLUMNS. Call `finish` after the last."""
        columns, records = rows.columns, np.zeros(len(rows), _RECORD)
        for name in ("time", "content_id", "partial", "dr_level", "dr_gates", "qc_rh", "n_rh_gates"):
            records[name] = columns[name]
        records["site"], records["edited"] = self._number(rows.stack.site), columns["edited"] != ""
        records["settings_id"] = list(map(self._number, columns["settings_id"]))
        records["outdated"] = columns["reader_revision"] < [REVISIONS.get(kind, 0) for kind in columns["source_format"]]
        plain = columns["source_files"] == ""
        for place in np.flatnonzero(~plain).tolist():
            own = {columns["source"][place]: columns["source_version"][place]}
            self._add_grouped(self._stored(records[place].item(), own), json.loads(columns["source_files"][place]))
        records, versions = records[plain], [text.encode() for text in columns["source_version"][plain]]
        lengths = np.array(list(map(len, versions)), np.int64)
        records["version_to"] = len(self._versions) + lengths.cumsum()
        records["version_from"] = records["version_to"] - lengths
        self._versions += b"".join(versions)
        digests = np.frombuffer(b"".join(map(_digest, columns["source"][plain])), "<u8").reshape(-1, 2)
        records["check"] = digests[:, 1]
        self._added.append((digests[:, 0].copy(), records))

    def _add_grouped(self, stored: Stored, record: dict[str, Any]) -> None:
        key, ids = record.get("identity") or (None, ())
        identity = Identity(key, tuple(map(tuple, ids))) if key else None
        versions = record.get("files") or stored.versions
        stored = stored._replace(versions=versions, rule=record.get("rule", ""), identity=identity)
        for name in versions:
            self._grouped.setdefault(name, []).append(stored)
        if key:
            self.by_key.setdefault(key, []).append(stored)

    def finish(self) -> None:
        if self._added:
            keys, records = (np.concatenate(arrays) for arrays in zip(*self._added, strict=True))
            self._added, order = [], np.argsort(keys, kind="stable")
            self._keys, self._records = keys[order], records[order]

    def _number(self, text: str) -> int:
        if text not in self._texts:
            self._texts[text] = len(self._text_list)
            self._text_list.append(text)
        return self._texts[text]

    def _stored(self, record: Any, versions: dict[str, str]) -> Stored:
        site, seconds, content_id, settings_id, partial, outdated, level, gates, rh, rh_gates, edited, *_ = record
        return Stored(
            self._text_list[site], _EPOCH + timedelta(seconds=seconds), content_id, versions,
            self._text_list[settings_id], partial, outdated, "", None, (level, gates), edited, (rh, rh_gates),
        )  # fmt: skip

    def of(self, name: str) -> list[Stored]:
        """The volumes that were made from that file."""
        if name == self._last[0]:  # callers ask several questions of one file
            return self._last[1]
        found, digest = list(self._grouped.get(name, ())), _digest(name)
        key, check = (int.from_bytes(half, "little") for half in (digest[:8], digest[8:]))
        place = int(self._keys.searchsorted(np.uint64(key)))
        while place < len(self._keys) and self._keys.item(place) == key:
            *_, own_check, start, stop = record = self._records.item(place)
            if own_check == check:
                found.append(self._stored(record, {name: self._versions[start:stop].decode()}))
            place += 1
        self._last = name, found
        return found

    def starting_at(self, starts: set[tuple[str, datetime]]) -> Iterator[Stored]:
        """The volumes with those sites and times, without the names of their files."""
        yield from (one for own in self._grouped.values() for one in own if (one.site, one.time) in starts)
        seconds = np.array([time for _, time in starts], "M8[s]").astype(np.int64)
        near = (self._stored(record, {}) for record in self._records[np.isin(self._records["time"], seconds)].tolist())
        yield from (one for one in near if (one.site, one.time) in starts)
