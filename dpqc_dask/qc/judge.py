"""The one path through the quality control: settings and a scan in, flags and derived fields out."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from ..errors import UsageError
from ..fields import FIELDS, REFLECTIVITIES
from ..flags import BIT, OPTIONAL_TESTS
from ..settings.model import Area, Settings
from . import ray, ufuncs
from .scan import Scan, choose

_HEIGHT_LIMITED = ("rh", "dr", "sd", "kd", "ap", "sq")
_HAS = {"RH": ray.HAS_RH, "DR": ray.HAS_DR, "PH": ray.HAS_PH, "KD": ray.HAS_KD, "SQ": ray.HAS_SQ}
# Gates that were gone when a field was derived have no value in it to judge.
_GONE_BEFORE = {"PH": ray.BEFORE_PHASE, "SD": ray.BEFORE_PHASE, "KD": ray.BEFORE_PHASE | ray.SD}
_NEED_REFLECTIVITY = ("no_echo", "cz", *_HEIGHT_LIMITED, *OPTIONAL_TESTS)
_READ_SD = ("neighbourhood", "protect", "speckle")
_ANY = (-math.inf, math.inf)


@dataclass
class Verdict:
    flags: xr.Variable
    fields: dict[str, xr.Variable]  # calibrated and derived, but not yet masked
    skipped: Any  # per sweep, the bits of the tests that lacked their field
    restored: xr.Variable | None = None

    def masked_fields(self) -> dict[str, xr.Variable]:
        return {
            name: ufuncs.keep_passed(values, self.flags) if FIELDS[name].masked else values
            for name, values in self.fields.items()
        }


def judge(scan: Scan, settings: Settings, qc_height_km: Any, *, flags_only: bool = False) -> Verdict:
    """With `flags_only`, which is faster, the verdict has no field but CZ."""
    fields = dict(scan.fields)
    fields["CZ"] = starting_reflectivity(scan, settings.cz.source)
    for name, offset in (("CZ", settings.calibration.dbz), ("DR", settings.calibration.dr)):
        if offset and name in fields:
            fields[name] = ufuncs.calibrate(fields[name], offset)
    cz = fields["CZ"]
    regions = list(_regions(settings))
    reads_derived = any(map(settings.runs, _READ_SD)) or any(name in _GONE_BEFORE for _, _, name, _ in regions)
    limits = _limits(settings, flags_only and not reads_derived)
    blind, echo = scan.is_blind, cz
    if blind is not False or not settings.no_echo.enabled:
        echo = choose(blind | (not settings.no_echo.enabled), reduce(lambda a, b: a.fillna(b), fields.values()), cz)
    flags, unfolded, sd, kd = ufuncs.judge_ray(
        echo,
        *(fields.get(name, cz) for name in ("CZ", "DR", "RH", "PH", "KD", "SQ")),
        scan.range,
        scan.elevation,
        scan.altitude,
        qc_height_km,
        settings.unfold.period or scan.phase_period,
        sum(scan.has(name) * bit for name, bit in _HAS.items()) + blind * ray.BLIND,
        numbers=limits,
    )
    if "PH" in fields:
        fields |= {"PH": unfolded, "SD": sd}
    if (fields.pop("KD", None) is not None and limits.kd_from_file) or ("PH" in fields and limits.kd_from_phase):
        fields["KD"] = kd

    has = {name: scan.has(name) for name in ("RH", "DR", "PH", "SQ")}
    has |= {"SD": has["PH"], "CZ": True}
    has["KD"] = (scan.has("KD") & bool(limits.kd_from_file)) | (has["PH"] & bool(limits.kd_from_phase))
    needs = {"rh": "RH", "dr": "DR", "sd": "SD", "kd": "KD", "ap": "DR", "sq": "SQ", "neighbourhood": "RH"}
    skipped: Any = sum((1 - has[name]) * BIT[test] for test, name in needs.items() if settings.runs(test))
    for test, area, name, region in regions:
        chosen = _is_among(scan.sweep_number, area.sweeps)
        usable = has[name] if name in has else scan.has(name)
        skipped = skipped | chosen * (1 - usable) * BIT[test]
        flags = ufuncs.flag_region(flags, fields.get(name, cz), *scan.geometry, chosen & usable, numbers=region)

    judged, restored = _optional_steps(scan, settings, flags, cz, sd)
    if judged is not flags:
        flags = choose(blind, flags, judged)
    has_echo = reduce(lambda a, b: a | b, map(scan.has, REFLECTIVITIES))
    unjudged = sum(BIT[test] for test in _NEED_REFLECTIVITY if settings.runs(test))
    shown = {name: fields[name] for name in (["CZ"] if flags_only else FIELDS) if name in fields}
    return Verdict(flags, shown, skipped * (has_echo | blind) | blind * unjudged, restored)


def _optional_steps(
    scan: Scan, settings: Settings, flags: xr.Variable, cz: xr.Variable, sd: xr.Variable
) -> tuple[xr.Variable, xr.Variable | None]:
    rh, restored = scan.fields.get("RH", cz), None
    removes, restores = settings.runs("neighbourhood"), settings.runs("protect")
    if settings.runs("spike"):
        flags = ufuncs.flag_spikes(
            flags, cz, rh, scan.scan_angle, scan.range, scan.has("RH"), scan.is_rhi,
            rays=scan.rays, numbers=(settings.spike.max_width_deg, settings.spike.min_length_km),
        )  # fmt: skip
    if removes or restores:
        around, storm = settings.neighbourhood, settings.protect
        numbers = (
            around.width_deg,
            around.length_km,
            removes,
            around.min_share,
            restores,
            storm.min_dbz,
            storm.min_share,
        )
        flags, restored = ufuncs.weigh_neighbours(
            flags, cz, rh, sd, scan.scan_angle, scan.range, scan.has("RH"), rays=scan.rays, numbers=numbers
        )
    if settings.runs("speckle"):
        smallest = (settings.speckle.min_area_km2,)
        flags = ufuncs.flag_speckle(flags, sd, scan.scan_angle, scan.range, rays=scan.rays, numbers=smallest)
        if restores:
            flags, restored = ufuncs.settle_restored(flags, restored)
    return flags, restored if restores else None


def flag_areas(scan: Scan, settings: Settings, like: xr.Variable) -> xr.Variable:
    """Bits on every gate within a sector or the cone of silence, whatever it holds."""
    flags, nothing = like * np.uint16(0), like.where(False)
    for test, area, _, region in _regions(settings):
        chosen = _is_among(scan.sweep_number, area.sweeps) & (test != "no_precip")
        everything = region._replace(missing_fails=True, ignored_flags=0)
        flags = ufuncs.flag_region(flags, nothing, *scan.geometry, chosen, numbers=everything)
    return flags


def starting_reflectivity(scan: Scan, source: str) -> xr.Variable:
    names = [name for name in (REFLECTIVITIES if source == "auto" else [source]) if name in scan.fields]
    if not names and source != "auto" and any(name in scan.fields for name in REFLECTIVITIES):
        raise UsageError(f"cz.source is {source}, but the data have only {', '.join(scan.fields)}")
    if not names:  # as in the extra Doppler cuts of old Level II files
        any_field = next(iter(scan.fields.values()))
        return any_field.where(False)
    start = scan.fields[names[-1]]
    for name in reversed(names[:-1]):
        # Where the radar's filters left DZ without echo, ZT holds only what they took out.
        usable = scan.has(name) | (name == "DZ" and "ZT" in names and scan.records("DZ") & scan.has("ZT"))
        start = choose(usable, scan.fields[name], start)
    if names[0] == "DZ" and "ZT" in names:
        start = choose(scan.has("ZT") & scan.prefers_zt, scan.fields["ZT"], start)
    return start


def _limits(settings: Settings, flags_only: bool) -> ray.Limits:
    heights = {}
    for name in _HEIGHT_LIMITED:
        test = getattr(settings, name)
        own = math.nan if test.qc_height_km is None else test.qc_height_km
        heights[f"{name}_height"] = own if test.enabled else -math.inf
    return ray.Limits(
        cz_min=settings.cz.min if settings.cz.enabled else -math.inf,
        rh_min=settings.rh.min,
        dr_min=settings.dr.min,
        dr_max=settings.dr.max,
        sd_max=settings.sd.max,
        kd_min=settings.kd.min,
        kd_max=settings.kd.max,
        ap_dr=settings.ap.dr,
        ap_dbz=settings.ap.dbz,
        sq_min=settings.sq.min,
        unfold=settings.unfold.enabled,
        sd_window=settings.sd.window,
        sd_min_gates=settings.sd.min_gates,
        kd_window_light=settings.kd.window_light,
        kd_window_heavy=settings.kd.window_heavy,
        kd_heavy_dbz=settings.kd.heavy_dbz,
        kd_min_gates=settings.kd.min_gates,
        kd_from_file=settings.kd.source != "regression",
        kd_from_phase=settings.kd.source != "file",
        flags_only=flags_only,
        **heights,
    )


def _regions(settings: Settings) -> Iterator[tuple[str, Area, str, ray.Region]]:
    """Each test that acts on an area: its name, the area, the field that it reads, and its numbers."""
    wanted: list[tuple[str, Area, tuple[str, float | None, float | None] | None]] = []
    wanted += [("sector", sector, sector.condition) for sector in settings.sectors]
    wanted += [("ph_sector", sector, ("PH", None, sector.ph_max)) for sector in settings.ph_sectors]
    if (cone := settings.cone_of_silence).enabled:
        near = Area(range_km=(-1e3, cone.max_range_km), elevation=(-1e3, cone.max_elevation))
        wanted.append(("cone_of_silence", near, None))
    if settings.no_precip.enabled:
        wanted.append(("no_precip", Area(), None))
    for test, area, condition in wanted:
        if settings.runs(test):
            name, low, high = condition or ("CZ", math.inf, -math.inf)
            near_km, far_km = area.range_km or _ANY
            yield test, area, name, ray.Region(
                BIT[test], *area.azimuth, *(area.elevation or _ANY), near_km * 1000, far_km * 1000,
                *(area.height_km or _ANY), -math.inf if low is None else low, math.inf if high is None else high,
                test != "ph_sector", _GONE_BEFORE.get(name, ray.NO_ECHO),
            )  # fmt: skip


def _is_among(number: Any, sweeps: tuple[int, ...] | None) -> Any:
    if sweeps is None:
        return True
    if number is None:
        raise UsageError("a sector names sweeps, but the data have no sweep_number")
    return reduce(lambda a, b: a | b, (number == sweep for sweep in sweeps))
