"""The QC of sweeps and of data in any other shape, array by array under `xr.apply_ufunc`."""

import math
from collections.abc import Collection, Mapping
from functools import reduce
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..catalog.plan import Effective, Resolved
from ..model.errors import UsageError, warn
from ..model.fields import FIELDS, REFLECTIVITIES, field_bits
from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE, widened
from ..model.sites import site_id
from ..model.volume import variable_attrs
from ..read.conform import gridded_names, range_in_metres
from ..steps.kernel import is_lazy
from ..steps.pipeline import finish_volume, judge
from ..steps.scan import FACTS, STARTS_FROM_ZT, Scan, Verdict
from .checksums import as_text, checksum_of
from .form import CHECKSUM, FIELD_NAMES, FLAGS, TALLY
from .judging import (
    NO_ALTITUDE,
    earlier_edits,
    further_tests,
    label_variables,
    qc_labels,
    step_origins,
    with_field_names,
)
from .trees import unstacked
from .unstacking import site_of


class Judged(NamedTuple):
    """A sweep, or the times of a stack that share their settings."""

    sweep: xr.Dataset
    verdict: Verdict
    resolved: Resolved


def judge_arrays(
    sweep: xr.Dataset, resolved: list[Resolved], reach: float | None, known: Mapping[str, Any]
) -> list[Judged]:
    sweep = sweep.drop_vars(["qc_restored", DEALIAS_SKIPPED, FOLD_CONFIDENCE, CHECKSUM, TALLY], errors="ignore")
    if reach:
        sweep = sweep.isel(range=np.flatnonzero(range_in_metres(sweep) <= np.float32(reach * 1000)))
    if "settings" in sweep.variables:
        sweep = sweep.assign(label_variables(sweep, resolved))
    pieces, start = [], 0
    for own, run in groupby(resolved):
        times = slice(start, start := start + len(list(run)))
        pieces.append(_judge_one(sweep if times == slice(0, len(resolved)) else sweep.isel(time=times), own, known))
    return pieces


def result_of(pieces: list[Judged], given: xr.Dataset, root: xr.Dataset) -> xr.Dataset:
    """The result, with the provenance that a sweep of ours has in its attributes."""
    result, settings = _joined(pieces), pieces[0].verdict.settings
    if FIELD_NAMES in result.variables["range"].attrs:
        return with_field_names(result)
    if CHECKSUM not in given.attrs:
        return result
    result.attrs = {
        name: value for name, value in result.attrs.items() if name not in (CHECKSUM, "skipped_tests", DEALIAS_SKIPPED)
    }
    try:
        before = unstacked(_with_only(given, FIELDS), root)
    except UsageError:  # it is no longer on even gates
        before = None
    if before is None:
        return result.assign_attrs(settings_id="")
    volume, found = before
    effective = Effective(pieces[0].resolved, volume.attrs["melting_level"], volume.attrs["sounding"])
    result.attrs |= qc_labels(effective) | {TALLY: as_text({"steps": step_origins(settings)})}
    made = [*pieces[0].verdict.fields, *FLAGS]
    if found.checksum and (after := unstacked(_with_only(result, made), root)):
        edits = earlier_edits(volume, found, "qc_flags" in given)
        result.attrs[CHECKSUM] = as_text(checksum_of(after[0], after[1].sweep, found.checksum["whole"], edits))
    return result


def _with_only(sweep: xr.Dataset, fields: Collection[str]) -> xr.Dataset:
    others = [name for name in gridded_names(sweep) if name not in fields]
    return sweep.drop_vars(others) if others else sweep


def finish_volumes(pieces: list[Judged]) -> None:
    together: dict[object, list[Verdict]] = {}
    for sweep, verdict, _ in pieces:
        grid = verdict.scan.is_rhi, *verdict.scan.range.values[:2].tolist()
        together.setdefault(id(verdict) if "sweep" in sweep.dims else grid, []).append(verdict)
    for verdicts in together.values():
        finish_volume(verdicts, verdicts[0].settings)


def _joined(pieces: list[Judged]) -> xr.Dataset:
    results = [_result(*piece) for piece in pieces]
    if len(results) == 1:
        return results[0]
    fills = {"qc_restored": np.uint16(0), DEALIAS_SKIPPED: False}
    return xr.concat(
        results, "time", data_vars="all", coords="minimal", compat="override", join="override", fill_value=fills
    )


