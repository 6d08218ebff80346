"""The tests that follow a survey's map of fixed clutter and blocked rays. docs/survey.md gives the method."""

import math
from typing import Any

import numpy as np

from ..model.clutter_map import CELLS, ClutterMap, MappedSweep, cells_of
from ..model.flags import BLOCKED, CLUTTER, FURTHER
from ..model.strict import says
from .kernel import unsplit
from .scan import Verdict
from .step import Panel, Step, Switched

TABLES = ("qc_clutter", "qc_blocked")  # no plugin's name starts like these


class Clutter(Switched):
    """Not in the paper: removes echo where a survey's map has fixed clutter, unless it is well above that clutter."""

    map: str | None = says(None, "the clutter map, made by dpqc survey -o FILE.nc", min_length=1)
    margin_db: float = says(8.0, "echo stays if it is more than this above the usual clutter", ge=-20, le=100)


class Blocked(Switched):
    """Not in the paper: flags all gates, with or without echo, that the clutter map marks as blocked."""


def _clutter(mapped: MappedSweep, cz: np.ndarray, azimuth: np.ndarray, range_m: np.ndarray, above: float) -> np.ndarray:
    degrees, cells = cells_of(azimuth, range_m)
    limits = (mapped.levels() + np.float32(above))[degrees]
    return np.asarray((cz <= limits.take(cells, 1, mode="clip")) & (cells < CELLS))


def _blocked(mapped: MappedSweep, _: np.ndarray, azimuth: np.ndarray, range_m: np.ndarray, __: float) -> np.ndarray:
    return np.asarray(range_m >= mapped.blocked_from_m[cells_of(azimuth, range_m)[0], None])


def _on_sweeps(
    cz: np.ndarray, *others: Any, test: Any, found: ClutterMap, site: str, range_m: np.ndarray, above: float
) -> tuple[np.ndarray, np.ndarray]:
    """The gates that fail, and the sweeps that the map does not have."""
    outer = np.broadcast_shapes(cz.shape[:-2], *(a.shape[:-1] for a in others[:2]), *map(np.shape, others[2:]))
    cz = np.broadcast_to(cz, outer + cz.shape[-2:])
    azimuth, elevation = (np.broadcast_to(angles, cz.shape[:-1]) for angles in others[:2])
    fixed, latitude, longitude, is_rhi = (np.broadcast_to(fact, outer) for fact in others[2:])
    failed, unmapped = np.zeros(cz.shape, bool), np.zeros(outer, bool)
    for at in np.ndindex(outer):
        if (real := np.isfinite(azimuth[at] + elevation[at])).any():
            angle = fixed[at] if np.isfinite(fixed[at]) else np.median(elevation[at][real])
            position = float(latitude[at]), float(longitude[at])
            if not is_rhi[at] and (mapped := found.find(site, float(angle), position)):
                failed[at] = test(mapped, cz[at], azimuth[at], range_m, above) & real[:, None]
            else:
                unmapped[at] = True
    return failed, unmapped


def _failing(verdict: Verdict, name: str, test: Any, above: float = 0.0) -> Any:
    import xarray as xr

    scan = verdict.scan
    along = scan.azimuth * 0 + scan.elevation * 0
    facts = [scan.facts.get(fact) for fact in ("sweep_fixed_angle", "latitude", "longitude")]
    facts = [math.nan if fact is None or scan.rays in getattr(fact, "dims", ()) else fact for fact in facts]
    cores = [[scan.rays, "range"], [scan.rays], [scan.rays], [], [], [], []]
    inputs = (verdict.fields["CZ"], along + scan.azimuth, along + scan.elevation, *facts, scan.is_rhi)
    known = {"found": verdict.settings.qc_map(), "site": scan.site, "range_m": scan.range.values}
    failed, unmapped = xr.apply_ufunc(
        _on_sweeps, *map(unsplit, inputs, cores), input_core_dims=cores, output_core_dims=[cores[0], []],
        kwargs=known | {"test": test, "above": above}, dask="parallelized", output_dtypes=[bool, bool],
    )  # fmt: skip
    verdict.skip(name, unmapped | verdict.further_skipped[name])
    return failed


def _remove_clutter(verdict: Verdict, own: Clutter) -> None:
    failed = _failing(verdict, CLUTTER, _clutter, own.margin_db + verdict.settings.calibration.dbz)
    verdict.remove(CLUTTER, failed)


def _flag_blocked(verdict: Verdict, _: Blocked) -> None:
    """Flag all blocked gates, even empty or removed ones, since the radar could not see there either."""
    failed = _failing(verdict, BLOCKED, _blocked)
    if (gates := verdict.scan.facts.get("n_gates")) is not None:  # not the padding of a stack
        failed = failed & (verdict.scan.range.copy(data=np.arange(verdict.scan.range.size)) < gates)
    verdict.remove(BLOCKED, failed)
    verdict.further[BLOCKED], verdict.flags = failed, verdict.flags | failed * np.uint16(FURTHER)


STEPS = (
    Step(BLOCKED, 156, Blocked, run=_flag_blocked, panel=lambda _: Panel("CZ", "on blocked rays"), judges_echo=False,
         table="qc_blocked"),
    Step(CLUTTER, 158, Clutter, run=_remove_clutter, panel=lambda _: Panel("CZ", "mapped clutter"), table="qc_clutter"),
)  # fmt: skip
