"""`stats`: what each test removed, from the per-volume tables alone."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.storage import Folder, Options, PathLike
from ..model.selection import Selection, Sites
from ..settings import Settings
from ..store.layout import BLOCK, TABLES
from ..store.metadata import require
from ..store.packed import further_steps
from ..store.table import Columns, Rows, read_steadily, selected_rows
from ..store.volumes import nothing_selected
from .tables import Totals, chosen_groups, skip_counts

if TYPE_CHECKING:
    import pandas as pd


def stats(
    store: PathLike,
    by: str | Iterable[str] | None = None,
    *,
    sites: Sites = None,
    start: Any = None,
    end: Any = None,
    storage_options: Options = None,
) -> "pd.DataFrame":
    """A row for each group and test, in the order of the tests, then `kept`.

    `by` takes any of site, year, month, day, hour and elevation. docs/statistics.md defines the columns.
    """
    folder, totals = require(Folder(store, storage_options)), Totals(chosen_groups(by))
    texts: set[str] = set()
    for rows in selected_rows(folder, Selection.of(sites, start, end)):
        for block in table_blocks(folder, rows, ("settings",)):
            add_block(totals, rows, block)
            texts.update(block["settings"])
    if not totals.sums:
        raise nothing_selected(folder)
    return totals.frame(optional_rows(map(Settings.recorded, texts)))


def optional_rows(used: Iterable[Settings]) -> set[str]:
    return {"restored" if step.name == "protect" else step.name for settings in used for step in settings.active_steps}


def table_blocks(store: Folder, rows: Rows, names: Iterable[str] = ()) -> Iterator[Columns]:
    """The tables of those volumes, a chunk at a time, so that memory does not grow with the store."""
    wanted = {*TABLES, "time", "n_sweeps", "fixed_angle", "skipped_tests", "further_steps", *names}
    for block in np.unique(rows.slots // BLOCK).tolist():
        inside = rows.slots // BLOCK == block
        columns, places = read_steadily(store, rows.stack, wanted, [block]), rows.slots[inside] % BLOCK
        unchanged = columns["finished"][places] & (columns["content_id"][places] == rows.columns["content_id"][inside])
        if unchanged.any():
            yield {name: values[places[unchanged]] for name, values in columns.items()}


def add_block(totals: Totals, rows: Rows, block: Columns) -> None:
    _add(totals, rows, block, block["gate_counts"], skip_counts(block["skipped_tests"]), block["rain"])
    steps = [further_steps(text) for text in block["further_steps"]]
    for name in dict.fromkeys(name for done in steps for name in done if "gates" in done[name]):
        counts, rain = np.zeros_like(block["gate_counts"][:, :, :1]), np.zeros((len(steps), 1))
        skipped = np.zeros(counts.shape[:3], int)
        for place, done in enumerate(own.get(name, {}) for own in steps):
            if "gates" in done:  # it judges only kept gates, so all that fail it fail it first and alone
                counts[place, : len(done["gates"]), 0] = np.transpose([*[done["gates"]] * 3, done["heavy"]])
                rain[place], skipped[place, done["skipped"]] = done["rain"], 1
        _add(totals.of_further(name), rows, block, counts, skipped, rain)


def _add(totals: Totals, rows: Rows, block: Columns, counts: np.ndarray, skipped: np.ndarray, rain: np.ndarray) -> None:
    times, angles = block["time"], block["fixed_angle"]
    if "elevation" in totals.by and rows.stack.grid.mode != "rhi":
        volumes, sweeps = np.nonzero(np.arange(angles.shape[1]) < block["n_sweeps"][:, None])
        rain = np.where((sweeps == block["rain_sweep"][volumes])[:, None], rain[volumes], 0)
        counts, skipped, angles = (values[volumes, sweeps] for values in (counts, skipped, angles))
        times = times[volumes]
    else:
        counts, skipped, angles = counts.sum(1, np.int64), skipped.sum(1), np.full(len(times), np.nan)
    totals.add(rows.stack.site, times, angles, np.concatenate([counts, rain[..., None], skipped[..., None]], axis=-1))
