"""The per-volume columns of a stack, and which volumes they show as finished."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from ..files.storage import Folder
from ..model.errors import DamageError, warn
from ..model.selection import Selection
from ..model.text import counted
from .chunks import decode, encode
from .layout import BLOCK, COLUMNS, PRIVATE, SWEEPS, Stack, chunk_key
from .metadata import read_stacks, site_names

Columns = dict[str, np.ndarray]
_STATE = ("finished", "content_id")


def column_keys(name: str, block: int, sweeps: int) -> list[str]:
    dims = COLUMNS[name].dims
    if "sweep" not in dims:
        return [chunk_key(name, block, *[0] * (len(dims) - 1))]
    return [chunk_key(name, block, cell, *[0] * (len(dims) - 2)) for cell in range(max(1, -(-sweeps // SWEEPS)))]


def empty_chunk(name: str) -> np.ndarray:
    array = COLUMNS[name]
    return np.full(array.chunk, array.fill, array.numpy_dtype)


def growth_folder(site: str) -> str:
    return f"{PRIVATE}/growing/{site}"


def growth_mark(stack: Stack, block: int) -> str:
    """Exists from before the metadata takes in a new block until its `finished` is there, which it alone excuses."""
    return f"{growth_folder(stack.site)}/{stack.name}.{block}"


def read_block(store: Folder, stack: Stack, name: str, block: int) -> np.ndarray:
    """BLOCK rows of a column. Its sweep axis is a whole number of chunks."""
    if name in stack.lacks:
        return empty_chunk(name)
    array, chunks = COLUMNS[name], []
    for place, key in enumerate(column_keys(name, block, stack.sizes["sweep"])):
        label = f"{store}/{stack.path}/{key}"
        data = store.read(f"{stack.path}/{key}")
        if data is None and name == "finished":
            if store.size(growth_mark(stack, block)) is not None:
                return empty_chunk(name)
            data = store.read(f"{stack.path}/{key}")  # a run may have written it, and removed its mark, just now
        # A chunk for later sweeps is absent where no volume of its block has so many.
        if data is None and not (place and _most_sweeps(store, stack, block) <= place * SWEEPS):
            raise DamageError(label, "it is missing")
        chunks.append(empty_chunk(name) if data is None else decode(data, array, array.chunk, label))
    return chunks[0] if len(chunks) == 1 else np.concatenate(chunks, axis=1)


def _most_sweeps(store: Folder, stack: Stack, block: int) -> int:
    sweeps, finished = (read_block(store, stack, name, block) for name in ("n_sweeps", "finished"))
    return int(sweeps[finished].max(initial=0))


def encode_block(stack: Stack, name: str, block: int, values: np.ndarray) -> dict[str, bytes]:
    if "sweep" not in COLUMNS[name].dims:
        return {f"{stack.path}/{column_keys(name, block, 0)[0]}": encode(values)}
    keys = column_keys(name, block, values.shape[1])
    return {
        f"{stack.path}/{key}": encode(chunk) for key, chunk in zip(keys, np.split(values, len(keys), 1), strict=True)
    }


def read_columns(store: Folder, stack: Stack, names: Iterable[str], blocks: Iterable[int] | None = None) -> Columns:
    """Whole columns by slot, or some blocks of them, whether finished or not."""
    names, length = list(names), stack.sizes["time"]
    chosen = list(stack.blocks if blocks is None else blocks)

    def read(job: tuple[str, int]) -> np.ndarray:
        name, block = job
        values = read_block(store, stack, name, block)[: length - block * BLOCK]
        return values[:, : stack.sizes["sweep"]].copy() if "sweep" in COLUMNS[name].dims else values

    pieces = iter(store.each(read, [(name, block) for name in names for block in chosen]))
    return {name: np.concatenate([next(pieces) for _ in chosen] or [empty_chunk(name)[:0]]) for name in names}


def read_steadily(store: Folder, stack: Stack, names: Iterable[str], blocks: list[int] | None = None) -> Columns:
    """As `read_columns`, with `finished` false for rows that a run changed meanwhile."""
    before = read_columns(store, stack, _STATE, blocks)
    columns = read_columns(store, stack, set(names) - set(_STATE), blocks)
    finished, content_id = (read_columns(store, stack, [name], blocks)[name] for name in _STATE)
    steady = before["finished"] & finished & (before["content_id"] == content_id)
    return columns | {"finished": steady, "content_id": content_id}


@dataclass
class Rows:
    """Finished volumes of one stack, in time order."""

    stack: Stack
    slots: np.ndarray
    columns: Columns
    unfinished: int

    def __len__(self) -> int:
        return len(self.slots)

    @property
    def times(self) -> list[datetime]:
        return list(self.columns["time"].astype("M8[s]").tolist())

    def where(self, keep: np.ndarray) -> "Rows":
        return Rows(self.stack, self.slots[keep], {name: v[keep] for name, v in self.columns.items()}, self.unfinished)


def site_rows(store: Folder, site: str, names: Iterable[str] = ()) -> list[Rows]:
    """A volume that lies in several stacks counts as finished only when it is so in all."""
    stacks = []
    for stack in read_stacks(store, site):
        columns = read_steadily(store, stack, {"time", "n_stacks", "n_sweeps", *names})
        # A run may have grown the stack and replaced a volume after its metadata was read.
        slots = np.flatnonzero(columns["finished"] & (columns["n_sweeps"] <= stack.sizes["sweep"]))
        unfinished = int(np.count_nonzero(~columns["finished"] & (columns["n_sweeps"] > 0)))
        everything = Rows(stack, np.arange(stack.sizes["time"]), columns, unfinished)
        stacks.append(everything.where(slots[np.argsort(columns["time"][slots], kind="stable")]))
    spread = [rows.columns["content_id"][rows.columns["n_stacks"] > 1].tolist() for rows in stacks]
    parts = Counter(content_id for ids in spread for content_id in ids)
    for place, rows in enumerate(stacks):
        if spread[place]:
            found = np.array([parts.get(content_id, 1) for content_id in rows.columns["content_id"].tolist()])
            stacks[place] = rows.where(whole := found == rows.columns["n_stacks"])
            stacks[place].unfinished += int(np.count_nonzero(~whole))
    return stacks


def selected_rows(store: Folder, selection: Selection, names: Iterable[str] = ()) -> Iterator[Rows]:
    """The chosen volumes of every stack that has any."""
    for site in filter(selection.has_site, site_names(store)):
        for rows in site_rows(store, site, names):
            if rows.unfinished:
                warn(
                    f"left out {counted(rows.unfinished, 'volume')} of {rows.stack.path} as unfinished; "
                    "dpqc verify says why"
                )
            if selection.start or selection.end:
                times = rows.columns["time"].astype("M8[s]")
                first, last = (
                    np.datetime64(t) for t in (selection.start or datetime.min, selection.end or datetime.max)
                )
                rows = rows.where((times >= first) & (times <= last))
            if len(rows):
                yield rows
