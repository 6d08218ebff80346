"""`apply_qc`: the quality control for xarray objects."""

import math
import re
from collections.abc import Mapping
from functools import cache, partial, reduce
from importlib.metadata import version
from itertools import groupby
from typing import Any, NamedTuple, TypeVar

import numpy as np
import xarray as xr

from ..catalog.plan import Effective, Resolved
from ..model.errors import UsageError, warn
from ..model.fields import FIELDS, REFLECTIVITIES, field_bits, period_from_span
from ..model.flags import DEALIAS_SKIPPED, skip_warning, widened
from ..model.volume import variable_attrs
from ..read.conform import conformed, gridded_names, range_in_metres, source_format
from ..settings import Settings, as_settings
from ..settings.plugins import Plugins, load_plugins
from ..steps.custom import Shipped
from ..steps.kernel import is_lazy
from ..steps.pipeline import finish_volume, judge
from ..steps.scan import FACTS, STARTS_FROM_ZT, Scan, Verdict
from .checksums import as_text, checksum_of
from .form import CHECKSUM, FIELD_NAMES, FLAGS, TALLY
from .judging import (
    NO_ALTITUDE,
    earlier_edits,
    further_tests,
    is_regular,
    judged_stack,
    label_variables,
    qc_labels,
    settings_for,
    step_origins,
    with_field_names,
)
from .pyart_radars import is_radar, judged_radar
from .trees import QC_LABELS, facts_of, unstacked

Data = TypeVar("Data", xr.DataTree, xr.Dataset, Any)


def apply_qc(
    data: Data, settings: Settings | None = None, *, profile: str | None = None, altitude: float | None = None,
    plugins: Plugins = None,
) -> Data:  # fmt: skip
    """Quality control a sweep, a volume, any xradar tree, a stack, a tree of stacks or a Py-ART Radar.

    Returns a new object of the same kind with CZ, SD, KD and `qc_flags`; lazy input stays lazy.
    Without `settings`, stacks from `open_campaign` use those of their catalog, and all else the
    paper's. `profile` changes the profile of whichever settings are used. `altitude` (m above sea level)
    is for data that do not give the antenna's.
    """
    if profile is not None:
        as_settings(settings, plugins).updated({"profile": profile})  # refuses an unknown one before any work
    if is_radar(data):
        judging = partial(apply_qc, settings=settings, profile=profile, plugins=plugins)
        return judged_radar(data, as_settings(settings, plugins), altitude, judging)
    sweeps: dict[str, xr.Dataset]
    names: dict[str, Any]
    root_attrs: dict[Any, Any]
    root: dict[Any, xr.Variable] = {}
    if isinstance(data, xr.DataTree):
        root = {name: variable for name, variable in data.root.variables.items() if not variable.ndim}
        nodes = {node.relative_to(data): node for node in data.subtree}
        datasets = {path: node.to_dataset(inherit=False) for path, node in nodes.items()}
        sweeps = {path: _with_site(node) for path, node in nodes.items() if _is_sweep(node.dataset)}
        names, root_attrs = {path: node.name for path, node in nodes.items()}, data.root.attrs
    elif isinstance(data, xr.Dataset):
        sweeps, names, root_attrs = ({".": data} if _is_sweep(data) else {}), {}, {}
    else:
        raise UsageError(f"apply_qc takes an xarray Dataset or DataTree, or a Py-ART Radar, not {type(data).__name__}")
    loaded = load_plugins(plugins)
    settings = None if settings is None else as_settings(settings, loaded)
    custom = settings.fields if settings else {}
    if settings:
        settings.warn_of_idle_limits()
    origins = {path: source_format(sweep, root_attrs) for path, sweep in sweeps.items()}
    _warn_of_shifted_rays(sweeps, origins)
    sweeps = {path: conformed(sweep, custom, origins[path]) for path, sweep in sweeps.items()}
    ours = any("source_format" in sweep.attrs or "source_format" in sweep.variables for sweep in sweeps.values())
    if not any(name in sweep for sweep in sweeps.values() for name in (FIELDS if ours else REFLECTIVITIES)):
        raise UsageError(
            "found no sweep with azimuth, elevation, range and a reflectivity that we know; "
            "the setting fields.DZ names an unusual one"
        )
    sweeps = {path: sweep for path, sweep in sweeps.items() if FIELDS.keys() & sweep.keys()}
    needs_period = [sweep["PH"].variable for sweep in sweeps.values() if "PH" in sweep and "phase_period" not in sweep]
    period = 360.0 if "level2" in origins.values() else _period(needs_period)

    top = data.root.to_dataset() if isinstance(data, xr.DataTree) else xr.Dataset()
    results: dict[str, xr.Dataset] = {}
    judged: dict[str, list[_Judged]] = {}
    for path, sweep in sweeps.items():
        if "qc_flags" in sweep:
            warn("these data have been quality controlled before, and any calibration of DR is in them")
        if 0 in sweep.sizes.values():
            raise UsageError("the data hold no gates")
        sweep = sweeps[path] = _with_radar(sweep, settings, altitude)
        known: dict[str, Any] = {
            "origin": origins[path],
            "period": period,
            "altitude": altitude,
            "number": None,
            "root": root,
        }
        if settings and settings.radar.altitude_m is not None:
            known["altitude"] = settings.radar.altitude_m
        if "source_format" not in sweep.attrs and (named := re.fullmatch(r"sweep_(\d+)", names.get(path) or "")):
            known["number"] = int(named.group(1))  # xradar's sweep_number is the file's own, which may start anywhere
        known["facts"] = facts_of(sweep, top) if CHECKSUM in sweep.attrs else {}
        resolved = _settings_of(sweep, known["facts"], settings, profile, loaded)
        reach = settings.max_range_km if settings else None
        if reach and not (range_in_metres(sweep) <= np.float32(reach * 1000)).any():
            raise UsageError("the data hold no gates within max_range_km")
        if is_regular(sweep):
            results[path] = judged_stack(sweep, resolved, reach)
        else:
            judged[path] = _judge(sweep, resolved, reach, known)
    _finish_volumes([piece for pieces in judged.values() for piece in pieces])
    results |= {path: _described(pieces, sweeps[path], top) for path, pieces in judged.items()}
    _warn_of_skips(results)
    if isinstance(data, xr.Dataset):
        return results["."]
    if judged and "." not in results and "settings_id" in datasets["."].attrs:
        first = results[next(iter(judged))].attrs
        datasets["."] = datasets["."].assign_attrs({name: first[name] for name in QC_LABELS if name in first})
    return xr.DataTree.from_dict(datasets | results, name=data.name)


