"""A run's cheap look at whether the volumes that it would call up to date are really there."""

import numpy as np

from ..files.storage import Folder
from .chunks import shard_fault
from .layout import BLOCK
from .packed_volume import EXTENT, shard_keys
from .table import Rows, read_columns

_LATEST = 2  # slots; what was written last is what a power cut or a broken copy loses


def spot_check(store: Folder, rows: Rows) -> np.ndarray:
    """Which volumes have a shard missing or of the wrong size. All are looked at only if one of a few has."""

    def are_damaged(places: np.ndarray) -> np.ndarray:
        folder, damaged = store / rows.stack.path, np.zeros(len(rows), bool)
        for block in np.unique(rows.slots[places] // BLOCK).tolist():
            columns = read_columns(store, rows.stack, EXTENT, [block])
            shards = [
                (place, key)
                for place in places[rows.slots[places] // BLOCK == block].tolist()
                for key in shard_keys(
                    {name: columns[name][rows.slots[place] % BLOCK] for name in EXTENT}, rows.slots[place]
                )
            ]
            faults = store.each(lambda shard: shard_fault(folder, shard[1], None, quick=True), shards)
            damaged[[place for (place, _), fault in zip(shards, faults, strict=True) if fault]] = True
        return damaged

    damaged = are_damaged(np.argsort(rows.slots)[-_LATEST:])
    return are_damaged(np.arange(len(rows))) if damaged.any() else damaged
