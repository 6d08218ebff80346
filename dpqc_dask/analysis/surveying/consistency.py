"""The offset of reflectivity, from the self-consistency of rain: Z and DR foretell how far the phase rises."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...model.volume import PPI_MODES, Sweep, Volume
from ...settings import Settings
from ...steps.beam import beam_height
from ...steps.pipeline import judge
from ...steps.rain.bands import BANDS, DR_SPAN_DB, USUAL_WAVELENGTHS_M, band_name
from ...steps.scan import Scan

DR_OFFSETS = np.arange(-3, 3.1, 0.5)  # each is tried, since a day's own is known only after all its volumes
LEAST_ERROR_DB = 1.2  # by which published relations differ
FEWEST_PATHS = 10
_STEEPEST_DEG, _MOST_SWEEPS = 5.0, 3
_BELOW_DIP_KM, _TOP_KM = 0.7, 2.5  # the second is above the radar, where no melting layer was found
_LEAST_RH, _HAIL_DBZ, _LARGEST_STEP_DEG, _LONGEST_GAP_M = 0.92, 53.0, 25.0, 800.0
_LEAST_RISE_DEG, _LEAST_KDP, _FEWEST_GATES = 6.0, 0.05, 20  # the KDP is at S band; snow stays under it
_DR_ERROR_DB = 0.2
_SURE_DR_DB = {"dr_vertical": 0.0, "dr_snow": 0.4, "dr_rain": 0.9}  # the least offset that each kind can show


class Paths(NamedTuple):
    """The paths through rain in one direction. For each of DR_OFFSETS, the sums of a regression."""

    number: int
    foretold_squared: np.ndarray
    products: np.ndarray


def paths_in(volume: Volume, settings: Settings, dip_m: float | None) -> list[Paths]:
    if not band_name(volume.wavelength):
        return []
    top = dip_m / 1000 - _BELOW_DIP_KM if dip_m else volume.altitude / 1000 + _TOP_KM
    settings = settings.updated({"attenuation.enabled": True})
    low = [
        sweep
        for sweep in volume.sweeps
        if sweep.grid.mode in PPI_MODES
        and sweep.fixed_angle <= _STEEPEST_DEG
        and {"DR", "RH", "PH"} <= set(sweep.fields)
    ]
    return [paths for sweep in low[:_MOST_SWEEPS] for paths in _paths(volume, sweep, settings, top)]


def _cubic(coefficients: Any, dr: np.ndarray) -> np.ndarray:
    return np.asarray(np.polynomial.polynomial.polyval(dr.clip(*DR_SPAN_DB), coefficients))


def _paths(volume: Volume, sweep: Sweep, settings: Settings, top_km: float) -> list[Paths]:
    scan, band = Scan.of_sweep(volume, sweep), BANDS.index(band_name(volume.wavelength))
    fields = {name: own.values for name, own in judge(scan, settings, top_km).fields.items()}
    height = beam_height(range_m=scan.range, elevation=scan.elevation, altitude_m=scan.altitude).values
    rain = (fields["AZ"] < _HAIL_DBZ) & (fields["RH"] >= _LEAST_RH) & (height < top_km)
    rays, gates = chosen = np.nonzero(rain & np.isfinite(fields["CD"] + fields["PH"]))
    if not rays.size:
        return []
    period, gate_km = settings.unfold.period or volume.phase_period, sweep.grid.gate_spacing / 1000
    steps = (np.diff(fields["PH"][chosen].astype(float), prepend=0) + period / 2) % period - period / 2
    starts = (np.diff(rays, prepend=-1) != 0) | (
        np.diff(gates, prepend=0) * gate_km > max(_LONGEST_GAP_M / 1000, gate_km)
    )
    path = np.cumsum(starts | (abs(steps) > _LARGEST_STEP_DEG)) - 1
    sizes, firsts = np.bincount(path), np.flatnonzero(np.diff(path, prepend=-1))
    scale = 2 * gate_km * USUAL_WAVELENGTHS_M[band] / volume.wavelength
    least = _LEAST_KDP * 2 * gate_km * USUAL_WAVELENGTHS_M[0] / volume.wavelength * sizes

    def centred(values: np.ndarray) -> np.ndarray:
        return np.asarray(values - (np.bincount(path, values) / sizes)[path])

    dbz, dr, own = fields["AZ"][chosen].astype(float), fields["CD"][chosen], settings.fitted_kd
    sums = np.zeros((2, DR_OFFSETS.size, sizes.size))
    for place, offset in enumerate(DR_OFFSETS):
        rises = scale * 10 ** (dbz / 10 + _cubic(own.kdp_over_z[band], dr + offset))
        if offset == 0:
            usable = (np.bincount(path, rises) >= np.maximum(least, _LEAST_RISE_DEG)) & (sizes >= _FEWEST_GATES)
        foretold, measured = centred(rises.cumsum()), steps.cumsum() - _cubic(own.backscatter_deg[band], dr + offset)
        sums[:, place] = np.bincount(path, foretold**2), np.bincount(path, foretold * centred(measured))
    sectors = sweep.azimuth[rays[firsts]] % 360 // 30
    groups = (usable & (sectors == sector) for sector in np.unique(sectors[usable]))
    return [Paths(int(group.sum()), *sums[:, :, group].sum(2)) for group in groups]


def reflectivity_offset(found: list[Paths], day: dict[str, Any]) -> dict[str, Any]:
    """The offset to add. A small offset of DR from rain or snow is no surer than none, and counts only as error."""
    surveyed = day.get("dr", 0.0)
    dr = surveyed if any(kind in day and abs(surveyed) >= least for kind, least in _SURE_DR_DB.items()) else 0.0
    found = [own for own in found if (own.products > 0).all()]
    if sum(own.number for own in found) < FEWEST_PATHS or abs(dr) > DR_OFFSETS[-1]:
        return {}
    offsets = np.array([10 * np.log10(own.products / own.foretold_squared) for own in found])
    weights = np.sqrt([np.interp(dr, DR_OFFSETS, own.foretold_squared) for own in found])
    means = np.average(offsets, 0, weights)
    offset = float(np.interp(dr, DR_OFFSETS, means))
    scatter = np.average([(np.interp(dr, DR_OFFSETS, own) - offset) ** 2 for own in offsets], weights=weights)
    doubt = max(abs(surveyed - dr), _DR_ERROR_DB, np.nan_to_num(day.get("dr_spread", 0.0)))
    from_dr = np.ptp(np.interp([dr - doubt, dr + doubt], DR_OFFSETS, means)) / 2
    return {
        "dbz_rain": offset,
        "dbz_rain_error": math.sqrt(LEAST_ERROR_DB**2 + scatter / len(found) + from_dr**2),
        "dbz_rain_paths": sum(own.number for own in found),
    }
