"""What one volume tells of its radar and its day. docs/survey.md gives the methods."""

import math
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ...model.volume import PPI_MODES, Sweep, Volume
from ...settings import Settings
from ...steps.beam import beam_height
from ...steps.dr_level import CALIBRATED_DB, LIGHT_DBZ, PURE_RH
from ...steps.pipeline import judge
from ...steps.rh_level import count_rain, empty_rh_histogram
from ...steps.scan import Scan
from .consistency import Paths, paths_in
from .looks import Look, cells_in, looks_in

KINDS = ("vertical", "snow", "rain")  # of evidence on DR; without a melting layer, "rain" may be low snow too
CLUTTER_KM, NO_ECHO_DBZ = 20, -30.0
_BIN_KM, _TOP_KM = 0.1, 9.0
_LEAST_DIP, _SNOW_RH = 0.013, 0.975
_FEWEST_IN_BIN, _FEWEST_IN_SECTOR = 40, 100
_ALWAYS_FROZEN_KM = 6.0
_MOST_ATTENUATION_DB = 0.15
_STILL_M_S = 2.0


class Dip(NamedTuple):
    """The dip of RH in the melting layer."""

    height_m: float
    depth: float
    gates: int


class Piece(NamedTuple):
    """What one kind of echo in one direction says."""

    kind: str
    offset: float
    gates: int


@dataclass
class Evidence:
    site: str
    time: datetime
    dip: Dip | None
    pieces: list[Piece] = field(default_factory=list)
    clutter: np.ndarray | None = None  # dBZ by degree and km, NaN under precipitation
    clutter_elevation: float = math.nan
    rain_rh: np.ndarray = field(default_factory=empty_rh_histogram)
    looks: list[Look] = field(default_factory=list)  # only for a map
    position: tuple[float, float] = (math.nan, math.nan)
    paths: list[Paths] = field(default_factory=list)


def evidence_in(volume: Volume, own: Settings, for_map: bool = False) -> Evidence:
    """Measure one volume, without any calibration. The auto classifier picks out the precipitation."""
    settings = Settings(profile="auto").updated({"cz.source": own.cz.source, "unfold.period": own.unfold.period})
    evidence, lowest, gathered = Evidence(volume.site, volume.time, None), volume.lowest_ppi(), []
    cells = []
    for sweep in volume.sweeps:
        scan = Scan.of_sweep(volume, sweep)
        verdict = judge(scan, settings, settings.qc_height.km, flags_only=True)
        dbz, wet = verdict.fields["CZ"].values, verdict.flags.values == 0
        if sweep is lowest and sweep.fixed_angle <= 2 and not scan.is_blind:
            evidence.clutter, evidence.clutter_elevation = (
                _clutter_map(sweep, _still(scan, dbz), wet),
                sweep.fixed_angle,
            )
        if scan.has("RH"):
            gathered.append(_precipitation(volume, sweep, scan, dbz, wet))
            count_rain(dbz, scan.fields["RH"].values, evidence.rain_rh)
        if for_map and sweep.grid.mode in PPI_MODES and sweep.rays > 1 and not scan.is_blind:
            cells.append(cells_in(sweep, scan, dbz, wet))
    evidence.looks, evidence.position = looks_in(cells), (volume.latitude, volume.longitude)
    if gathered:
        gates = {name: np.concatenate([one[name] for one in gathered]) for name in gathered[0]}
        evidence.dip = _dip(gates)
        evidence.pieces = _pieces(gates, evidence.dip)
        evidence.paths = paths_in(volume, settings, evidence.dip.height_m if evidence.dip else None)
    return evidence


