"""From the variables of a stack or of a tree's sweeps back to a Volume, as dask tasks."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from ..model.errors import UsageError
from ..model.fields import FIELDS, field_bits
from ..model.flags import BIT, DEALIAS_SKIPPED, FOLD_CONFIDENCE, TESTS, flag_dtype, tests_in
from ..model.volume import PROVENANCE, SWEEP_NUMBERS, VOLUME_NUMBERS, Coded, Gates, Grid, Sweep, Volume, dense
from ..read.conform import range_in_metres
from ..read.geometry import even_grid, median_angle, number_sweeps
from ..steps.kernel import is_lazy
from ..store.layout import EXACT_PREFIX, MASK_PREFIX
from .checksums import Checksum, from_text, parsed_checksum
from .form import CHECKSUM, FLAGS, LABELS, TALLY
from .graphs import Extraction, Place, extraction_of

Values = dict[str, Any]  # of one sweep by name: numbers and texts, arrays along rays, and gates
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_PER_RAY = ("azimuth", "elevation", "ray_time", "ray_nyquist")


def grid_of(data: xr.Dataset, mode: str) -> Grid:
    """A slice of range has a grid of its own, worked out from the whole's so that no rounding enters."""
    ranges, attrs = np.atleast_1d(range_in_metres(data).values), data.variables["range"].attrs
    first, spacing = attrs.get("meters_to_center_of_first_gate"), attrs.get("meters_between_gates")
    if first is not None and spacing:
        places = np.rint((ranges - first) / spacing)
        stride = places[1] - places[0] if places.size > 1 else 1
        grid = Grid(mode, float(first + places[0] * spacing), float(stride * spacing))
        if stride > 0 and abs(grid.ranges(ranges.size) - ranges).max() < 0.01 * spacing:
            return grid
    try:
        return even_grid(mode, ranges)
    except Exception:
        raise UsageError("the gates of a slice must be evenly spaced, with ranges that increase") from None


def site_of(data: xr.Dataset) -> str:
    return str(data.attrs.get("site") or data.variables["range"].attrs.get("site") or "")


def gridded(data: xr.Dataset) -> list[str]:
    """Labels that `where` has spread over the gates are no fields."""
    others = (*LABELS, "ray_nyquist", "sweep_mode", "sweep_fixed_angle")
    names = [str(name) for name in data.data_vars if "range" in data.variables[name].dims and name not in others]
    for name in set(names) - {*FIELDS, *FLAGS}:
        reserved = name.startswith((MASK_PREFIX, EXACT_PREFIX)) or name.upper() in FIELDS
        if not _NAME.fullmatch(name) or reserved or data[name].dtype.kind not in "fiub":
            raise UsageError(
                f"'{name}' cannot be a field: it needs numbers, and a name of its own in letters and digits"
            )
    return names


@dataclass(frozen=True)
class Form:
    """What all sweeps of a dataset share."""

    grid: Grid
    gates: int
    fields: Mapping[str, dict[str, str]]  # with the attributes of the further ones
    tests: tuple[str, ...]  # the further ones
    whole: Grid | None  # the grid that n_gates counts on
    is_padded: bool  # a stack's sweeps have every field, if only as padding
    site: str = ""

    @classmethod
    def of(cls, data: xr.Dataset, mode: str, *, is_padded: bool) -> "Form":
        fields = {}
        for name in gridded(data):
            attrs = data.variables[name].attrs
            said = {key: str(attrs[key]) for key in ("long_name", "units", "standard_name", "comment") if key in attrs}
            fields[name] = {} if name in (*FIELDS, *FLAGS) else {"long_name": name, "units": ""} | said
        meanings = data.variables["qc_flags"].attrs.get("flag_meanings", "") if "qc_flags" in data else ""
        ranges = data.variables["range"]
        first, spacing = map(ranges.attrs.get, ("meters_to_center_of_first_gate", "meters_between_gates"))
        whole = Grid(mode, first, spacing) if spacing and first is not None else None
        tests = tuple(meanings.split()[len(TESTS) :])
        return cls(grid_of(data, mode), ranges.size, fields, tests, whole, is_padded, site_of(data))

    @property
    def further_fields(self) -> dict[str, dict[str, str]]:
        return {name: attrs for name, attrs in self.fields.items() if attrs}

    def gates_of(self, recorded: Any) -> int:
        if recorded is None or self.whole is None:
            return self.gates
        last = self.whole.first_gate + (recorded - 0.5) * self.whole.gate_spacing
        return int(np.count_nonzero(self.grid.ranges(self.gates) < last))


