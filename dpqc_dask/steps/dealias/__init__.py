"""Dealiasing of the radial velocity. docs/dealiasing.md gives the method."""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...model.fields import FIELDS
from ...model.strict import StrictModel, says
from ..kernel import unsplit
from ..scan import Scan, Verdict
from ..step import Step
from .volume import Doppler, dealias_volume

_Speed = Annotated[float, Field(ge=-150, le=150)]
_Level = tuple[Annotated[float, Field(ge=-500, le=50_000)], _Speed, _Speed]


class Dealias(StrictModel):
    """Not in the paper: adds VC, the dealiased velocity, on the gates that are kept."""

    enabled: bool = False
    drop_doubtful: bool = says(True, "in a sweep with folds, leave VC missing where no fold fits the neighbours")
    use_sounding: bool = says(True, "take the wind from the volume's sounding, if that has winds")
    wind: tuple[_Level, ...] = says((), "your own wind profile, as levels of [m above sea level, u, v] in m/s")


def _run(verdicts: list[Verdict], own: Dealias) -> None:
    for verdict in verdicts:
        verdict.declined["VC"] = False
    singles = []
    for verdict in (verdict for verdict in verdicts if "VR" in verdict.fields):
        if verdict.fields["VR"].ndim > 2 or verdict.fields["VR"].chunks or verdict.flags.chunks:
            _run_on_stack(verdict, own)
        else:
            singles.append(verdict)
    inputs = [[np.asarray(values) for values in _inputs(verdict)] for verdict in singles]
    sweeps = [Doppler(*arrays[:-1], bool(arrays[-1])) for arrays in inputs]  # type: ignore[call-arg, arg-type]
    altitude = float(np.mean(np.asarray(singles[0].scan.altitude))) if singles and own.wind else 0.0
    results = dealias_volume(sweeps, own.drop_doubtful, own.wind, altitude)
    for verdict, (values, declined, confidence) in zip(singles, results, strict=True):
        verdict.declined["VC"], verdict.fold_confidence = declined, confidence
        verdict.fields["VC"] = type(verdict.flags)((verdict.scan.rays, "range"), values)


def _inputs(verdict: Verdict) -> list[Any]:
    """In the order of a Doppler's, with rays and range last."""
    scan = verdict.scan
    gridded = (values.transpose(..., scan.rays, "range") for values in (verdict.fields["VR"], verdict.flags))
    along = scan.azimuth * 0 + scan.elevation * 0
    per_ray = ((along + values).transpose(..., scan.rays) for values in (scan.azimuth, scan.elevation, _nyquist(scan)))
    return [*gridded, *per_ray, scan.range, scan.is_rhi]


def _nyquist(scan: Scan) -> Any:
    usual = scan.facts.get("nyquist_velocity")
    if usual is None or np.dtype(getattr(usual, "dtype", float)).hasobject:  # xradar's way to say unknown
        usual = math.nan
    return usual if scan.ray_nyquist is None else scan.ray_nyquist.fillna(usual)


def _run_on_stack(verdict: Verdict, own: Dealias) -> None:
    import xarray as xr

    *arrays, range_m, is_rhi = _inputs(verdict)
    sweep, rays = ["sweep"] * ("sweep" in arrays[0].dims), verdict.scan.rays
    cores = [[*sweep, rays, "range"]] * 2 + [[*sweep, rays]] * 3
    arrays.append(xr.zeros_like(arrays[2]) + verdict.scan.altitude)
    cores.append(cores[-1])
    verdict.fields["VC"], verdict.declined["VC"], verdict.fold_confidence = xr.apply_ufunc(
        _on_volumes, *map(unsplit, arrays, cores), input_core_dims=cores, output_core_dims=[cores[0], sweep, sweep],
        kwargs={"range_m": range_m.values, "is_rhi": bool(is_rhi), "own": own, "rank": len(sweep)},
        dask="parallelized", output_dtypes=[np.float32, bool, np.float32],
    )  # fmt: skip


def _on_volumes(*arrays: np.ndarray, range_m: np.ndarray, is_rhi: bool, own: Dealias, rank: int) -> tuple[Any, ...]:
    shape = arrays[0].shape
    arrays = (*arrays[:2], *(np.broadcast_to(array, shape[:-1]) for array in arrays[2:]))
    values, declined, confidence = np.empty(shape, np.float32), np.empty(shape[:-2], bool), np.empty(shape[:-2], "f4")
    for volume in np.ndindex(shape[: -2 - rank]):
        places = [(*volume, *sweep) for sweep in np.ndindex(shape[-2 - rank : -2])]
        sweeps = [Doppler(*(array[place] for array in arrays[:-1]), range_m, is_rhi) for place in places]  # type: ignore[call-arg, arg-type]
        results = dealias_volume(sweeps, own.drop_doubtful, own.wind, float(arrays[-1][volume].flat[0]))
        for place, result in zip(places, results, strict=True):
            values[place], declined[place], confidence[place] = result
    return values, declined, confidence


_ATTRS = FIELDS["VR"].attrs | {"long_name": "dealiased radial velocity"}
STEPS = (Step("VC", 10_000, Dealias, ("VR",), is_test=False, attrs=_ATTRS, run_on_volume=_run, table="dealias"),)