def _with_radar(sweep: xr.Dataset, settings: Settings | None, altitude: float | None) -> xr.Dataset:
    """Our own labels are replaced by what the user says of the radar, so that they tell what the QC used."""
    radar = (settings or Settings()).radar
    said = {
        "latitude": radar.latitude, "longitude": radar.longitude, "nyquist_velocity": radar.nyquist_m_s,
        "altitude": altitude if radar.altitude_m is None else radar.altitude_m,
        "wavelength": radar.wavelength_cm and radar.wavelength_cm / 100,
    }  # fmt: skip
    variables = sweep.variables if CHECKSUM in (*sweep.variables, *sweep.attrs) else {}
    changed = {
        name: variables[name].copy(data=np.full(variables[name].shape, value, variables[name].dtype))
        for name, value in said.items()
        if value is not None and name in variables
    }
    return sweep.assign(changed) if changed else sweep


def _settings_of(
    sweep: xr.Dataset,
    facts: Mapping[str, Any],
    given: Settings | None,
    profile: str | None,
    plugins: tuple[Shipped, ...],
) -> list[Resolved]:
    """For each volume of a stack, or for a sweep."""
    if "settings" in sweep.variables and set(sweep["settings"].dims) <= {"time"}:
        texts = np.broadcast_to(sweep["settings"].values, sweep.sizes.get("time", 1)).tolist()
    else:
        texts = [facts.get("settings")] * (sweep.sizes.get("time", 1) if "ray_time" in sweep.variables else 1)
    if given is None and "qc_flags" in sweep:
        given = as_settings(None, plugins)

    @cache
    def resolve(text: Any) -> Resolved:
        own = (
            settings_for(text, given, plugins)
            if text and isinstance(text, str)
            else given or as_settings(None, plugins)
        )
        return Resolved(own if profile is None else own.updated({"profile": profile}))

    return list(map(resolve, texts))