def _first_known(values: np.ndarray, dims: int) -> np.ndarray:
    """Over the last dimensions. It stops at the first ray that has one, since testing texts is slow."""
    found = np.empty(values.shape[:-dims], values.dtype)
    for index in np.ndindex(found.shape):
        rows = values[index].reshape(-1, values.shape[-1])
        found[index] = next((known[0] for row in rows if (known := row[pd.notna(row)]).size), rows[0, 0])
    return found


class _Untouched(NamedTuple):
    """A variable that is taken straight from its pieces."""

    name: str
    first: Place
    inputs: tuple[int, ...]  # for each sweep, which of the task's arguments is its piece
    fields: tuple[str, ...]  # those that a checksum need not cover


class Unstacker:
    """Makes the tasks that give the values of each sweep of a dataset."""

    def __init__(self, data: xr.Dataset, form: Form, facts: Mapping[str, Any] | None = None) -> None:
        """`facts` are labels for which the data have no variable."""
        self.facts, self.sweeps = dict(facts or {}), data.sizes.get("sweep", 1)
        outer = ("time", "sweep") if form.is_padded else ()
        rays = next((dim for name in _PER_RAY[:2] for dim in data.variables[name].dims if dim not in outer), None)
        if rays is None or "range" not in data.dims:
            raise UsageError("a slice must keep rays and range as dimensions; take one ray as isel(ray=[5])")
        named = {
            str(name): variable.to_base_variable() if isinstance(variable, xr.IndexVariable) else variable
            for name, variable in data.variables.items()
        }
        if not form.is_padded:
            named |= {"ray_time": named.pop("time"), "fixed_angle": named.get("sweep_fixed_angle")}  # type: ignore[dict-item]
        self.held: dict[str, tuple[tuple[Any, ...], np.ndarray]] = {}  # in memory, with their dimensions
        self.lazy: dict[str, xr.Variable] = {}
        self.untouched: dict[str, Extraction] = {}
        for name, variable in named.items():
            if variable is None or name in ("n_rays", "n_sweeps") or name not in (*form.fields, *_PER_RAY, *LABELS):
                continue
            inner = (rays, "range")[: 2 if name in form.fields else int(name in _PER_RAY)]
            if spread := [dim for dim in variable.dims if dim not in (*outer, *inner)]:
                if name in form.fields:
                    raise UsageError(
                        f"{name} has the dimensions {', '.join(map(str, variable.dims))}, which no sweep has"
                    )
                variable = xr.apply_ufunc(
                    _first_known, variable, input_core_dims=[spread], kwargs={"dims": len(spread)}, dask="parallelized",
                    output_dtypes=[variable.dtype], dask_gufunc_kwargs={"allow_rechunk": True},
                )  # fmt: skip
            dims = (*(dim for dim in outer if dim in variable.dims), *inner)
            if variable.dims != dims:
                variable = variable.set_dims({dim: data.sizes[dim] for dim in dims})
            if not is_lazy(variable):  # a copy of the labels, which may be edited in place before a task runs
                self.held[name] = dims, variable.values if inner else variable.values.copy()
                continue
            if form.is_padded and (extraction := extraction_of(variable.data)) and dims[0] == "time":
                self.untouched[name] = extraction
            else:
                split = ("time", "sweep") if max(variable.chunksizes.get("sweep", [1])) == 1 else ("time",)
                # Not by xarray's `chunk`, which computes a text to see whether it is a date.
                variable = xr.Variable(dims, variable.data.rechunk([1 if dim in split else -1 for dim in dims]))
            self.lazy[name] = variable

    @property
    def is_lazy(self) -> bool:
        return bool(self.lazy)

    def graph(self) -> tuple[HighLevelGraph, set[str]]:
        """All that the tasks depend on, and the names of its last layers."""
        graphs = {own.pieces.name: own.pieces.graph for own in self.untouched.values()}
        for name, variable in self.lazy.items():
            if name not in self.untouched:
                graphs[variable.data.name] = variable.data.dask
        return HighLevelGraph.merge(*graphs.values()), set(graphs)

    def task(self, key: Any, volume: int, sweeps: range, then: Callable[[list[Values]], Any] = list) -> Task:
        inputs: dict[Any, int] = {}
        plan: dict[str, Any] = {name: [value] * len(sweeps) for name, value in self.facts.items()}
        for name, (dims, values) in self.held.items():
            plan[name] = [values[(volume,) * ("time" in dims[:1]) + (sweep,) * ("sweep" in dims)] for sweep in sweeps]
        for name, variable in self.lazy.items():
            timed, swept = "time" in variable.dims[:1], "sweep" in variable.dims
            if own := self.untouched.get(name):
                keys = (own.pieces.key(volume, sweep * swept) for sweep in sweeps)
                same = (n for n, other in self.untouched.items() if other.pieces is own.pieces and other.name == n)
                first = Place(own.pieces.grid, volume, sweeps[0] if swept else -1)
                places = tuple(inputs.setdefault(key, len(inputs)) for key in keys)
                plan[name] = _Untouched(own.name, first, places, tuple(same) if name == CHECKSUM else ())
            else:
                split, rest = swept and len(variable.chunksizes["sweep"]) > 1, (0,) * (variable.ndim - timed - swept)
                keys = ((variable.data.name, *(volume,) * timed, *(sweep * split,) * swept, *rest) for sweep in sweeps)
                plan[name] = tuple(
                    (inputs.setdefault(key, len(inputs)), (0,) * timed + (sweep * (not split),) * swept)
                    for key, sweep in zip(keys, sweeps, strict=True)
                )
        return Task(key, partial(_gathered, plan, then), *map(TaskRef, inputs))


