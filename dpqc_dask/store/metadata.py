"""The store's groups: recognising a store, and finding its sites and stacks."""

import json
import re
from collections.abc import Collection, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from ..files.storage import Folder
from ..model.errors import DamageError, StoreError
from ..model.version import package_version
from .chunks import decode
from .fence import Fence
from .layout import BLOCK, COLUMNS, FORMAT, FORMAT_KEY, PRIVATE, Stack, chunk_key, group_metadata

NODE = "zarr.json"
_SITE = re.compile(r"[A-Z0-9_]+")
# xr.open_zarr shows the root as an empty Dataset, so its attributes point the way. `verify` compares this text.
_HOW_TO_OPEN = (
    "The data are in the groups SITE/STACK. With dpqc-dask installed, use xr.open_datatree(store, engine='dpqc', "
    "chunks={}) or dpqc_dask.open_store(store). Without it, use xr.open_datatree(store, engine='zarr', chunks={}), "
    "keep the times where `finished` is true, and sort by time."
)


def as_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _root_attrs() -> dict[str, Any]:
    return {
        FORMAT_KEY: FORMAT,
        "title": "Radar volumes quality controlled with DPQC",
        "how_to_open": _HOW_TO_OPEN,
        "Conventions": "CF-1.8",
        "package_version": package_version(),
    }


class _Outline(NamedTuple):
    attrs: Any
    sites: tuple[str, ...]


@lru_cache(1)
def _outline(root: bytes | None) -> _Outline:
    """A run looks at the root many times, and with many sites it has megabytes."""
    node = parsed(root)
    return _Outline(
        node.get("attributes") if isinstance(node, dict) else None, tuple(filter(_SITE.fullmatch, members_of(node)))
    )


def exists(store: Folder) -> bool:
    """True for one of our stores, False where nothing is yet. Anything else is refused."""
    data = store.read(NODE)
    if data is None:
        # Another run may be creating the store at this very moment.
        others = [name for name in store.names() if not name.startswith(f".{NODE}.")] if not store.is_file() else ["."]
        if not others:
            return False
        data = store.read(NODE)
    try:
        version = _outline(data).attrs[FORMAT_KEY]
    except (KeyError, TypeError):
        if is_ours(store):
            raise DamageError(f"{store}/{NODE}", "it is missing" if data is None else "it is damaged") from None
        raise StoreError(f"{store} holds something that is not a dpqc store, and was left untouched") from None
    if version != FORMAT:
        raise StoreError(f"{store} has store format {version}, and this release reads {FORMAT}; upgrade dpqc-dask")
    return True


def is_ours(store: Folder) -> bool:
    """Recognise a store that has lost its root metadata, by other files that only we write."""
    names = [] if store.is_file() else store.names()
    sites = [name for name in names if _SITE.fullmatch(name)][:8]
    return PRIVATE in names or any(
        b'/stored_arrays"' in (store.read(f"{site}/{NODE}") or b"") for site in sites if not (store / site).is_file()
    )


def require(store: Folder) -> Folder:
    if not exists(store):
        raise StoreError(f"{store}: there is no store here")
    return store


def create(store: Folder) -> None:
    if not exists(store):
        store.write({NODE: _root({})}, durable=True)


def _root(nodes: dict[str, Any]) -> bytes:
    return as_json(group_metadata(_root_attrs(), _consolidated(nodes)))


def _sites_in_root(store: Folder) -> tuple[str, ...]:
    return _outline(store.read(NODE)).sites


def site_names(store: Folder) -> list[str]:
    """The store's sites, including those that only the root still lists, so that their loss shows."""
    return sorted({*filter(_SITE.fullmatch, store.names()), *_sites_in_root(store)})


def finished_slots(stack: Folder) -> Iterator[int]:
    """By the chunks of `finished` alone, whatever the metadata say. A damaged chunk may have held any."""
    for name in (stack / "finished").names():
        if number := re.fullmatch(r"c\.(\d+)", name):
            yield from finished_in(stack, int(number.group(1)))


def finished_in(stack: Folder, block: int) -> list[int]:
    data = stack.read(chunk_key("finished", block))
    try:
        marks = [] if data is None else decode(data, COLUMNS["finished"], (BLOCK,), "").tolist()
    except DamageError:
        marks = [True]
    return [block * BLOCK + place for place, mark in enumerate(marks) if mark]


@lru_cache(1)
def _members(site: bytes) -> Any:
    """A run reads the same bytes several times in a row. The nodes are shared, so nothing may change them."""
    return json.loads(site)["consolidated_metadata"]["metadata"]


def _site_nodes(store: Folder, site: str) -> dict[str, Any] | None:
    data = store.read(f"{site}/{NODE}")
    try:
        return None if data is None else dict(_members(data))
    except (ValueError, KeyError, TypeError):
        raise DamageError(f"{store}/{site}/{NODE}", "it is damaged, or was rewritten by another program") from None


