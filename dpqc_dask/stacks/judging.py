"""The QC of a stack, one task for each volume, and the provenance that it leaves."""

import math
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task

from ..catalog.plan import READING_KEYS, Effective, Resolved
from ..model.errors import UsageError, warn
from ..model.fields import FIELDS, REFLECTIVITIES, is_masked
from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE, widened
from ..model.version import package_version
from ..model.volume import Gates, Sparse, Sweep, Volume
from ..run.encoding import add_light_dr, add_rain_rh, judge_sweep
from ..settings import Settings
from ..settings.model import recalled
from ..steps.custom import Shipped
from ..steps.dr_level import empty_histogram
from ..steps.pipeline import fields_after, finish_volume, for_volume_steps
from ..steps.rh_level import empty_rh_histogram
from ..steps.scan import Verdict
from .checksums import UNKNOWN, as_text, extent_of, sweep_edits
from .form import CHECKSUM, FIELD_NAMES, TALLY, array_of, decoded_dtype, stack_variable
from .graphs import Held, OnDemand, Pieces, Place, VolumePiece, padded
from .unstacking import Form, Unstacked, Unstacker, Values, sweep_of, volume_of

NO_ALTITUDE = "the data give no altitude, so beam heights count from sea level; pass altitude="
_NEEDED = ("time", "settings", "n_gates", "altitude", "phase_period", "source_format", "sweep_number")


def settings_for(recorded: str, given: Settings | None, plugins: tuple[Shipped, ...]) -> Settings:
    """The given settings, but with the recorded settings for reading, which have already acted on the data."""
    if given is None:
        return recalled(recorded, plugins)
    own = Settings.recorded(recorded)
    reading = own.model_dump(include=READING_KEYS)
    reading["radar"] |= given.radar.model_dump(exclude_none=True, exclude={"id"})
    reading["max_range_km"] = min(filter(None, (own.max_range_km, given.max_range_km)), default=None)
    values = given.model_dump(exclude_unset=True) | reading
    if own.dealias.wind and given.dealias.enabled and given.dealias.use_sounding and not given.dealias.wind:
        values["dealias"] |= {"wind": own.dealias.wind}  # it belongs to the volume, as its melting level does
    return type(given).model_validate(values)


def further_tests(settings: Settings) -> list[str]:
    """The tests without a fixed bit. Plugins that are off count too, so all volumes of a stack have the same bits."""
    return [s.name for s in settings.steps if s.is_further and s.is_test and (s.origin or settings.runs(s.key))]


def qc_labels(effective: Effective) -> dict[str, Any]:
    labels = {"settings": effective.resolved.text, "settings_id": effective.id, "qc_height": effective.qc_height}
    return labels | {"package_version": package_version()}


def label_variables(stack: xr.Dataset, resolved: Sequence[Resolved]) -> dict[str, xr.Variable]:
    """The QC's labels, for a stack whose volumes get these settings."""
    places = xr.Variable(stack["time"].dims, np.arange(len(resolved)).reshape(stack["time"].shape))
    sounding, level = (_per_volume(stack, name, none) for name, none in (("sounding", ""), ("melting_level", math.nan)))

    def label(place: int, level: float, sounding: Any, name: str) -> Any:
        return qc_labels(Effective(resolved[place], float(level), sounding if isinstance(sounding, str) else ""))[name]

    variables = {}
    for name in qc_labels(Effective(resolved[0])):
        dtype = array_of(name).numpy_dtype
        inputs = (level, sounding) if name in ("settings_id", "qc_height") else (math.nan, "")
        each = np.errstate(invalid="ignore")(np.vectorize(partial(label, name=name), [dtype]))
        values = xr.apply_ufunc(each, places, *inputs, dask="parallelized", output_dtypes=[dtype])
        variables[name] = xr.Variable(values.dims, values.data, array_of(name).attrs)
    return variables


def _per_volume(stack: xr.Dataset, name: str, default: Any) -> xr.Variable:
    variable = stack.variables.get(name)
    return (
        xr.Variable((), default)
        if variable is None or not set(variable.dims) <= {"time"}
        else variable.to_base_variable()
    )


def earlier_edits(volume: Volume, found: Unstacked, was_judged: bool) -> list[str]:
    """What was done to a sweep before the QC, which its new checksum goes on to tell."""
    edits = [UNKNOWN] if found.checksum is None else sweep_edits(volume, found.sweep, found.checksum, FIELDS)
    return edits + ["the QC was applied to values that had had QC before"] * was_judged


def step_origins(settings: Settings) -> dict[str, str]:
    return {step.name: step.origin for step in settings.active_steps if step.is_further}