def _precipitation(volume: Volume, sweep: Sweep, scan: Scan, dbz: np.ndarray, wet: np.ndarray) -> dict[str, np.ndarray]:
    rh = scan.fields["RH"].values
    rays, gates = chosen = np.nonzero(wet & (rh > 0.7) & (sweep.range >= 1000) & (sweep.range <= 150_000))
    # Rain lowers DR beyond it. This is a rough power law for C band, and shorter waves lose far more.
    per_km = np.where(wet, 5e-6 * 10 ** (0.085 * dbz.clip(max=55)), 0)
    band = (0.053 / volume.wavelength) ** 3 if volume.wavelength > 0 else 1.0
    return {
        "dbz": dbz[chosen],
        "rh": rh[chosen],
        "dr": scan.fields["DR"].values[chosen] if scan.has("DR") else np.full(rays.size, np.nan),
        "km": sweep.range[gates] / 1000,
        "height": beam_height(range_m=scan.range, elevation=scan.elevation, altitude_m=scan.altitude).values[chosen],
        "tilt": 90 - abs(90 - sweep.elevation[rays]),
        "sector": np.where(sweep.grid.mode == "vertical", -1, sweep.azimuth[rays] % 360 // 45),
        "lost": per_km.cumsum(1)[chosen] * (band * sweep.grid.gate_spacing / 1000),
    }


def _dip(gates: dict[str, np.ndarray]) -> Dip | None:
    """The deepest dip that has purer echo both above and below it, which clutter and insects near the ground lack."""
    used = (gates["dbz"] >= LIGHT_DBZ[0]) & (gates["tilt"] >= 1.7) & (gates["km"] <= 100) & (gates["height"] > 0)
    bins, size = (gates["height"][used] / _BIN_KM).astype(int), round(_TOP_KM / _BIN_KM)
    sums, counts = (
        np.convolve(np.bincount(bins, weights, size)[:size], [1, 2, 1], "same") / 4
        for weights in (gates["rh"][used].clip(max=1), None)
    )
    profile = np.where(counts >= _FEWEST_IN_BIN, sums / np.maximum(counts, 1), 0)
    dips, reach = [], round(1.2 / _BIN_KM)
    for place in np.flatnonzero(profile[: round(_ALWAYS_FROZEN_KM / _BIN_KM)]):
        below, above = profile[max(place - reach, 0) : place].max(initial=0), profile[place + 1 :][:reach].max()
        if above >= _SNOW_RH and profile[max(place - 1, 0) : place + 2].min() == profile[place]:
            gates_in_dip = int(counts[max(place - 2, 0) : place + 3].sum())
            dips.append(Dip(round((place + 0.5) * _BIN_KM * 1000), min(below, above) - profile[place], gates_in_dip))
    return max((dip for dip in dips if dip.depth >= _LEAST_DIP), key=lambda dip: dip.depth, default=None)


def _pieces(gates: dict[str, np.ndarray], dip: Dip | None) -> list[Piece]:
    dbz, height, vertical = gates["dbz"], gates["height"], gates["sector"] < 0
    pure = (gates["rh"] >= PURE_RH[0]) & (gates["rh"] <= PURE_RH[1]) & np.isfinite(gates["dr"])
    light = pure & (dbz >= LIGHT_DBZ[0]) & (dbz <= LIGHT_DBZ[1]) & (gates["lost"] <= _MOST_ATTENUATION_DB)
    light &= (gates["tilt"] <= 30) & (gates["km"] >= 5)
    # Ice far above the melting layer is flatter than the aggregates just over it, so its DR is higher.
    layer = dip.height_m / 1000 if dip else _ALWAYS_FROZEN_KM - 1
    snow, rain = (height >= layer + 1) & (height <= layer + 3.5), height <= layer - 1
    offsets = CALIBRATED_DB * np.cos(np.radians(gates["tilt"])) ** 2 - gates["dr"]
    pieces = []
    for kind, chosen in zip(KINDS, (pure & vertical, light & snow, light & rain), strict=True):
        # A vertical scan is parted by height, since only a whole turn cancels what depends on azimuth.
        groups, values = (height // 1 if kind == "vertical" else gates["sector"])[chosen], offsets[chosen]
        for group in np.unique(groups):
            if (own := np.sort(values[groups == group])).size >= _FEWEST_IN_SECTOR:
                pieces.append(Piece(kind, float(own[own.size // 4 : -(own.size // 4)].mean()), own.size))
    return pieces


def _still(scan: Scan, dbz: np.ndarray) -> np.ndarray:
    """Reflectivity before the radar's clutter filter if that is recorded, without birds and insects on the move."""
    moves = abs(scan.fields["VR"].values) > _STILL_M_S if scan.has("VR") else False
    if scan.has("ZT"):
        dbz = scan.fields["ZT"].values
        moves = moves & (dbz < scan.fields["DZ"].values + 3) if scan.has("DZ") else moves
    return np.where(moves, np.nan, dbz)


def _clutter_map(sweep: Sweep, dbz: np.ndarray, wet: np.ndarray) -> np.ndarray:
    near = np.flatnonzero((sweep.range >= 0) & (sweep.range < CLUTTER_KM * 1000))
    cells = (sweep.azimuth.astype(int)[:, None] % 360, (sweep.range[near] // 1000).astype(int))
    peaks, covered = np.full((360, CLUTTER_KM), np.nan, np.float32), np.zeros((360, CLUTTER_KM), bool)
    np.fmax.at(peaks, cells, np.nan_to_num(dbz[:, near], nan=NO_ECHO_DBZ))
    np.logical_or.at(covered, cells, wet[:, near])
    return np.where(covered, np.nan, peaks).astype(np.float16)