def read_stacks(store: Folder, site: str) -> list[Stack]:
    """From the site's own metadata, which only the run that holds its lock writes.

    Volumes are finished only after it covers them. So any that it does not cover show it to be lost or stale.
    """
    folders = [name for name in (store / site).names() if name != NODE and not name.startswith(".")]
    nodes = _site_nodes(store, site)
    while True:
        try:
            stacks = [Stack.from_nodes(site, name, nodes) for name in nodes if "/" not in name] if nodes else []
        except (KeyError, TypeError, ValueError):
            raise DamageError(f"{store}/{site}/{NODE}") from None
        lengths = {stack.name: stack.sizes["time"] for stack in stacks}
        beyond = (
            slot >= lengths.get(name, 0)
            for name in folders
            for slot in (
                finished_in(store / f"{site}/{name}", lengths[name] // BLOCK)
                if name in lengths
                else finished_slots(store / f"{site}/{name}")
            )
        )
        if not (any(beyond) or (nodes is None and site in _sites_in_root(store))):
            return stacks
        before, nodes = nodes, _site_nodes(store, site)  # a run may have committed meanwhile
        if nodes == before:
            raise DamageError(f"{store}/{site}/{NODE}", "it is missing" if nodes is None else "it is out of date")


def site_node(stacks: Collection[Stack]) -> dict[str, Any]:
    return group_metadata({}, _consolidated({path: node for stack in stacks for path, node in stack.nodes().items()}))


def write_stacks(fence: Fence, stacks: Collection[Stack], changed: Collection[str], *, new: bool = False) -> None:
    nodes = {path: node for stack in stacks if stack.name in changed for path, node in stack.nodes().items()}
    objects = {f"{fence.site}/{path}/{NODE}": as_json(node) for path, node in nodes.items()}
    fence.write(objects, new=new)
    fence.write({f"{fence.site}/{NODE}": as_json(site_node(stacks))})


def _consolidated(nodes: dict[str, Any]) -> dict[str, Any]:
    """zarr-python expects nested groups to carry an empty list of members."""
    return {
        path: group_metadata(node["attributes"], {}) if node["node_type"] == "group" else node
        for path, node in sorted(nodes.items(), key=lambda item: (item[0].count("/"), item[0]))
    }


def consolidate(store: Folder) -> None:
    """Bring the root's copy of all metadata up to date, for plain xarray.

    Runs on other sites may do the same at any time. Each looks again after it has written, so the
    last to write leaves it right, without a lock.
    """
    for _ in range(20):
        sites, before = site_names(store), store.read(NODE)
        nodes: dict[str, Any] = {}
        for site, own in zip(sites, store.each(lambda site: _sound_nodes(store, site), sites), strict=True):
            # Where a site's own metadata is lost, this copy is evidence of that, and the way to mend it.
            members = members_of(parsed(before), f"{site}/") if own is None else own
            if members:
                nodes |= {site: group_metadata({})} | {f"{site}/{path}": node for path, node in members.items()}
        if before == (root := _root(nodes)):
            return
        store.write({NODE: root}, durable=True)


def _sound_nodes(store: Folder, site: str) -> dict[str, Any] | None:
    try:
        return _site_nodes(store, site)
    except DamageError:
        return None


def parsed(data: bytes | None) -> Any:
    try:
        return json.loads(data or b"")
    except (ValueError, RecursionError):
        return None


def members_of(node: Any, below: str = "") -> dict[str, Any]:
    """The members in consolidated metadata, even if those are damaged."""
    try:
        nodes = node["consolidated_metadata"]["metadata"]
        return {path.removeprefix(below): member for path, member in nodes.items() if path.startswith(below)}
    except (KeyError, TypeError, AttributeError):
        return {}


def is_sound_root(store: Folder) -> bool:
    """Apart from the sites within it, and the version of the package that wrote it. Early stores lack `how_to_open`."""
    root = parsed(store.read(NODE))
    members = members_of(root)
    sites = {path: group_metadata({}, {}) for path in members if _SITE.fullmatch(path)}
    if any(path.partition("/")[0] not in sites for path in members):
        return False
    attrs = _root_attrs() | {"package_version": root["attributes"].get("package_version")}
    if "how_to_open" not in root["attributes"]:
        del attrs["how_to_open"]
    return bool(root == group_metadata(attrs, members | sites))


def is_raw(store: Folder) -> bool | None:
    """Whether its volumes have had no QC; None while it has none."""
    return next((stack.is_raw for site in site_names(store) for stack in _stacks_if_sound(store, site)), None)


def _stacks_if_sound(store: Folder, site: str) -> list[Stack]:
    nodes = _sound_nodes(store, site) or {}
    try:
        return [Stack.from_nodes(site, name, nodes) for name in nodes if "/" not in name]
    except (KeyError, TypeError, ValueError):
        return []


def require_judged(store: Folder) -> Folder:
    if is_raw(require(store)):
        raise StoreError(f"{store} is a raw store, which has had no QC; give it to dpqc run or dpqc whatif")
    return store