def _judge_one(sweep: xr.Dataset, resolved: Resolved, known: Mapping[str, Any]) -> Judged:
    scan, settings = _scan(sweep, known), resolved.settings
    if (melting_level := sweep.variables.get("melting_level")) is None:
        qc_height = xr.Variable((), settings.height_km(known["facts"].get("melting_level", math.nan)))
    else:
        qc_height = (melting_level / 1000 - settings.qc_height.below_melting_km).fillna(settings.qc_height.km)
    if settings.cz.source != "auto" and "recorded_fields" in sweep:
        # The altitude passes through the check, so that no result can be computed without it.
        scan.altitude = xr.apply_ufunc(
            _require_source,
            scan.altitude,
            sweep.variables["recorded_fields"],
            kwargs={"source": settings.cz.source},
            dask="parallelized",
            output_dtypes=[float],
        )
    return Judged(sweep, judge(scan, settings, qc_height), resolved)


def _result(sweep: xr.Dataset, verdict: Verdict, resolved: Resolved) -> xr.Dataset:
    scan, settings, qc_height = verdict.scan, verdict.settings, verdict.qc_height_km
    tests = further_tests(settings)
    fields = {step.name: step.attrs for step in settings.steps if step.attrs}
    gridded = verdict.masked_fields(in_place=True) | {"qc_flags": widened(verdict.flags, tests, verdict.further)}
    if verdict.restored is not None:
        gridded["qc_restored"] = verdict.restored
    order = next(iter(scan.fields.values())).dims
    results = {
        name: xr.Variable(
            order,
            (values if values.dims == order else values.transpose(*order)).data,
            variable_attrs(name, tests, fields),
        )
        for name, values in gridded.items()
    }
    skipped = widened((xr.Variable((), 0) + verdict.skipped).astype(np.uint16), tests, verdict.further_skipped)
    results["skipped_tests"] = xr.Variable(skipped.dims, skipped.data, variable_attrs("skipped_tests", tests))
    if "VC" in verdict.fields:
        results[DEALIAS_SKIPPED] = xr.Variable((), False) | verdict.declined["VC"]
        results[FOLD_CONFIDENCE] = (xr.Variable((), 0.0) + verdict.fold_confidence).astype(np.float32)
    results["qc_height"] = xr.Variable(qc_height.dims, qc_height.data, {"units": "km"})
    attrs = sweep.attrs | ({} if "settings" in sweep.variables else {"settings": resolved.text})
    others = {name: sweep.variables[name] for name in sweep.data_vars if name not in (*scan.fields, "recorded_fields")}
    return xr.Dataset(results | {name: v for name, v in others.items() if name not in results}, sweep.coords, attrs)


def _require_source(altitude: np.ndarray, recorded: np.ndarray, source: str) -> np.ndarray:
    """Refuse a sweep that lacks the field `cz.source`. A stack pads that field, so it would lose all its echo."""
    if ((recorded & field_bits(REFLECTIVITIES) != 0) & (recorded & field_bits([source]) == 0)).any():
        raise UsageError(f"cz.source is {source}, but some volumes of the stack lack that field")
    return np.asarray(altitude + np.zeros(recorded.shape))


def _scan(sweep: xr.Dataset, known: Mapping[str, Any]) -> Scan:
    variables = sweep.variables
    fields = {name: variables[name] for name in FIELDS if name in sweep.data_vars}
    ray_dims = [dim for name in ("azimuth", "elevation") for dim in variables[name].dims]
    if not ray_dims or (np.diff(variables["range"].values) <= 0).any():
        raise UsageError("a sweep needs a dimension of rays, and ranges that increase")
    altitude = known["altitude"] if known["altitude"] is not None else variables.get("altitude")
    if altitude is None or (not is_lazy(altitude) and np.isnan(np.asarray(altitude)).any()):
        warn(NO_ALTITUDE)
        altitude = 0.0
    origin = variables.get("source_format", known["origin"])
    mode = variables["sweep_mode"].values if "sweep_mode" in variables else sweep.attrs.get("sweep_mode", "")
    times = variables.get("ray_time", variables.get("time"))
    return Scan(
        fields,
        "ray" if "ray" in ray_dims else str(ray_dims[-1]),
        range_in_metres(sweep),
        variables["azimuth"].to_base_variable(),
        variables["elevation"].to_base_variable(),
        altitude,
        variables.get("sweep_number") if known["number"] is None else known["number"],
        variables.get("phase_period", known["period"]),
        reduce(lambda a, b: a | b, (origin == name for name in STARTS_FROM_ZT)),
        "rhi" in str(mode) or "elevation" in ray_dims,
        variables.get("recorded_fields"),
        {name: variables.get(name, known["root"].get(name)) for name in FACTS}
        | {"sweep_fixed_angle": variables.get("sweep_fixed_angle", variables.get("fixed_angle"))}
        | {"wavelength": variables.get("wavelength", known["root"].get("wavelength", known["wavelength"]))},
        None
        if times is None or times.dtype.kind != "M"
        else xr.Variable(times.dims, times.to_base_variable().data.astype("M8[ns]").astype(np.int64)),
        variables.get("ray_nyquist"),
        site_id(site_of(sweep) or known["site"]),
        origin == "level2",
    )
