"""`stats`: what each test removed, from a store's tables or a slice's flags."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..files.storage import Folder, Options
from ..model.echo_counts import TELLING, echo_counts, without_reflectivity
from ..model.errors import DpqcError, UsageError, warn
from ..model.fields import REFLECTIVITIES
from ..model.flags import KEPT_ROW
from ..model.options import picked, takes
from ..model.selection import Selection, Sites
from ..settings import Settings
from ..store.layout import BLOCK, Stack
from ..store.metadata import require_judged
from ..store.packed_volume import Part, further_steps
from ..store.table import Columns, Rows, read_steadily, selected_rows
from ..store.volumes import nothing_selected
from ..workers.batches import Failure, Job
from ..workers.clusters import Compute
from ..workers.places import Places
from .tables import Totals, chosen_groups, skip_counts

if TYPE_CHECKING:
    import pandas as pd

_COUNTED = ("gate_counts", "rain", "rain_sweep", "time", "n_sweeps", "fixed_angle", "further_steps", *TELLING)


@takes(Compute)
def stats(
    store: Any, by: str | Iterable[str] | None = None, *, sites: Sites = None, start: Any = None, end: Any = None,
    storage_options: Options = None, **options: Any,
) -> "pd.DataFrame":  # fmt: skip
    """Count what each test removed, as `dpqc stats` does.

    Parameters
    ----------
    store : path, URL, xarray.Dataset or xarray.DataTree
        A store, whose stored counts are read, or any slice of stacks, whose gates are counted.
    by : str or list of str, optional
        Group by any of "site", "year", "month", "day", "hour" and "elevation".
    sites, start, end, storage_options, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    pandas.DataFrame
        For each group, a row for each test and then the row `kept`. `gates` counts the gates that the test was the
        first to remove. `echo_share`, `heavy_echo_share` and `rain_share` are from 0 to 1.

    Examples
    --------
    >>> from dpqc_dask import stats
    >>> table = stats("dpqc-demo/demo.zarr", by="site").set_index(["site", "test"])
    >>> round(float(table.loc["SIMA", "echo_share"].sum()), 3)  # each gate is either kept, or counted for one test
    1.0
    """
    totals = Totals(chosen_groups(by))
    if not isinstance(store, str | os.PathLike):
        return _of_slices(store, totals, Selection.of(sites, start, end), picked(Compute, options))
    folder = require_judged(Folder(store, storage_options))
    texts: set[str] = set()
    for rows in selected_rows(folder, Selection.of(sites, start, end)):
        for block in table_blocks(folder, rows):
            add_block(totals, rows.stack, block)
            texts.update(block["settings"])
    if not totals.sums:
        raise nothing_selected(folder)
    return totals.frame(optional_rows(map(Settings.recorded, texts)))


@dataclass
class _Counting(Job):
    slices: Any

    def places(self, items: Any) -> Places:
        return Places(self.slices.samples())

    def process(self, item: Any, fetched: Any) -> list[Part]:
        from ..run.encoding import pack_judged

        computed = self.slices.computed(item)
        columns = {"settings": computed.volume.attrs["settings"] or "{}", "settings_id": ""}
        parts = pack_judged(computed.volume, computed.origins, columns, with_gates=False).parts
        # Without the record of skipped tests, kept gates with no CZ tell a sweep without reflectivity.
        if all("skipped_tests" not in slab.data and "CZ" in slab.data for slab in self.slices.slabs):
            for part in parts:
                for sweep, counts in zip(computed.volume.by_grid()[part.grid], part.row["gate_counts"], strict=True):
                    held = [sweep.values(name) for name in REFLECTIVITIES if name in sweep.fields]
                    if counts[KEPT_ROW, 0] and all(np.isnan(values).all() for values in held):
                        counts[1:] = 0
        return parts


def _of_slices(data: Any, totals: Totals, selection: Selection, compute: Compute) -> "pd.DataFrame":
    from ..stacks.slices import Slices
    from ..workers.dispatch import map_items

    slices, texts = Slices.of(data), set[str]()
    if not all("qc_flags" in slab.data for slab in slices.slabs):
        raise UsageError("statistics count qc_flags, so the slice must have had QC and keep that field")
    if not all({"skipped_tests", "CZ"} & slab.data.keys() for slab in slices.slabs):
        warn("the slice has neither CZ nor skipped_tests, so gates of any sweep without reflectivity count as echo")
    slices.keep_fields([name for name in REFLECTIVITIES if any(name in slab.data for slab in slices.slabs)])
    volumes = slices.volumes(selection)
    with slices.compute(compute, len(volumes)).start(len(volumes)) as workers:
        for volume, parts in map_items(workers, _Counting(slices), volumes, compute.timeout, None):
            if isinstance(parts, Failure):
                raise DpqcError(f"{volume.name}: {parts.cause}")
            for part in parts:
                block = {name: np.array([part.row[name]]) for name in _COUNTED}
                add_block(totals, Stack(volume.site, "", part.grid), block | {"gate_counts": echo_counts(block)})
                texts.add(part.row["settings"])
    frame = totals.frame(optional_rows(map(Settings.recorded, texts)))
    if not all({"DZ", "ZT"} & slab.data.keys() for slab in slices.slabs):  # nothing tells what was removed
        frame[[name for name in frame if "rain" in name or "heavy" in name]] = np.nan
    return frame


def optional_rows(used: Iterable[Settings]) -> set[str]:
    return {"restored" if step.name == "protect" else step.name for settings in used for step in settings.active_steps}


def table_blocks(store: Folder, rows: Rows, names: Iterable[str] = ()) -> Iterator[Columns]:
    """The tables of those volumes, a chunk at a time, so that memory does not grow with the store.

    Their `gate_counts` are those of echo.
    """
    wanted = {*_COUNTED, *names}
    for block in np.unique(rows.slots // BLOCK).tolist():
        inside = rows.slots // BLOCK == block
        columns, places = read_steadily(store, rows.stack, wanted, [block]), rows.slots[inside] % BLOCK
        unchanged = columns["finished"][places] & (columns["content_id"][places] == rows.columns["content_id"][inside])
        if unchanged.any():
            chosen = {name: values[places[unchanged]] for name, values in columns.items()}
            yield chosen | {"gate_counts": echo_counts(chosen)}


def add_block(totals: Totals, stack: Stack, block: Columns) -> None:
    _add(totals, stack, block, block["gate_counts"], skip_counts(block["skipped_tests"]), block["rain"])
    steps = [further_steps(text) for text in block["further_steps"]]
    for name in dict.fromkeys(name for done in steps for name in done if "gates" in done[name]):
        counts, rain = np.zeros_like(block["gate_counts"][:, :, :1]), np.zeros((len(steps), 1))
        skipped = np.zeros(counts.shape[:3], int)
        for place, done in enumerate(own.get(name, {}) for own in steps):
            if "gates" in done:  # it judges only kept gates, so all that fail it fail it first and alone
                counts[place, : len(done["gates"]), 0] = np.transpose([*[done["gates"]] * 3, done["heavy"]])
                rain[place], skipped[place, done["skipped"]] = done["rain"], 1
        counts[without_reflectivity(block)] = 0
        _add(totals.of_further(name), stack, block, counts, skipped, rain)


def _add(
    totals: Totals, stack: Stack, block: Columns, counts: np.ndarray, skipped: np.ndarray, rain: np.ndarray
) -> None:
    times, angles = block["time"], block["fixed_angle"]
    if "elevation" in totals.by and stack.grid.mode != "rhi":
        volumes, sweeps = np.nonzero(np.arange(angles.shape[1]) < block["n_sweeps"][:, None])
        rain = np.where((sweeps == block["rain_sweep"][volumes])[:, None], rain[volumes], 0)
        counts, skipped, angles = (values[volumes, sweeps] for values in (counts, skipped, angles))
        times = times[volumes]
    else:
        counts, skipped, angles = counts.sum(1, np.int64), skipped.sum(1), np.full(len(times), np.nan)
    totals.add(stack.site, times, angles, np.concatenate([counts, rain[..., None], skipped[..., None]], axis=-1))