def is_regular(stack: xr.Dataset) -> bool:
    """Whether it still has the dimensions and the labels of a stack."""
    variables, dims = stack.variables, array_of("DZ").dims
    steps = np.diff(np.atleast_1d(variables["range"].values))
    return (
        {"ray", "range"} <= set(stack.dims)
        and "sweep_mode" in stack.attrs
        and all(name in variables and set(variables[name].dims) <= set(array_of(name).dims) for name in _NEEDED)
        and set(variables.get("melting_level", variables["time"]).dims) <= {"time"}
        and all(set(variables[name].dims) == set(dims) & set(stack.dims) for name in FIELDS.keys() & stack.keys())
        and bool((steps > 0).all() and np.allclose(steps, steps[:1], 1e-3))
    )


def judged_stack(stack: xr.Dataset, resolved: Sequence[Resolved], max_range_km: float | None) -> xr.Dataset:
    """`resolved` has each volume's settings."""
    form = Form.of(stack[[name for name in FIELDS if name in stack]], stack.attrs["sweep_mode"], is_padded=True)
    form = replace(form, tests=Form.of(stack[["qc_flags"]], "", is_padded=True).tests) if "qc_flags" in stack else form
    unstacker, distinct = Unstacker(stack, form), [own.settings for own in dict.fromkeys(resolved)]
    for source in {settings.cz.source for settings in distinct} - {"auto", *form.fields}:
        raise UsageError(f"cz.source is {source}, but the data have only {', '.join(form.fields)}")
    if stack["altitude"].chunks is None and stack["altitude"].isnull().any():
        warn(NO_ALTITUDE)
    fields = dict.fromkeys(name for settings in distinct for name in fields_after(settings, form.fields))
    further = {step.name: step.attrs for settings in distinct for step in settings.steps if step.attrs}
    tests = tuple(dict.fromkeys(name for settings in distinct for name in further_tests(settings)))
    chunks = stack.variables[next(iter(form.fields))].chunksizes.get("sweep", ())
    by_sweep = len(chunks) > 1 and not any(step.run_on_volume for own in distinct for step in own.active_steps)
    judging = _Judging(unstacker, form, resolved, tests, "qc_flags" in stack, by_sweep, max_range_km)

    result = stack.isel(range=slice(form.grid.gates_within(form.gates, max_range_km))) if max_range_km else stack
    sizes = {dim: result.sizes.get(dim, 1) for dim in array_of("DZ").dims}
    names = [*fields, "qc_flags", *["qc_restored"] * any(settings.runs("protect") for settings in distinct)]
    names += [
        "skipped_tests",
        *[DEALIAS_SKIPPED, FOLD_CONFIDENCE] * ("VC" in fields),
        "recorded_fields",
        CHECKSUM,
        TALLY,
    ]
    arrays = judging.lazily(names, sizes) if unstacker.is_lazy else judging.at_once(names, sizes)
    variables = {}
    for name, values in arrays.items():
        variable = stack_variable(name, values, tests, further)
        variables[name] = variable.isel({dim: 0 for dim in variable.dims if dim not in stack.dims})
    result = result.drop_vars(
        {"qc_restored", DEALIAS_SKIPPED, FOLD_CONFIDENCE, *form.fields} - set(names), errors="ignore"
    )
    result = result.assign(variables | label_variables(stack, resolved))
    return with_field_names(result)


def with_field_names(stack: xr.Dataset) -> xr.Dataset:
    names = " ".join(str(name) for name in stack.data_vars if "range" in stack.variables[name].dims)
    return stack.assign_coords(range=stack["range"].assign_attrs({FIELD_NAMES: names}).variable)


@dataclass
class _Judging:
    unstacker: Unstacker
    form: Form
    resolved: Sequence[Resolved]
    tests: tuple[str, ...]
    was_judged: bool
    by_sweep: bool
    max_range_km: float | None

    def __call__(self, key: Any) -> Task:
        _, volume, chunk = key
        sweeps = range(chunk, chunk + 1) if self.by_sweep else range(self.unstacker.sweeps)
        then = partial(
            _judged, self.form, self.resolved[volume], self.tests, self.was_judged, self.max_range_km, sweeps
        )
        return self.unstacker.task(key, volume, sweeps, then)

    def lazily(self, names: Collection[str], sizes: dict[str, int]) -> dict[str, Any]:
        name, (graph, inputs) = f"judge-{uuid.uuid4().hex}", self.unstacker.graph()
        layer = OnDemand(name, (sizes["time"], sizes["sweep"] if self.by_sweep else 1), self)
        graph = HighLevelGraph({**graph.layers, name: layer}, {**graph.dependencies, name: inputs})
        pieces = Pieces(name, graph, self.form.grid, by_sweep=self.by_sweep)
        return {name: pieces.array(name, sizes, self.tests) for name in names}

    def at_once(self, names: Collection[str], sizes: dict[str, int]) -> dict[str, Any]:
        arrays = {n: np.empty([sizes[dim] for dim in array_of(n).dims], decoded_dtype(n, self.tests)) for n in names}
        for volume in range(sizes["time"]):
            piece, first = self(("judge", volume, 0))(), Place(self.form.grid, volume, 0)
            for name, array in arrays.items():
                array[volume] = padded(piece, name, first, (1, *array.shape[1:]), array.dtype)[0]
        return arrays


