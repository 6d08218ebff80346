"""What is kept of a volume while a run replaces it, so that it can be restored without its source."""

import json
import uuid
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..files.storage import Folder
from .layout import COLUMNS, PRIVATE
from .packed_volume import Row, shard_keys


def undo_folder(site: str) -> str:
    return f"{PRIVATE}/undo/{site}"


def damaged_folder(site: str) -> str:
    """Where a repair keeps the damaged chunks of tables, until their volumes are redone."""
    return f"{PRIVATE}/damaged/{site}"


def new_record_name() -> str:
    """Never used twice, so that a backup which exists is always of the result that its record describes."""
    return uuid.uuid4().hex


@dataclass
class Undo:
    """How to restore one volume. Volumes that are hidden together share a record, which saves requests."""

    site: str
    record: str
    places: list[tuple[str, int, Row]]  # the stack's name, the slot and the row of each part

    @property
    def row(self) -> Row:
        return self.places[0][2]

    @property
    def stem(self) -> str:
        return f"{undo_folder(self.site)}/{self.record}"

    @property
    def key(self) -> str:
        return f"{self.stem}.json"

    def backups(self) -> dict[str, str]:
        """Where each of the volume's shards is kept during the replacement."""
        return {
            f"{self.site}/{stack}/{key}": f"{self.stem}.{stack}.{key.replace('/', '.')}"
            for stack, slot, row in self.places
            for key in shard_keys(row, slot)
        }


def encoded_records(undos: Iterable[Undo]) -> dict[str, bytes]:
    records: dict[str, list[object]] = {}
    for undo in undos:
        records.setdefault(undo.key, []).append(undo.places)
    return {
        key: json.dumps({"volumes": volumes}, default=lambda value: value.tolist(), separators=(",", ":")).encode()
        for key, volumes in records.items()
    }


def read_undos(store: Folder, site: str) -> list[Undo]:
    """A record that cannot be read is left out; `verify` names its volumes, which are then unfinished."""
    folder, undos = store / undo_folder(site), []
    names = [name for name in folder.names() if name.endswith(".json")]
    for name, data in zip(names, folder.each(folder.read, names), strict=True):
        try:
            record = json.loads(data or b"")
            volumes = record["volumes"] if isinstance(record, dict) else [record]  # earlier releases kept one in each
            own = [
                Undo(
                    site,
                    name.removesuffix(".json"),
                    [(str(stack), int(slot), _typed(row)) for stack, slot, row in places],
                )
                for places in volumes
            ]
            for undo in own:
                _ = undo.row, undo.backups()
        except (ValueError, TypeError, KeyError, IndexError, OverflowError):
            continue
        undos += own
    return undos


def _typed(row: Row) -> Row:
    return {
        name: np.array(row[name], array.numpy_dtype) if len(array.dims) > 1 else row.get(name, array.fill)
        for name, array in COLUMNS.items()
        if name != "finished"
    }