def _warn_of_shifted_rays(sweeps: Mapping[str, xr.Dataset], origins: Mapping[str, str]) -> None:
    from_xradar = any(origins[path] == "sigmet" and "DBZH" in sweep for path, sweep in sweeps.items())
    if from_xradar and version("xradar").startswith("0.12."):
        warn("xradar 0.12 puts a Sigmet file's fields one ray out of step with each other; use read_volume")


def _is_sweep(dataset: xr.Dataset) -> bool:
    return all(name in dataset.variables for name in ("azimuth", "elevation", "range")) and bool(gridded_names(dataset))


def _with_site(node: xr.DataTree) -> xr.Dataset:
    """xradar keeps the altitude at the root, where a sweep does not inherit it."""
    sweep = node.to_dataset()
    above = next((parent["altitude"] for parent in node.parents if "altitude" in parent.variables), None)
    if "altitude" in sweep.variables or above is None:
        return sweep
    per_ray = above.variable.median() if above.ndim else above.variable
    return sweep.assign_coords(altitude=per_ray)


def _period(phases: list[xr.Variable]) -> Any:
    if not phases:
        return 360.0
    extremes = [extreme for phase in phases for extreme in (phase.min(), phase.max())]
    return xr.apply_ufunc(
        lambda *values: np.asarray(period_from_span([values])), *extremes, dask="parallelized", output_dtypes=[float]
    )


class _Judged(NamedTuple):
    """A sweep, or the times of a stack that share their settings."""

    sweep: xr.Dataset
    verdict: Verdict


def _judge(sweep: xr.Dataset, resolved: list[Resolved], reach: float | None, known: Mapping[str, Any]) -> list[_Judged]:
    sweep = sweep.drop_vars(["qc_restored", DEALIAS_SKIPPED, CHECKSUM, TALLY], errors="ignore")
    if reach:
        sweep = sweep.isel(range=np.flatnonzero(range_in_metres(sweep) <= np.float32(reach * 1000)))
    if "settings" in sweep.variables:
        sweep = sweep.assign(label_variables(sweep, resolved))
    pieces, start = [], 0
    for own, run in groupby(resolved):
        times = slice(start, start := start + len(list(run)))
        pieces.append(
            _judge_one(sweep if times == slice(0, len(resolved)) else sweep.isel(time=times), own.settings, known)
        )
    return pieces


def _described(pieces: list[_Judged], given: xr.Dataset, root: xr.Dataset) -> xr.Dataset:
    """The result, with the provenance that a sweep of ours has in its attributes."""
    result, settings = _joined(pieces), pieces[0].verdict.settings
    if FIELD_NAMES in result["range"].attrs:
        return with_field_names(result)
    if CHECKSUM not in given.attrs:
        return result
    result.attrs = {
        name: value for name, value in result.attrs.items() if name not in (CHECKSUM, "skipped_tests", DEALIAS_SKIPPED)
    }
    try:
        before = unstacked(given[[name for name in given if name in FIELDS or "range" not in given[name].dims]], root)
    except UsageError:  # it is no longer on even gates
        before = None
    if before is None:
        return result.assign_attrs(settings_id="")
    volume, found = before
    effective = Effective(Resolved(settings), volume.attrs["melting_level"], volume.attrs["sounding"])
    result.attrs |= qc_labels(effective) | {TALLY: as_text({"steps": step_origins(settings)})}
    made = [*pieces[0].verdict.fields, *FLAGS]
    if found.checksum and (
        after := unstacked(result[[n for n in result if n in made or "range" not in result[n].dims]], root)
    ):
        edits = earlier_edits(volume, found, "qc_flags" in given)
        result.attrs[CHECKSUM] = as_text(checksum_of(after[0], after[1].sweep, found.checksum["whole"], edits))
    return result


