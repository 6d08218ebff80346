"""`open_campaign`: raw volumes as lazy stacks."""

import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from operator import gt
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from ..catalog.inputs import Inputs, Request, gather, plan_for
from ..catalog.listing import Item
from ..catalog.plan import Effective, Plan
from ..files.storage import PathLike, concurrently_if_slow
from ..model.errors import DpqcError, ReadError, UsageError, cause_of, warn
from ..model.fields import field_names
from ..model.options import picked, takes
from ..model.selection import Selection, SweepChoice, chosen_sweeps, no_such_elevation
from ..model.volume import VOLUME_NUMBERS, Grid, Sweep, Volume
from ..read.plausible import checked
from ..run.encoding import software_columns
from ..run.grouping import assembled
from ..run.preview import outline_of
from ..run.tasks import ReadingJob, as_set, files_record, source_columns
from ..settings import Settings
from ..settings.model import remember
from ..store.contents import Contents, rank
from ..store.layout import COLUMNS, RAY_COORDS, Stack, stack_name
from ..store.packed_volume import Row, describe
from .checksums import extent_of
from .form import CHECKSUM, stack_dataset
from .graphs import Held, Pieces, VolumePiece

# The columns that an outline settles. The others wait for the gates.
_FROM_OUTLINE = ("time", "source_format", "scan_name", *(name for name in VOLUME_NUMBERS if name != "phase_period"))
_FROM_GATES = (
    "n_sweeps", "partial", "phase_period", "sweep_number",
    "fixed_angle", "n_rays", "n_gates", "is_repeat", "recorded_fields", "nyquist_velocity", "scan_rate", "prt",
    "pulse_width", "corrections", "unused_fields", "source", "source_version", CHECKSUM,
)  # fmt: skip


@dataclass
class _Decoding:
    """The one task that decodes a file, for all its fields and stacks."""

    item: Item
    effective: Effective
    choice: SweepChoice
    errors: str
    labels: Row  # as the stack has them
    room: dict[Grid, tuple[int, ...]]  # the sweeps, rays and gates of each of its stacks

    def _volume(self) -> Volume:
        item = Item(
            self.item.source, 0, Selection(), own_site=self.item.own_site, parts=self.item.parts, raw=self.item.raw
        )
        job = ReadingJob([Plan(self.effective.settings.model_dump(), plugins=self.effective.settings.plugins)])
        loaded = job.load(item, job.fetch(item))
        if loaded is None or not loaded.volume.by_grid().keys() <= self.room.keys():
            raise ReadError("it holds other scans than its header announced")
        loaded.volume.attrs = self.labels | source_columns(self.item, loaded)
        return loaded.volume

    def __call__(self) -> VolumePiece:
        try:
            piece = VolumePiece(volume := self._volume())
        except DpqcError as error:
            if self.errors == "raise":
                raise ReadError(f"{self.item.name}: {cause_of(error)}") from None
            warn(f"{self.item.name} reads as padding: {cause_of(error)}")
            return VolumePiece()
        for grid, sweeps in volume.by_grid().items():
            for place, sweep in enumerate(self.choice.among(sweeps) if self.room[grid] else ()):
                if any(map(gt, (place + 1, sweep.rays, sweep.gates), self.room[grid])):
                    raise ReadError(f"{self.item.name}: it is larger than its header announced; use reprocess for it")
                piece.sweeps[grid, place] = Held(sweep, extent_of(volume, sweep))
        return piece


@dataclass
class _Entry:
    """What one volume adds to one stack."""

    key: str
    row: Row
    sizes: tuple[int, int, int]
    contents: Contents


