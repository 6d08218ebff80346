"""What is kept of a volume while a run replaces it, so that it can be restored without its source."""

import json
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


@dataclass
class Undo:
    site: str
    places: list[tuple[str, int, Row]]  # the stack's name, the slot and the row of each part

    @property
    def row(self) -> Row:
        return self.places[0][2]

    @property
    def stem(self) -> str:
        return f"{undo_folder(self.site)}/{self.row['time']}_{self.row['content_id'] % 2**64:016x}"

    @property
    def key(self) -> str:
        return f"{self.stem}.json"

    def backups(self) -> dict[str, str]:
        """For each of its shards, where that is kept meanwhile."""
        return {
            f"{self.site}/{stack}/{key}": f"{self.stem}.{stack}.{key.replace('/', '.')}"
            for stack, slot, row in self.places
            for key in shard_keys(row, slot)
        }

    def encoded(self) -> bytes:
        return json.dumps(self.places, default=lambda value: value.tolist(), separators=(",", ":")).encode()


def read_undos(store: Folder, site: str) -> list[Undo]:
    """A record that cannot be read is left out; `verify` names its volume, which is then unfinished."""
    folder, undos = store / undo_folder(site), []
    for data in folder.each(folder.read, [name for name in folder.names() if name.endswith(".json")]):
        try:
            places = [(str(stack), int(slot), _typed(row)) for stack, slot, row in json.loads(data or b"")]
            Undo(site, places).backups()
        except (ValueError, TypeError, KeyError, IndexError, OverflowError):
            continue
        undos.append(Undo(site, places))
    return undos


def _typed(row: Row) -> Row:
    return {
        name: np.array(row[name], array.numpy_dtype) if len(array.dims) > 1 else row.get(name, array.fill)
        for name, array in COLUMNS.items()
        if name != "finished"
    }
