"""A look at a store's metadata and tables that goes on past damage, for `verify` and its repair."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

import numpy as np

from ..files.storage import Folder
from ..model.errors import DamageError
from ..model.times import iso
from ..store.chunks import decode
from ..store.fence import claims
from ..store.layout import BLOCK, COLUMNS, NO_TIME, RANGE_CHUNK, Array, Stack
from ..store.metadata import NODE, finished_slots, members_of, parsed, site_node
from ..store.packed_volume import EXTENT, Row, shard_keys
from ..store.stack_writer import range_object
from ..store.table import Columns, empty_chunk, read_block

_KEPT = (
    "time",
    "finished",
    "content_id",
    "n_stacks",
    "n_sweeps",
    "stored_arrays",
    "stored_bytes",
    "damage",
    "further_arrays",
)
_LONGEST = ("n_rays", "n_gates")
DERIVABLE = {"finished", "content_id", "stored_bytes", "damage"}  # columns that the shards can stand in for
_NEEDED_FOR_SHARDS = set(EXTENT)


@dataclass(frozen=True)
class Problem:
    what: str  # a volume, as its site and time, or an object's key
    cause: str
    site: str | None = None
    time: datetime | None = None  # of a volume


@dataclass
class StackState:
    stack: Stack
    columns: Columns = field(default_factory=dict)
    lost: dict[int, set[str]] = field(default_factory=dict)  # by block, the columns that cannot be read

    def lost_at(self, slot: int) -> set[str]:
        return self.lost.get(slot // BLOCK, set())

    def time(self, slot: int) -> datetime | None:
        seconds = self.columns["time"][slot]
        return None if seconds == NO_TIME else seconds.astype("M8[s]").item()

    def problem(self, slot: int, cause: str) -> Problem:
        time, stack = self.time(slot), self.stack
        return Problem(f"{stack.site} {iso(time)}" if time else f"{stack.path} slot {slot}", cause, stack.site, time)

    def used(self) -> list[int]:
        """The slots that any column shows a volume in."""
        c = self.columns
        return list(
            np.flatnonzero(c["finished"] | (c["n_sweeps"] > 0) | (c["time"] != NO_TIME) | (c["damage"] != "")).tolist()
        )

    def shards(self, slot: int) -> list[str] | None:
        """None if the tables no longer tell."""
        if self.lost_at(slot) & _NEEDED_FOR_SHARDS:
            return None
        row: Row = {name: self.columns[name][slot : slot + 1] for name in _LONGEST}
        return list(shard_keys(row | {name: self.columns[name][slot] for name in EXTENT if name not in row}, slot))


@dataclass
class SiteState:
    site: str
    claimed: bool  # by a run that is under way, or was cut short
    stacks: list[StackState] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)  # stacks of which no metadata is left


def fault_of(data: bytes | None) -> str:
    return "it is missing" if data is None else "it is damaged" if data else "it is empty"


def inspect_site(store: Folder, site: str, in_root: dict[str, Any], claimed: bool | None = None) -> SiteState:
    """`in_root` is the root's copy of the site's metadata."""
    state = SiteState(site, bool(claims(store, site).names()) if claimed is None else claimed)
    data = store.read(f"{site}/{NODE}")
    in_site = members_of(parsed(data))
    folders = [name for name in (store / site).names() if name != NODE and not name.startswith(".")]
    listed = [name for name in (*in_site, *(() if in_site or parsed(data) else in_root)) if "/" not in name]
    for name in dict.fromkeys([*folders, *listed]):
        if name not in folders and not _as_stack(site, name, in_site) and not _as_stack(site, name, in_root):
            continue
        if name in folders and name not in listed and next(finished_slots(store / f"{site}/{name}"), None) is None:
            continue  # what a run left before its first commit
        _inspect_stack(store, state, name, in_site, in_root)
    stacks = [own.stack for own in state.stacks]
    if (stacks or data is not None) and parsed(data) != site_node(stacks):
        cause = fault_of(data) if parsed(data) is None else "it is damaged or out of date"
        state.problems.append(Problem(f"{site}/{NODE}", cause, site))
    elif in_root != members_of(site_node(stacks)) and not state.claimed:
        state.problems.append(Problem(NODE, f"its copy of the metadata of {site} is damaged or out of date", site))
    return state


def _as_stack(site: str, name: str, nodes: dict[str, Any]) -> Stack | None:
    try:
        stack = Stack.from_nodes(site, name, nodes)
        stack.nodes()
    except (KeyError, TypeError, ValueError, AttributeError):
        return None
    sound = all(isinstance(size, int) and 0 <= size < 2**31 for size in stack.sizes.values())
    return stack if sound and list(stack.sizes) == ["time", "sweep", "ray", "range"] else None


def _inspect_stack(
    store: Folder, state: SiteState, name: str, in_site: dict[str, Any], in_root: dict[str, Any]
) -> None:
    site = state.site
    paths = [
        name,
        *(f"{name}/{array}" for array in (store / f"{site}/{name}").names() if array != NODE and array[0] != "."),
    ]
    own = dict(zip(paths, store.each(lambda path: store.read(f"{site}/{path}/{NODE}"), paths), strict=True))
    loose = {path: parsed(data) for path, data in own.items() if data is not None}
    # JSON has no checksum, but there are three copies of it, and each repeats the sizes in every array.
    copies = [(stack, nodes) for nodes in (in_site, loose, in_root) if (stack := _as_stack(site, name, nodes))]
    if not copies:
        state.unknown.append(name)
        state.problems.append(
            Problem(f"{site}/{name}", "all three copies of its metadata are missing or damaged", site)
        )
        return
    coherent = [stack for stack, nodes in copies if not _differing(stack, nodes)]
    stack = (coherent or [stack for stack, _ in copies])[0]
    if not state.claimed:  # with a claim, the others may be ahead of the site's copy or behind it
        stack = max(
            coherent or [stack], key=lambda one: (one.sizes["time"], one.arrays, len(one.further), -len(one.lacks))
        )
    elif coherent and max(finished_slots(store / stack.path), default=-1) >= stack.sizes["time"]:
        stack = max(coherent, key=lambda one: one.sizes["time"])
    for path in _differing(stack, loose):
        if not (state.claimed and isinstance(loose.get(path), dict)):
            state.problems.append(Problem(f"{site}/{path}/{NODE}", fault_of(own.get(path)), site))
    (key,) = range_object(stack)
    if not _holds_range(data := store.read(key), stack):
        state.problems.append(Problem(key, fault_of(data), site))
    state.stacks.append(_read_tables(store, stack, state.problems))


def _differing(stack: Stack, nodes: dict[str, Any]) -> list[str]:
    def plain(node: Any) -> Any:
        return (
            {key: value for key, value in node.items() if key != "consolidated_metadata"}
            if isinstance(node, dict)
            else node
        )

    return [path for path, node in stack.nodes().items() if plain(nodes.get(path)) != node]


def _holds_range(data: bytes | None, stack: Stack) -> bool:
    try:
        values = decode(data or b"", Array(("range",), "float32", 0), (RANGE_CHUNK,), "")
    except DamageError:
        return False
    return bool(np.array_equal(values, stack.grid.ranges(RANGE_CHUNK)))


def _read_tables(store: Folder, stack: Stack, problems: list[Problem]) -> StackState:
    state, pieces = StackState(stack), {name: [] for name in (*_KEPT, *_LONGEST)}  # type: ignore[var-annotated]

    def read(job: tuple[str, int]) -> np.ndarray | DamageError:
        try:
            return read_block(store, stack, *job)
        except DamageError as error:
            return error

    for block in stack.blocks:
        for name, values in zip(COLUMNS, store.each(read, [(name, block) for name in COLUMNS]), strict=True):
            if isinstance(values, DamageError):
                state.lost.setdefault(block, set()).add(name)
                problems.append(Problem(values.key.removeprefix(f"{store}/"), values.cause, stack.site))
                values = empty_chunk(name)
            if name in pieces:
                pieces[name].append(values.max(1) if name in _LONGEST else values)
    state.columns = {name: np.concatenate(own or [np.array([])])[: stack.sizes["time"]] for name, own in pieces.items()}
    return state