@takes(Request)
def open_campaign(
    inputs: Inputs,
    settings: Settings | PathLike | None = None,
    *,
    sweeps: int | str | Iterable[int] | None = None,
    elevation: float | None = None,
    tolerance: float = 0.2,
    repeats: str = "first",
    errors: str = "raise",
    **options: Any,
) -> xr.DataTree:
    """Open many radar files as lazy stacks, without QC. Only their headers are read now.

    Each volume carries its settings and melting level, which `apply_qc` then uses. A file whose header cannot be read
    is left out with a warning.

    Parameters
    ----------
    inputs, settings
        As for `reprocess`.
    sweeps : int, list of int or str, optional
        Only these sweeps, counted from 0, such as ``[0, 1]`` or ``"0,2-4"``.
    elevation, tolerance, repeats
        As for `open_store`.
    errors : {"raise", "skip"}
        What happens if a file turns out to be broken when its gates are decoded. With "skip" they are missing.
    overrides, sites, start, end, soundings, calibration, overpasses, overpass_minutes
        As for `reprocess`.
    source_options, plugins, clutter_map
        As for `reprocess`.

    Returns
    -------
    xarray.DataTree
        A stack under each SITE/STACK, with the dimensions and names that a store has.

    Examples
    --------
    >>> from dpqc_dask import apply_qc, open_campaign
    >>> raw = open_campaign("dpqc-demo/catalog.toml", sites="SIMB", sweeps=0)
    >>> clean = apply_qc(raw)  # nothing is decoded yet
    >>> clean["SIMB/ppi_250m/CZ"].shape  # time, sweep, ray, range
    (4, 1, 360, 600)
    >>> bool(clean["SIMB/ppi_250m/CZ"].max() > 50)
    True
    """
    if errors not in ("raise", "skip"):
        raise UsageError(f"errors must be 'raise' or 'skip', not '{errors}'")
    choice = SweepChoice(chosen_sweeps(sweeps), elevation, tolerance, repeats)
    angles: set[float] = set()
    campaign = gather(inputs, picked(Request, options, settings=settings))
    graph: dict[str, _Decoding] = {}
    run = uuid.uuid4().hex

    def enter(item: Item) -> list[tuple[str, Grid, _Entry]] | DpqcError:
        outline = outline_of(item, campaign.plans)
        if not isinstance(outline, Volume):
            return outline or []
        plan = plan_for(item, campaign.plans, outline.site, outline.time) or campaign.plans[item.plan]
        effective = plan.effective(outline.site, outline.time)
        try:
            settings = effective.settings
            outline = as_set(outline, settings) if item.raw else checked(outline, settings, with_gates=False)
        except DpqcError as error:
            return error
        remember(effective.resolved.text, settings)
        key, labels = f"decode-{run}-{id(item):x}", software_columns(outline) | effective.columns()
        graph[key] = _Decoding(item, effective, choice, errors, labels, dict.fromkeys(outline.by_grid(), ()))
        angles.update(sweep.fixed_angle for sweep in outline.sweeps if sweep.grid.mode != "rhi")
        chosen = {grid: choice.among(own) for grid, own in outline.by_grid().items()}
        return [(outline.site, grid, _entry(key, outline, own, item, labels)) for grid, own in chosen.items() if own]

    stacks: dict[tuple[str, Grid], dict[int, _Entry]] = {}
    items = assembled(campaign.items, campaign.plans)
    for item, parts in zip(items, concurrently_if_slow(enter, items), strict=True):
        if isinstance(parts, DpqcError):
            warn(f"{item.name} is left out: {parts}")
            continue
        for site, grid, entry in parts:
            rival = stacks.setdefault((site, grid), {}).setdefault(entry.row["time"], entry)
            if not entry.contents.is_same_scan(rival.contents):
                cause = f"it has the site and start time of another scan, {rival.row['source']}"
                warn(f"{item.name} is left out: {cause}")
            elif rank([entry.contents]) > rank([rival.contents]):
                stacks[site, grid][entry.row["time"]] = entry
    if not stacks and graph and elevation is not None:
        raise no_such_elevation(choice, angles)
    if not stacks:
        raise UsageError("no readable volume of the inputs fits the chosen sites, times and sweeps")
    datasets: dict[str, xr.Dataset] = {}
    for (site, grid), entries in stacks.items():
        taken = [path.partition("/")[2] for path in datasets if path.startswith(f"{site}/")]
        stack = Stack(site, stack_name(grid, taken), grid)
        datasets[stack.path] = _lazy_stack(stack, [entries[time] for time in sorted(entries)], graph)
    return xr.DataTree.from_dict(dict(sorted(datasets.items())))


def _entry(key: str, outline: Volume, sweeps: list[Sweep], item: Item, labels: Row) -> _Entry:
    described = describe(outline, sweeps)
    row = {name: described[name] for name in _FROM_OUTLINE} | labels
    row |= {"source": item.name, "source_files": files_record(item)}
    sizes = len(sweeps), max(described["n_rays"]), max(described["n_gates"])
    return _Entry(key, row, sizes, Contents.of(described))


def _lazy_stack(stack: Stack, entries: list[_Entry], graph: dict[str, _Decoding]) -> xr.Dataset:
    extent = tuple(np.max([entry.sizes for entry in entries], axis=0).tolist())
    stack.sizes = dict(zip(("time", "sweep", "ray", "range"), (len(entries), *extent), strict=True))
    keys, layer = [entry.key for entry in entries], f"decode-{uuid.uuid4().hex}"
    for key in keys:
        graph[key].room[stack.grid] = extent
    decodings: dict[Any, Any] = {key: Task(key, graph[key]) for key in keys}
    pieces = Pieces(layer, HighLevelGraph({layer: decodings}, {layer: set()}), stack.grid, keys)
    names = field_names(np.bitwise_or.reduce([entry.contents.fields for entry in entries]))
    bulk = {name: pieces.array(name, stack.sizes) for name in (*names, *RAY_COORDS)}
    columns: dict[str, Any] = {name: pieces.array(name, stack.sizes) for name in _FROM_GATES}
    # Which of several copies is the source shows only when they are decoded.
    open_source = {"source"} if any(graph[key].item.source.copies for key in keys) else set()
    for name in entries[0].row.keys() - open_source:
        columns[name] = np.array([entry.row[name] for entry in entries], COLUMNS[name].numpy_dtype)
    return stack_dataset(stack, columns, bulk)
