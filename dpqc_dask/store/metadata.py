"""The store's groups: recognising a store, and finding its sites and stacks."""

import json
import re
from collections.abc import Collection
from typing import Any

from .. import __version__
from ..errors import StoreError
from ..storage import Folder
from .layout import FORMAT, FORMAT_KEY, Stack, group_metadata

NODE = "zarr.json"
_SITE = re.compile(r"[A-Z0-9_]+")


def as_json(value: Any) -> bytes:
    return json.dumps(value, separators=(",", ":"), allow_nan=False).encode()


def _root_attrs() -> dict[str, Any]:
    return {
        FORMAT_KEY: FORMAT,
        "title": "Radar volumes quality controlled with DPQC",
        "Conventions": "CF-1.8",
        "package_version": __version__,
    }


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
        version = json.loads(data or b"")["attributes"][FORMAT_KEY]
    except (ValueError, KeyError, TypeError):
        raise StoreError(f"{store} holds something that is not a dpqc store, and was left untouched") from None
    if version != FORMAT:
        raise StoreError(f"{store} has store format {version}, and this release reads {FORMAT}; upgrade dpqc-dask")
    return True


def require(store: Folder) -> Folder:
    if not exists(store):
        raise StoreError(f"{store}: there is no store here")
    return store


def create(store: Folder) -> None:
    if not exists(store):
        store.write({NODE: as_json(group_metadata(_root_attrs(), {}))})


def site_names(store: Folder) -> list[str]:
    return [name for name in store.names() if _SITE.fullmatch(name)]


def _site_nodes(store: Folder, site: str) -> dict[str, Any] | None:
    data = store.read(f"{site}/{NODE}")
    try:
        return None if data is None else dict(json.loads(data)["consolidated_metadata"]["metadata"])
    except (ValueError, KeyError, TypeError):
        raise StoreError(f"{store}/{site}/{NODE} is damaged, or was rewritten by another program") from None


def read_stacks(store: Folder, site: str) -> list[Stack]:
    """From the site's own metadata, which only the run that holds its lock writes."""
    nodes = _site_nodes(store, site) or {}
    return [Stack.from_nodes(site, name, nodes) for name in nodes if "/" not in name]


def write_stacks(store: Folder, site: str, stacks: Collection[Stack], changed: Collection[str]) -> None:
    nodes = {path: node for stack in stacks for path, node in stack.nodes().items()}
    store.write(
        {f"{site}/{path}/{NODE}": as_json(node) for path, node in nodes.items() if path.split("/")[0] in changed}
    )
    store.write({f"{site}/{NODE}": as_json(group_metadata({}, _consolidated(nodes)))})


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
        sites = site_names(store)
        nodes: dict[str, Any] = {}
        for site, members in zip(sites, store.each(lambda site: _site_nodes(store, site), sites), strict=True):
            if members is not None:
                nodes |= {site: group_metadata({})} | {f"{site}/{path}": node for path, node in members.items()}
        root = as_json(group_metadata(_root_attrs(), _consolidated(nodes)))
        if store.read(NODE) == root:
            return
        store.write({NODE: root})