def _finish_volumes(pieces: list[_Judged]) -> None:
    together: dict[object, list[Verdict]] = {}
    for sweep, verdict in pieces:
        grid = verdict.scan.is_rhi, *verdict.scan.range.values[:2].tolist()
        together.setdefault(id(verdict) if "sweep" in sweep.dims else grid, []).append(verdict)
    for verdicts in together.values():
        finish_volume(verdicts, verdicts[0].settings)


def _joined(pieces: list[_Judged]) -> xr.Dataset:
    results = [_result(*piece) for piece in pieces]
    if len(results) == 1:
        return results[0]
    fills = {"qc_restored": np.uint16(0), DEALIAS_SKIPPED: False}
    return xr.concat(
        results, "time", data_vars="all", coords="minimal", compat="override", join="override", fill_value=fills
    )


def _judge_one(sweep: xr.Dataset, settings: Settings, known: Mapping[str, Any]) -> _Judged:
    scan = _scan(sweep, known)
    melting_level = sweep.variables.get("melting_level", xr.Variable((), known["facts"].get("melting_level", math.nan)))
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
    return _Judged(sweep, judge(scan, settings, qc_height))


def _result(sweep: xr.Dataset, verdict: Verdict) -> xr.Dataset:
    scan, settings, qc_height = verdict.scan, verdict.settings, verdict.qc_height_km
    tests = further_tests(settings)
    fields = {step.name: step.attrs for step in settings.steps if step.attrs}
    gridded = verdict.masked_fields(in_place=True) | {"qc_flags": widened(verdict.flags, tests, verdict.further)}
    if verdict.restored is not None:
        gridded["qc_restored"] = verdict.restored
    order = next(iter(scan.fields.values())).dims
    results = {
        name: xr.Variable(order, values.transpose(*order).data, variable_attrs(name, tests, fields))
        for name, values in gridded.items()
    }
    skipped = widened((xr.Variable((), 0) + verdict.skipped).astype(np.uint16), tests, verdict.further_skipped)
    results["skipped_tests"] = xr.Variable(skipped.dims, skipped.data, variable_attrs("skipped_tests", tests))
    if "VC" in verdict.fields:
        results[DEALIAS_SKIPPED] = xr.Variable((), False) | verdict.declined["VC"]
    results["qc_height"] = xr.Variable(qc_height.dims, qc_height.data, {"units": "km"})
    if "settings" not in sweep.variables:
        sweep = sweep.assign_attrs(settings=settings.model_dump_json())
    others = {name: sweep.variables[name] for name in sweep.data_vars if name not in (*scan.fields, "recorded_fields")}
    return xr.Dataset(
        results | {name: v for name, v in others.items() if name not in results}, sweep.coords, sweep.attrs
    )


def _require_source(altitude: np.ndarray, recorded: np.ndarray, source: str) -> np.ndarray:
    """In a stack, a sweep without the field is padded with missing values, and would lose all its echo."""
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
    if altitude is None or (not is_lazy(altitude) and np.isnan(altitude).any()):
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
        | {"sweep_fixed_angle": variables.get("sweep_fixed_angle", variables.get("fixed_angle"))},
        None
        if times is None or times.dtype.kind != "M"
        else times.to_base_variable().astype("M8[ns]").astype(np.int64),
        variables.get("ray_nyquist"),
    )


def _warn_of_skips(results: Mapping[str, xr.Dataset]) -> None:
    """Once for the whole call. Lazy results only record them, since looking would compute."""
    names: dict[str, None] = {}
    for skipped in (result["skipped_tests"] for result in results.values() if not is_lazy(result["skipped_tests"])):
        bits = int(np.bitwise_or.reduce(skipped.values, axis=None))
        names |= {name: None for bit, name in enumerate(skipped.attrs["flag_meanings"].split()) if bits >> bit & 1}
    declined = (result[DEALIAS_SKIPPED] for result in results.values() if DEALIAS_SKIPPED in result)
    if any(marks.any() for marks in declined if not is_lazy(marks)):
        names["dealias"] = None
    if names:
        warn(skip_warning(list(names)))