def _judged(
    form: Form, resolved: Resolved, tests: tuple[str, ...], was_judged: bool, max_range_km: float | None,
    places: range, sweeps: list[Values],
) -> VolumePiece:  # fmt: skip
    start, settings = sweeps[0]["time"].astype("M8[s]").item(), resolved.settings
    found = {
        place: (values, form, own)
        for place, values in zip(places, sweeps, strict=True)
        if (own := sweep_of(values, form, start, keep_gaps=True))
    }
    if not found:
        return VolumePiece()
    given = volume_of(form.site, start, list(found.values()))
    effective = Effective(resolved, given.attrs["melting_level"], given.attrs["sounding"])
    seen = replace(given, altitude=given.altitude if given.altitude == given.altitude else 0.0)
    piece = VolumePiece(replace(given, sweeps=[], further_tests=tests, attrs=given.attrs | qc_labels(effective)))
    late, waiting = [step for step in settings.active_steps if step.run_on_volume], []
    for place, (_, _, own) in found.items():
        sweep, source = own.sweep.within(max_range_km), settings.cz.source
        if source != "auto" and source not in sweep.fields and sweep.fields.keys() & set(REFLECTIVITIES):
            raise UsageError(f"cz.source is {source}, but some volumes of the stack lack that field")
        if not sweep.fields:
            continue
        verdict, light_dr = judge_sweep(seen, sweep, effective), empty_histogram()
        add_light_dr(verdict, sweep.grid.mode == "vertical", light_dr)
        add_rain_rh(verdict, rain_rh := empty_rh_histogram())
        tally = as_text({"steps": step_origins(settings), "light_dr": _filled(light_dr), "rain_rh": _filled(rain_rh)})
        whole = own.checksum["whole"] if own.checksum else extent_of(given, own.sweep)
        edits = earlier_edits(given, own, was_judged)
        piece.sweeps[form.grid, place] = Held(_cleaned(sweep, verdict, tests), whole, edits, tally)
        waiting += [for_volume_steps(verdict)] if late else []
    finish_volume(waiting, settings)
    for held, verdict in zip(piece.sweeps.values(), waiting, strict=False):
        held.sweep.fields |= _masked(verdict, [step.name for step in late if step.name in verdict.fields])
        held.sweep.dealias_skipped = bool(verdict.declined.get("VC"))
        held.sweep.fold_confidence = float(verdict.fold_confidence)
    return piece


def _filled(histogram: np.ndarray) -> list[list[int]]:
    bins = np.flatnonzero(histogram)
    return [bins.tolist(), histogram[bins].tolist()]


def _masked(verdict: Verdict, names: Collection[str]) -> dict[str, Gates]:
    flags = verdict.flags.values
    kept = np.flatnonzero(flags.ravel() == 0).astype(np.uint32)
    return {name: Sparse(kept, verdict.fields[name].values.ravel().take(kept), flags.shape) for name in names}


def _cleaned(sweep: Sweep, verdict: Verdict, tests: Sequence[str]) -> Sweep:
    masked = _masked(verdict, list(filter(is_masked, verdict.fields)))
    fields = {
        name: masked.get(name) or sweep.fields.get(name, values.values) for name, values in verdict.fields.items()
    }
    fields["qc_flags"] = widened(
        verdict.flags.values, tests, {name: own.values for name, own in verdict.further.items()}
    )
    if verdict.restored is not None:
        fields["qc_restored"] = verdict.restored.values
    skips = {name: bool(skipped) for name, skipped in verdict.further_skipped.items()}
    skipped = int(widened(np.uint16(int(verdict.skipped)), tests, skips))
    return replace(sweep, fields=fields, skipped_tests=skipped, dealias_skipped=False, fold_confidence=math.nan)
