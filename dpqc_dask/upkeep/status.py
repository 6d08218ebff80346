"""What a store holds."""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from ..files.storage import Folder, Options, PathLike
from ..model.flags import BIT
from ..model.times import iso
from ..settings import Settings
from ..store.layout import FORMAT
from ..store.metadata import is_raw, require, site_names
from ..store.notes import read_notes
from ..store.packed_volume import further_steps, skipped_sweeps
from ..store.table import Rows, site_rows

_SHOWN = (
    "partial",
    "skipped_tests",
    "settings",
    "package_version",
    "melting_level",
    "corrections",
    "unused_fields",
    "further_steps",
    "edited",
)


def store_status(store: PathLike, *, storage_options: Options = None) -> dict[str, Any]:
    """Describe what a store holds, as `dpqc status --json` does.

    Parameters
    ----------
    store : path or URL
        A store, cleaned or raw.
    storage_options : dict, optional
        As for `reprocess`.

    Returns
    -------
    dict
        Plain values that JSON can hold. `volumes` is a count, `sites` describes each radar's volumes, and `failed`
        lists the files that could not be processed.

    Examples
    --------
    >>> from dpqc_dask import store_status
    >>> status = store_status("dpqc-demo/demo.zarr")
    >>> status["volumes"], list(status["sites"]), status["failed"]
    (9, ['SIMA', 'SIMB'], [])
    """
    folder = require(Folder(store, storage_options))
    sites, versions, settings = {}, set[str](), set[str]()
    for site in site_names(folder):
        stacks = site_rows(folder, site, _SHOWN)
        if stacks:
            sites[site] = _site_status(stacks)
        versions.update(*(rows.columns["package_version"] for rows in stacks))
        settings.update(*(rows.columns["settings"] for rows in stacks))
    notes = read_notes(folder).values()
    return {
        "store": str(folder),
        "format": FORMAT,
        "raw": bool(is_raw(folder)),
        "package_versions": sorted(versions),
        "volumes": sum(site["volumes"] for site in sites.values()),
        "distinct_settings": len(settings),
        "sites": sites,
        "failed": [
            {"source": note.source, "cause": note.cause, "site": note.site, "time": note.time}
            for note in notes
            if note.duplicate_of is None
        ],
        "duplicates": sum(note.duplicate_of is not None for note in notes),
    }


@lru_cache(1024)
def _auto_weights(text: str) -> list[str]:
    settings = Settings.recorded(text)
    return [str(settings.auto.weights)] if settings.runs("auto") else []


def _site_status(stacks: list[Rows]) -> dict[str, Any]:
    def count(test: Any) -> int:
        """Count volumes, each once however many stacks it lies in."""
        return len(np.unique(np.concatenate([rows.columns["content_id"][test(rows.columns)] for rows in stacks])))

    def tally(name: str, split: Callable[[str], list[str]]) -> dict[str, int]:
        texts = {
            key: text
            for rows in stacks
            for key, text in zip(rows.columns["content_id"], rows.columns[name], strict=True)
        }
        return dict(Counter(entry for text in texts.values() for entry in split(text)).most_common())

    times = [time for rows in stacks for time in rows.times]
    skipped = {name: count(lambda c, bit=bit: (c["skipped_tests"] & bit).any(1)) for name, bit in BIT.items()}
    return {
        "volumes": count(lambda columns: slice(None)),
        "first": iso(min(times)) if times else None,
        "last": iso(max(times)) if times else None,
        "partial": count(lambda columns: columns["partial"]),
        "with_sounding": count(lambda columns: np.isfinite(columns["melting_level"])),
        "unfinished": sum(rows.unfinished for rows in stacks),
        "skipped_tests": {name: volumes for name, volumes in skipped.items() if volumes}
        | tally("further_steps", lambda text: list(skipped_sweeps(further_steps(text)))),
        "corrections": tally("corrections", str.splitlines),
        "auto_weights": tally("settings", _auto_weights),
        "edits": tally("edited", str.splitlines),
        "unused_fields": tally("unused_fields", str.split),
        "stacks": {
            rows.stack.name: rows.stack.sizes | {"time": len(rows), "arrays": rows.stack.array_names} for rows in stacks
        },
    }