def _gathered(plan: Mapping[str, Any], then: Callable[[list[Values]], Any], *inputs: Any) -> Any:
    columns = {}
    for name, how in plan.items():
        if isinstance(how, _Untouched):
            grid, volume, first = how.first
            places = (Place(grid, volume, 0 if first < 0 else first + offset) for offset in range(len(how.inputs)))
            columns[name] = [
                inputs[n].value(how.name, at, how.fields) for n, at in zip(how.inputs, places, strict=True)
            ]
        else:
            columns[name] = how if isinstance(how, list) else [np.asarray(inputs[n])[index] for n, index in how]
    return then([dict(zip(columns, values, strict=True)) for values in zip(*columns.values(), strict=True)])


def _label(values: Values, name: str, default: Any = None) -> Any:
    value = values.get(name)
    return default if value is None or value != value else value


def _fitted(gates: Any, rays: np.ndarray, count: int, blank: Any) -> Gates:
    """Take the given rays, cut or padded to `count` gates. Gates that fit already are not copied."""
    leading = rays[-1] == rays.size - 1
    if (
        leading
        and gates.shape[0] == rays.size
        and (gates.shape[1] == count or (isinstance(gates, Coded) and gates.shape[1] < count))
    ):
        return gates
    values = dense(gates)
    if values.shape[0] <= rays[-1] or values.shape[1] < count:
        short = [(0, max(need - size, 0)) for need, size in zip((rays[-1] + 1, count), values.shape, strict=True)]
        values = np.pad(values, short, constant_values=blank)
    return values[slice(rays.size) if leading else rays, :count]


class Unstacked(NamedTuple):
    sweep: Sweep
    checksum: Checksum | None
    tally: dict[str, Any]


