"""Rebuilding what can be derived, and marking the rest to be redone. No shard is deleted here."""

from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..model.errors import StoreError
from ..store.chunks import shard_id
from ..store.fence import Fence
from ..store.layout import BLOCK, BULK, COLUMNS, NO_TIME, SWEEPS, Stack, chunk_key
from ..store.metadata import write_stacks
from ..store.stack_writer import range_object
from ..store.table import column_keys, empty_chunk, encode_block
from ..store.tile_reader import read_sweep
from ..store.undo import damaged_folder
from .inspection import DERIVABLE, SiteState

Place = tuple[str, int]  # a stack's name and a slot
_MENDED = ("finished", "damage", "content_id", "time", "stored_bytes")


def recover_ids(fence: Fence, site: SiteState) -> None:
    """Fill in, from the shards, what they repeat of the tables."""
    for state in site.stacks:
        folder = fence.store / state.stack.path
        for slot in state.used():
            lost, first = state.lost_at(slot), chunk_key("ray_time", slot, 0, 0)
            if "content_id" in lost:
                ids = Counter(shard_id(folder, key) for key in state.shards(slot) or [first])
                state.columns["content_id"][slot] = ids.most_common(1)[0][0] or 0
            if "stored_bytes" in lost:
                state.columns["stored_bytes"][slot] = sum(folder.size(key) or 0 for key in state.shards(slot) or ())
            if "time" in lost:
                with suppress(StoreError, ValueError):
                    content_id, rays = int(state.columns["content_id"][slot]), BULK["ray_time"].shard[1:]
                    times = np.array([read_sweep(folder, "ray_time", slot, content_id, n, rays) for n in range(SWEEPS)])
                    state.columns["time"][slot] = times[times != NO_TIME].min() // 1000
    starts: dict[int, int] = {}  # a volume in several stacks starts with the earliest of its parts
    parts = [(state, slot) for state in site.stacks for slot in state.used() if state.columns["time"][slot] != NO_TIME]
    for state, slot in parts:
        key, time = state.columns["content_id"][slot], state.columns["time"][slot]
        starts[key] = min(time, starts.get(key, time))
    for state, slot in parts:
        if "time" in state.lost_at(slot):
            state.columns["time"][slot] = starts[state.columns["content_id"][slot]]


def mend(fence: Fence, site: SiteState, causes: Mapping[Place, str | None]) -> None:
    """`causes` has each volume's part: None where it is whole and to be finished, and else what is wrong."""
    store = fence.store
    hidden, tables, shown, kept = (dict[str, bytes]() for _ in range(4))
    for state in site.stacks:
        stack, columns = state.stack, state.columns
        was_finished = columns["finished"].copy()
        for (name, slot), cause in causes.items():
            if name == stack.name:
                columns["finished"][slot], columns["damage"][slot] = cause is None, cause or ""
        for block in stack.blocks:
            lost, span = state.lost.get(block, set()), slice(block * BLOCK, (block + 1) * BLOCK)
            for name in lost - DERIVABLE:
                for key in column_keys(name, block, stack.sizes["sweep"]):
                    if data := store.read(f"{stack.path}/{key}"):
                        kept[f"{damaged_folder(site.site)}/{stack.name}.{key.replace('/', '.')}"] = data
            for name in lost | stack.lacks | set(_MENDED):
                values = _blank(name, stack)
                if name in _MENDED:
                    values[: len(columns[name][span])] = columns[name][span]
                objects = encode_block(stack, name, block, values)
                target = shown if name == "finished" else tables
                target |= {key: data for key, data in objects.items() if store.read(key) != data}
            # What is marked must be hidden before its row changes, and what is whole may show only afterwards.
            still = empty_chunk("finished")
            still[: len(was_finished[span])] = was_finished[span] & columns["finished"][span]
            if (was_finished[span] & ~columns["finished"][span]).any():
                hidden |= encode_block(stack, "finished", block, still)
        tables |= {key: data for key, data in range_object(stack).items() if store.read(key) != data}
    marks = {key: data for key, data in tables.items() if "/damage/" in key}
    stacks = [replace(state.stack, lacks=frozenset()) for state in site.stacks]
    for objects in (kept, marks):
        fence.write(objects)
    fence.write({key: data for key, data in tables.items() if key not in marks and key.split("/")[2] in _lacking(site)})
    if stacks:
        write_stacks(fence, stacks, [stack.name for stack in stacks])
    for objects in (hidden, {key: data for key, data in tables.items() if key not in marks}, shown):
        fence.write(objects)


def _lacking(site: SiteState) -> set[str]:
    return {name for state in site.stacks for name in state.stack.lacks}


def _blank(name: str, stack: Stack) -> np.ndarray:
    chunk = empty_chunk(name)
    return np.concatenate([chunk] * -(-stack.sizes["sweep"] // SWEEPS), 1) if "sweep" in COLUMNS[name].dims else chunk
