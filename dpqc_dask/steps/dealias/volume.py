"""Dealiasing the sweeps of one volume together, on plain arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from . import anchors, patches
from .gates import count_wraps, drop_doubtful, unfolded

_TILE_DEGREES, _TILE_KM, _TILE_GATES = 4.0, 4.0, 32
_LEEWAY = 1.15  # of the Nyquist velocity, for rounding and a platform's motion
_FEWEST_WRAPS = 30
_SMALLEST_FOLD = 12  # gates of like velocity; a sweep with only smaller ones has noise, not folds


@dataclass
class Doppler:
    """One sweep. Rays without angles are padding."""

    velocity: np.ndarray
    flags: np.ndarray
    azimuth: np.ndarray
    elevation: np.ndarray
    nyquist: np.ndarray  # of each ray
    range_m: np.ndarray
    is_rhi: bool


class Dealiased(NamedTuple):
    values: np.ndarray
    skipped: bool  # for a missing or wrong Nyquist velocity
    confidence: float  # in its overall fold; NaN if no fold was chosen


class _Sweep:
    def __init__(self, given: Doppler) -> None:
        self.given, self.out = given, np.full(given.velocity.shape, np.nan, np.float32)
        angles = (given.elevation if given.is_rhi else given.azimuth).astype(float) % 360
        real = np.flatnonzero(np.isfinite(given.azimuth + given.elevation))
        self.rays = real[np.argsort(angles[real], kind="stable")]
        self.angles, self.nyquist = angles[self.rays], given.nyquist[self.rays].astype(np.float32)
        velocity, flags = np.ascontiguousarray(given.velocity, "f4"), np.ascontiguousarray(given.flags, "u2")
        self.starts, self.gates, self.values = patches.gather(velocity, flags, self.rays)
        self.skipped, self.is_due, self.confidence = False, bool(self.gates.size), math.nan
        if self.is_due:
            spacings = np.diff(self.angles)
            width = float(np.median(spacings[spacings > 0.01])) if (spacings > 0.01).any() else 1.0
            self.steps, self.turn = self.angles / width, 360 / width
            self.linked = (
                self.starts,
                self.gates,
                self.values,
                *patches.links(self.starts, self.gates, self.steps, self.turn),
            )
            self._check_nyquist()

    def _check_nyquist(self) -> None:
        counts, speeds = np.diff(self.starts), abs(self.values)
        known = self.nyquist > 0
        limits, top = np.repeat(np.where(known, self.nyquist, np.inf), counts), float(speeds.max())
        beyond = np.count_nonzero(speeds > limits * _LEEWAY + 0.1) > 0.001 * speeds.size
        unknown = not known[counts > 0].all()
        if unknown or beyond or top < 0.85 * limits.min():
            edge = 0.8 * float(np.quantile(speeds, 0.999))
            wraps, fast = count_wraps(*self.linked[1:], edge), np.count_nonzero(speeds > edge)
            # Folds at any velocity but the stated one. Without them, faster values have been unfolded before.
            folded = wraps > 0.02 * fast and (unknown or wraps >= _FEWEST_WRAPS)
            self.skipped, self.is_due = unknown or folded, not (unknown or beyond or folded)
            if not (folded or self.is_due):
                self.keep_as_measured()
        self.nyquist = np.where(known, self.nyquist, np.float32(1))

    def keep_as_measured(self) -> None:
        self.out[np.repeat(self.rays, np.diff(self.starts)), self.gates] = self.values

    def sampled(self) -> tuple[np.ndarray, np.ndarray]:
        given, range_km = self.given, self.given.range_m.astype(float) / 1000
        tile_gates = int(np.clip(_TILE_KM / (range_km[1] - range_km[0]), 2, _TILE_GATES)) if range_km.size > 1 else 1
        sectors = self.angles // (_TILE_DEGREES / (4 if given.is_rhi else 1))
        changes = (np.diff(sectors) != 0) | (abs(np.diff(self.nyquist)) > 0.02 * self.nyquist[1:])
        self.labels, tiles = patches.regions(*self.linked, self.nyquist, np.r_[0, changes.cumsum()], tile_gates)
        votes = patches.votes(*self.linked, self.nyquist, self.labels)
        self.patches, self.within = patches.join(*votes, np.bincount(self.labels))
        azimuth, elevation = (np.radians(angle[self.rays].astype(float)) for angle in (given.azimuth, given.elevation))
        level = np.cos(elevation)
        directions = np.stack([np.sin(azimuth) * level, np.cos(azimuth) * level, np.sin(elevation)], 1)
        found = self.labels, tiles, self.patches, self.within
        return patches.samples(*self.linked[:3], self.nyquist, *found, directions, range_km)  # type: ignore[no-any-return]

    def take_folds(self, whole_folds: np.ndarray) -> None:
        folds, sizes = self.within + whole_folds[self.patches], np.bincount(self.labels)
        self.folds, moved = folds[self.labels], sizes[folds != 0]
        self.has_folds, self.share_moved = moved.max(initial=0) >= _SMALLEST_FOLD, moved.sum() / sizes.sum()

    def finish(self, volume_has_folds: bool, drops: bool) -> None:
        if not (self.has_folds or (volume_has_folds and self.share_moved > 0.01)):
            self.keep_as_measured()
            return
        unfolded(*self.linked, self.nyquist, self.steps, self.turn, self.folds, self.rays, self.out)
        if drops:
            drop_doubtful(*self.linked, self.nyquist, self.rays, self.out)


def dealias_sweeps(sweeps: Sequence[Doppler], drops: bool = True) -> list[tuple[np.ndarray, bool]]:
    """For each sweep its velocity, and whether it was skipped for a missing or wrong Nyquist velocity."""
    return [(one.values, one.skipped) for one in dealias_volume(sweeps, drops)]


def dealias_volume(
    sweeps: Sequence[Doppler], drops: bool = True, wind: Sequence[Sequence[float]] = (), altitude_m: float = 0.0
) -> list[Dealiased]:
    """`wind` has levels of m above sea level, and m/s to the east and north."""
    sounding = np.array(wind, float).reshape(-1, 3)
    sounding[:, 0] = (sounding[:, 0] - (altitude_m if altitude_m == altitude_m else 0)) / 1000
    sounding = sounding[sounding[:, 0] >= 0]
    every = [_Sweep(sweep) for sweep in sweeps]
    if due := [sweep for sweep in every if sweep.is_due]:
        owners, tables = zip(*(sweep.sampled() for sweep in due), strict=True)
        firsts = np.cumsum([0, *(own.max() + 1 for own in owners)])
        named = np.concatenate([own + first for own, first in zip(owners, firsts, strict=False)])
        sweep_of = np.repeat(np.arange(len(due)), np.diff(firsts))
        folds, confidences = anchors.whole_folds(named, np.concatenate(tables), sweep_of, sounding)
        for sweep, own, confidence in zip(due, np.split(folds, firsts[1:-1]), confidences, strict=True):
            sweep.take_folds(own)
            sweep.confidence = round(float(confidence), 3)
        for sweep in due:
            sweep.finish(any(other.has_folds for other in due), drops)
    return [Dealiased(sweep.out, sweep.skipped, sweep.confidence) for sweep in every]


def warm_up() -> None:
    """Compile every kernel, on a tiny sweep with a fold and on one without a Nyquist velocity."""
    velocity, angles = np.tile(np.repeat(np.array([7.5, -7.5], "f4"), 16), (4, 1)), np.arange(4.0)
    flags, ranges = np.zeros(velocity.shape, "u2"), np.arange(1.0, 33) * 100
    dealias_sweeps([Doppler(velocity, flags, angles, angles, np.full(4, n), ranges, False) for n in (8.0, np.nan)])
