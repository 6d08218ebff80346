"""`open_campaign`: raw volumes as lazy stacks."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from ..catalog.inputs import Inputs, Request, gather, plan_for
from ..catalog.listing import Item
from ..catalog.plan import Effective
from ..files.storage import PathLike, concurrently
from ..model.errors import DpqcError, ReadError, UsageError, warn
from ..model.fields import field_names
from ..model.options import picked, takes
from ..model.selection import SweepChoice, chosen_sweeps, no_such_elevation
from ..model.volume import Grid, Sweep, Volume
from ..read.plausible import checked
from ..run.grouping import assembled
from ..run.preview import outline_of
from ..run.tasks import as_set
from ..settings import Settings
from ..settings.model import remember
from ..store.contents import Contents, rank
from ..store.layout import BULK, COLUMNS, RAY_COORDS, Stack, stack_name
from ..store.packed_volume import Row, describe, ray_values
from .form import decoded_dtype, padding, stack_dataset
from .origin import marked
from .sources import Decoding, FileOrigin

# The columns that an outline settles. The others wait for the gates.
_FROM_OUTLINE = ("time", "source_format", "scan_name", "latitude", "longitude", "altitude")
_FROM_GATES = (
    "n_sweeps", "partial", "wavelength", "beam_width_h", "beam_width_v", "phase_period", "sweep_number",
    "fixed_angle", "n_rays", "n_gates", "is_repeat",
    "recorded_fields", "nyquist_velocity", "scan_rate", "prt", "pulse_width", "corrections", "unused_fields",
)  # fmt: skip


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
    """A tree /SITE/STACK of lazy raw stacks, with the dimensions and names of a store.

    Each volume carries its settings and melting level, which `apply_qc` uses. A file whose header
    is unreadable is left out with a warning. One that breaks only when its gates are decoded raises
    then, or with `errors="skip"` reads as padding. `elevation`, `tolerance` and `repeats` are as in `open_store`.
    """
    if errors not in ("raise", "skip"):
        raise UsageError(f"errors must be 'raise' or 'skip', not '{errors}'")
    choice = SweepChoice(chosen_sweeps(sweeps), elevation, tolerance, repeats)
    angles: set[float] = set()
    campaign = gather(inputs, picked(Request, options, settings=settings))
    graph: dict[str, Decoding] = {}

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
        key = "decode-" + tokenize(
            [(f.name, f.version) for f in item.files], outline.site, effective.id, choice, errors
        )
        graph[key] = Decoding(item, effective, choice, set(outline.by_grid()), errors)
        angles.update(sweep.fixed_angle for sweep in outline.sweeps if sweep.grid.mode != "rhi")
        chosen = {grid: choice.among(own) for grid, own in outline.by_grid().items()}
        return [(outline.site, grid, _entry(key, outline, own, item, effective)) for grid, own in chosen.items() if own]

    stacks: dict[tuple[str, Grid], dict[int, _Entry]] = {}
    items = assembled(campaign.items, campaign.plans)
    for item, parts in zip(items, concurrently(enter, items), strict=True):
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
        datasets[stack.path] = _lazy_stack(stack, [entries[time] for time in sorted(entries)], graph, choice)
    return xr.DataTree.from_dict(dict(sorted(datasets.items())))


def _entry(key: str, outline: Volume, sweeps: list[Sweep], item: Item, effective: Effective) -> _Entry:
    described = describe(outline, sweeps)
    row = {name: described[name] for name in _FROM_OUTLINE} | effective.columns() | {"source": item.name}
    sizes = len(sweeps), max(described["n_rays"]), max(described["n_gates"])
    return _Entry(key, row, sizes, Contents.of(described))


@dataclass(frozen=True)
class _Extraction:
    """The task that takes one padded variable from a decoded volume."""

    name: str
    grid: Grid
    shape: tuple[int, ...]

    def __call__(self, volume: Volume | None) -> np.ndarray:
        sweeps = volume.by_grid().get(self.grid, []) if volume else []
        if self.name in COLUMNS:
            column = COLUMNS[self.name]
            values = np.full(self.shape, column.fill, column.numpy_dtype)
            pieces = describe(volume, sweeps)[self.name] if volume else []
            if len(self.shape) == 1:
                return values if volume is None else np.full_like(values, pieces)
        else:
            values = padding(self.name, self.shape)
            pieces = [s.values(self.name) if self.name in s.fields else ray_values(s).get(self.name) for s in sweeps]
        for place, piece in enumerate(pieces):
            if piece is not None:
                if any(size > room for size, room in zip((place + 1, *np.shape(piece)), self.shape[1:], strict=True)):
                    source = volume.attrs["source"] if volume else ""
                    raise ReadError(f"{source}: it is larger than its header announced; use reprocess for it")
                corner: Any = (0, place, *map(slice, np.shape(piece)))
                values[corner] = piece
        return values


def _lazy_stack(stack: Stack, entries: list[_Entry], graph: dict[str, Decoding], choice: SweepChoice) -> xr.Dataset:
    extent = np.max([entry.sizes for entry in entries], axis=0).tolist()
    stack.sizes = dict(zip(("time", "sweep", "ray", "range"), (len(entries), *extent), strict=True))
    token = tokenize([entry.key for entry in entries], stack.grid.mode, stack.grid.first_gate, stack.grid.gate_spacing)
    decodings: dict[Any, Any] = {entry.key: Task(entry.key, graph[entry.key]) for entry in entries}

    def lazy(name: str, dims: tuple[str, ...], dtype: np.dtype) -> dask.array.Array:
        shape = (1, *(stack.sizes[dim] for dim in dims[1:]))
        layer, task = f"{name}-{token}", _Extraction(name, stack.grid, shape)
        keys = [(layer, place, *[0] * (len(dims) - 1)) for place in range(len(entries))]
        tasks: dict[Any, Any] = {key: Task(key, task, TaskRef(e.key)) for key, e in zip(keys, entries, strict=True)}
        source = f"decode-{token}"
        layers = HighLevelGraph({source: decodings, layer: tasks}, {source: set(), layer: {source}})
        return dask.array.Array(layers, layer, ((1,) * len(entries), *((size,) for size in shape[1:])), dtype)

    names = field_names(np.bitwise_or.reduce([entry.contents.fields for entry in entries]))
    bulk = {name: lazy(name, BULK[name].dims, decoded_dtype(name)) for name in (*names, *RAY_COORDS)}
    columns: dict[str, Any] = {name: lazy(name, COLUMNS[name].dims, COLUMNS[name].numpy_dtype) for name in _FROM_GATES}
    for name in entries[0].row:
        columns[name] = np.array([entry.row[name] for entry in entries], COLUMNS[name].numpy_dtype)
    sources: dict[Any, Decoding] = {np.datetime64(entry.row["time"], "s").item(): graph[entry.key] for entry in entries}
    return marked(stack_dataset(stack, columns, bulk), FileOrigin(choice=choice, sources=sources), vouched=True)
