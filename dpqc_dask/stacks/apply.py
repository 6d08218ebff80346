"""`apply_qc`: the quality control for xarray objects."""

import re
from collections.abc import Callable, Mapping
from functools import cache, partial
from importlib.metadata import version
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..catalog.plan import Resolved
from ..model.errors import UsageError, warn
from ..model.fields import FIELDS, REFLECTIVITIES, period_from_span
from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE, SURE_FOLD, fold_warning, skip_warning
from ..model.large_pages import LargePages
from ..read.conform import conformed, gridded_names, range_in_metres, source_format
from ..read.level2_records import SPEED_OF_LIGHT
from ..settings import Settings, as_settings
from ..settings.plugins import Plugins, load_plugins
from ..steps.custom import Shipped
from ..steps.kernel import is_lazy
from ..steps.rain.cautions import rain_cautions
from .form import CHECKSUM
from .judging import (
    is_regular,
    judged_stack,
    settings_for,
)
from .judging_arrays import Judged, finish_volumes, judge_arrays, result_of
from .pyart_radars import is_radar, judged_radar
from .trees import QC_LABELS, facts_of

Data = TypeVar("Data", xr.DataTree, xr.Dataset, Any)


def apply_qc(
    data: Data, settings: Settings | None = None, *, profile: str | None = None, altitude: float | None = None,
    plugins: Plugins = None,
) -> Data:  # fmt: skip
    """Quality control radar data that are in memory or lazy.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataTree or pyart.core.Radar
        A sweep, a volume, a tree from xradar, a stack, a tree of stacks or a Radar.
    settings : Settings, optional
        By default, stacks from `open_campaign` use the settings of their catalog, and other data those of the paper.
    profile : {"paper", "enhanced", "auto"}, optional
        Changes the profile, and leaves the other settings as they are.
    altitude : float, optional
        The antenna's height in m above sea level, for data that do not give it.
    plugins : optional
        As for `reprocess`.

    Returns
    -------
    xarray.Dataset, xarray.DataTree or pyart.core.Radar
        A new object of the kind given, which also has CZ, SD, KD and `qc_flags`. Removed gates are missing in all
        fields but ZT, DZ and SQ. Lazy data stay lazy.

    Examples
    --------
    >>> from dpqc_dask import Settings, apply_qc, read_volume
    >>> volume = read_volume("dpqc-demo/radar/SIMA/SIMA_20240601_180000.uf.gz")
    >>> sweep = apply_qc(volume, Settings(rh={"min": 0.85}))["sweep_0"]
    >>> round(float(sweep["RH"].min()), 2)
    0.85
    >>> bool((sweep["CZ"].notnull() == (sweep["qc_flags"] == 0)).all())
    True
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
    judged: dict[str, list[Judged]] = {}
    cautions: dict[str, None] = {}
    resolve = cache(partial(_resolved, settings, profile, loaded))
    pages = LargePages(2 * sum(sweep.nbytes for sweep in sweeps.values()))
    for path, sweep in sweeps.items():
        if "qc_flags" in sweep:
            warn("these data have been quality controlled before, and DR may already include a calibration offset")
        if 0 in sweep.sizes.values():
            raise UsageError("the data hold no gates")
        sweep = sweeps[path] = _with_radar(sweep, settings, altitude)
        known: dict[str, Any] = {
            "origin": origins[path],
            "period": period,
            "altitude": altitude,
            "number": None,
            "root": root,
            "site": (settings and settings.radar.id) or str(root_attrs.get("instrument_name") or ""),
        }
        if settings and settings.radar.altitude_m is not None:
            known["altitude"] = settings.radar.altitude_m
        if "source_format" not in sweep.attrs and (named := re.fullmatch(r"sweep_(\d+)", names.get(path) or "")):
            known["number"] = int(named.group(1))  # xradar's sweep_number is the file's own, which may start anywhere
        known["facts"] = facts_of(sweep, top) if CHECKSUM in sweep.attrs else {}
        known["wavelength"] = known["facts"].get("wavelength", _wavelength(sweep, top))
        resolved = _settings_of(sweep, known["facts"], resolve)
        reach = settings.max_range_km if settings else None
        if reach and not (range_in_metres(sweep) <= np.float32(reach * 1000)).any():
            raise UsageError("the data hold no gates within max_range_km")
        cautions |= dict.fromkeys(_cautions(sweep, known, resolved))
        if is_regular(sweep):
            results[path] = judged_stack(sweep, resolved, reach)
        else:
            with pages.in_use():
                judged[path] = judge_arrays(sweep, resolved, reach, known)
    with pages.in_use():
        finish_volumes([piece for pieces in judged.values() for piece in pieces])
        results |= {path: result_of(pieces, sweeps[path], top) for path, pieces in judged.items()}
    _warn_of_skips(results)
    for caution in cautions:
        warn(caution)
    if isinstance(data, xr.Dataset):
        return results["."]
    if judged and "." not in results and "settings_id" in datasets["."].attrs:
        first = results[next(iter(judged))].attrs
        datasets["."] = datasets["."].assign_attrs({name: first[name] for name in QC_LABELS if name in first})
    return xr.DataTree.from_dict(datasets | results, name=data.name)


def _cautions(sweep: xr.Dataset, known: Mapping[str, Any], resolved: list[Resolved]) -> list[str]:
    """The warnings that a run would give, except those for which lazy labels would have to be computed."""
    recorded = sweep.variables.get("wavelength", known["root"].get("wavelength", known["wavelength"]))
    level = sweep.variables.get("melting_level", known["facts"].get("melting_level"))
    if is_lazy(recorded):
        return []
    lowest = 0.0 if is_lazy(level) else float(np.min(np.asarray(level, float)))
    return [
        caution
        for own in (one.settings for one in dict.fromkeys(resolved))
        for wavelength in np.unique(
            np.asarray(own.radar.wavelength_cm / 100 if own.radar.wavelength_cm else recorded, float)
        )
        for caution in rain_cautions(own, wavelength, lowest, bool({"DR", "RH", "PH"} & sweep.keys()))
    ]


def _wavelength(*datasets: xr.Dataset) -> float | None:
    """The wavelength from CfRadial's frequency, as xradar passes it on."""
    found = [own["frequency"].values.ravel() for own in datasets if "frequency" in own.variables]
    return next((SPEED_OF_LIGHT / float(hertz[0]) for hertz in found if hertz.size and hertz[0] > 1e8), None)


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
    sweep: xr.Dataset, facts: Mapping[str, Any], resolve: Callable[[Any, bool], Resolved]
) -> list[Resolved]:
    """The settings of each volume of a stack, or of a single sweep."""
    if "settings" in sweep.variables and set(sweep["settings"].dims) <= {"time"}:
        texts = np.broadcast_to(sweep["settings"].values, sweep.sizes.get("time", 1)).tolist()
    else:
        texts = [facts.get("settings")] * (sweep.sizes.get("time", 1) if "ray_time" in sweep.variables else 1)
    is_judged = "qc_flags" in sweep
    return [resolve(text, is_judged) for text in texts]


def _resolved(
    given: Settings | None, profile: str | None, plugins: tuple[Shipped, ...], text: Any, is_judged: bool
) -> Resolved:
    if given is None and is_judged:
        given = as_settings(None, plugins)
    own = settings_for(text, given, plugins) if text and isinstance(text, str) else given or as_settings(None, plugins)
    return Resolved(own if profile is None else own.updated({"profile": profile}))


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
    confidences = (result[FOLD_CONFIDENCE] for result in results.values() if FOLD_CONFIDENCE in result)
    if unsure := sum(int((own < SURE_FOLD).sum()) for own in confidences if not is_lazy(own)):
        warn(fold_warning(unsure))