def sweep_of(values: Values, form: Form, start: datetime, *, keep_gaps: bool = False) -> Unstacked | None:
    """None if it is only padding. Rays without an angle are left out, or with `keep_gaps` only those at the end."""
    if values["azimuth"] is None or values["elevation"] is None:
        return None
    length = min(len(values["azimuth"]), len(values["elevation"]))
    rays = np.flatnonzero(np.isfinite(values["azimuth"][:length] + values["elevation"][:length]))
    if not (rays.size and (count := form.gates_of(_label(values, "n_gates")))):
        return None
    rays = np.arange(rays[-1] + 1) if keep_gaps else rays
    checksum = parsed_checksum(values.get(CHECKSUM))
    recorded = int(_label(values, "recorded_fields", 0 if form.is_padded else -1))
    fields: dict[str, Gates] = {}
    for name in (name for name in form.fields if values[name] is not None):
        blank = BIT["no_echo"] * (name == "qc_flags") if name in FLAGS else np.nan
        gates = _fitted(values[name], rays, count, blank)
        if isinstance(gates, np.ndarray):
            dtype = np.float32 if name not in FLAGS else flag_dtype(checksum["tests"] if checksum else form.tests)
            gates = np.nan_to_num(gates, nan=blank) if name in FLAGS and gates.dtype.kind == "f" else gates
            gates = np.ascontiguousarray(gates, np.uint16 if name == "qc_restored" else dtype)
            known = name in checksum["fields"] if checksum else recorded & field_bits([name]) or name in FLAGS
            if not (known or name == "qc_flags" or (gates.any() if name in FLAGS else not np.isnan(gates).all())):
                continue
        fields[name] = gates
    azimuth, elevation = (values[name][rays].astype(np.float32) for name in ("azimuth", "elevation"))
    times = np.full(rays.size, start, "M8[ms]") if values.get("ray_time") is None else values["ray_time"][rays]
    nyquist = np.array(np.nan) if values.get("ray_nyquist") is None else values["ray_nyquist"][rays].astype(np.float32)
    if (angle := _label(values, "fixed_angle")) is None:
        angle = median_angle(azimuth) % 360 if form.grid.mode == "rhi" else median_angle(elevation)
    numbers: dict[str, Any] = {name: float(_label(values, name, math.nan)) for name in SWEEP_NUMBERS}
    sweep = Sweep(
        form.grid, float(angle),
        azimuth, elevation, times.astype("M8[ms]"), count, fields, int(_label(values, "sweep_number", -1)),
        bool(_label(values, "is_repeat")), **numbers, ray_nyquist=None if np.isnan(nyquist).all() else nyquist,
        skipped_tests=int(_label(values, "skipped_tests", 0)), dealias_skipped=bool(_label(values, DEALIAS_SKIPPED)),
        fold_confidence=float(_label(values, FOLD_CONFIDENCE, math.nan)),
    )  # fmt: skip
    return Unstacked(sweep, checksum, from_text(values.get(TALLY)) or {})


def volume_of(site: str, start: datetime, found: Sequence[tuple[Values, Form, Unstacked]]) -> Volume:
    """The sweeps stay in their order. The first that has a label gives the volume's."""
    sweeps, (_, form, first) = [one.sweep for _, _, one in found], found[0]
    if min(sweep.number for sweep in sweeps) < 0 or len({sweep.number for sweep in sweeps}) < len(sweeps):
        number_sweeps(list(sweeps))

    def label(name: str, default: Any) -> Any:
        known = (value for values, _, _ in found if (value := _label(values, name)) is not None)
        return type(default)(next(known, default))

    # After a concat, the attributes of the flags are those of the first stack only.
    tests = tuple(first.checksum["tests"]) if first.checksum else form.tests
    skipped = int(np.bitwise_or.reduce([sweep.skipped_tests for sweep in sweeps]))
    names = [*tests_in(skipped), *(name for bit, name in enumerate(tests, len(TESTS)) if skipped >> bit & 1)]
    numbers: dict[str, Any] = {name: label(name, math.nan) for name in VOLUME_NUMBERS}
    return Volume(
        site, label("source_format", "other"), sweeps, **numbers, scan_name=label("scan_name", ""),
        partial=label("partial", False), start=start, corrections=label("corrections", "").splitlines(),
        attrs={name: label(name, none) for name, none in PROVENANCE.items()} | {"skipped_tests": " ".join(names)},
        unused=dict.fromkeys(label("unused_fields", "").split(), ""), further_tests=tests,
        further_fields={name: own for _, form, _ in found for name, own in form.further_fields.items()},
    )  # fmt: skip
