"""Across the volume: how many folds each patch has as a whole.

The wind is taken as a profile plus smooth departures from it, both Gaussian processes. The largest patches get
the folds under which their velocities are most likely together. The others follow by size, each from that profile
and from how the patches around, above and below it depart from it.
"""

import numpy as np

from ...model.compiled import jit
from ..beam import EARTH_KM
from .certainty import Fit, confidences

# What is expected of the wind before any data, in m/s and km.
_SPREAD_AT_SURFACE, _SPREAD_PER_KM, _PROFILE_DEPTH = 6.0, 1.0, 10.0
_DEPARTURE, _DEPARTURE_WIDTH, _DEPARTURE_DEPTH = 9.0, 80.0, 3.0
_FALL, _FALL_SPREAD, _NOISE = 2.5, 2.0, 3.0
_DIVERGENCE = 0.05  # m/s of outflow per km of range, which no profile explains
# How far a sounding is from the mean wind around the radar, in m/s: over a depth in km, and from level to level.
_SOUNDING_ERROR, _SOUNDING_DEPTH, _SOUNDING_NOISE = 3.0, 3.0, 2.0
_LEADING, _POINTS, _CANDIDATES = 60, 300, 40  # patches, their samples, and sets of folds that are followed up
_SMOOTHEST = 0.1  # of the variance of those departures
_FULL = 16  # gates that give a sample its full weight
# Grids of departures, from coarse to fine: the width and depth of a cell in km, and the variance that it leaves.
_GRIDS = np.array([(72.0, 3.0, 16.0), (24.0, 2.0, 9.0), (8.0, 1.5, 5.0), (3.0, 1.0, 2.5)])
_CELLS = 14  # at most, in the vertical
_LEVELS = np.linspace(0, 20, 81)  # km, at which the profile is evaluated

GATES, VELOCITY, NYQUIST, RANGE, EAST, NORTH, UP = range(7)


def whole_folds(
    owners: np.ndarray, table: np.ndarray, sweeps: np.ndarray, sounding: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each patch, from the samples of all sweeps; and for each sweep, how sure they are.

    `sweeps` gives each patch's. `sounding` may have rows of km above the radar, and m/s to the east and north.
    """
    order = np.argsort(owners, kind="stable")
    owners, table = owners[order], table[order]
    firsts = np.searchsorted(owners, np.arange(owners[-1] + 2))
    slant, east, north = table[:, RANGE], table[:, EAST], table[:, NORTH]
    heights = (slant * table[:, UP] + slant**2 / (2 * EARTH_KM)).clip(0, _LEVELS[-1])
    places, level = np.stack([slant * east, slant * north, heights], 1), table[:, VELOCITY] + _FALL * table[:, UP]
    if len(sounding):
        expected = _sounding_gain(_LEVELS, sounding[:, 0]) @ sounding[:, 1:]
        level = level - _along_beams(expected, heights, east, north)
    sizes = np.add.reduceat(table[:, GATES], firsts[:-1])
    by_size = np.argsort(-sizes, kind="stable")
    leading = by_size[:_LEADING][sizes[by_size[:_LEADING]] >= min(2 * _FULL, sizes.max())]
    points, members = _points(table[:, GATES], firsts, leading, sizes[leading])

    shifts = 2 * table[points, NYQUIST, None] * (members[:, None] == np.arange(leading.size))
    folds = np.zeros(sizes.size, np.int32)
    covariances = _covariances(table[points], places[points], sounding[:, 0])
    folds[leading], fits, explained = _likeliest_folds(level[points], shifts, *covariances)
    wind = _left_open(_LEVELS, heights[points], sounding[:, 0]) @ (explained[:, None] * table[points, EAST:UP])
    departures = level - _along_beams(wind, heights, east, north)
    weights, places = np.minimum(table[:, GATES], _FULL) / _FULL, places - [*places.min(0)[:2], 0]
    _by_neighbours(departures, table[:, NYQUIST].copy(), weights, places, firsts, by_size, leading.size, folds)
    return folds, confidences(fits, folds[leading], sweeps[leading], sizes[leading], sweeps[-1] + 1)


def _along_beams(wind: np.ndarray, heights: np.ndarray, east: np.ndarray, north: np.ndarray) -> np.ndarray:
    return np.asarray(east * np.interp(heights, _LEVELS, wind[:, 0]) + north * np.interp(heights, _LEVELS, wind[:, 1]))


def _points(
    gates: np.ndarray, firsts: np.ndarray, leading: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Some of the fuller samples, spread over each leading patch, and which of those patches each is of."""
    chosen = []
    for patch, count in zip(leading, np.ceil(_POINTS * sizes**0.6 / (sizes**0.6).sum()).astype(int), strict=True):
        own = gates[firsts[patch] : firsts[patch + 1]]
        full = firsts[patch] + np.flatnonzero(own >= np.median(own))
        chosen.append(full[np.unique(((np.arange(count) + 0.5) * full.size / count).astype(int))])
    return np.concatenate(chosen), np.repeat(np.arange(leading.size), [own.size for own in chosen])


def _profile_covariance(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    spreads = np.outer(*(_SPREAD_AT_SURFACE + _SPREAD_PER_KM * np.minimum(heights, 10) for heights in (one, other)))
    return np.asarray(spreads * np.exp(-abs(one[:, None] - other) / _PROFILE_DEPTH))


def _sounding_gain(heights: np.ndarray, sounded: np.ndarray) -> np.ndarray:
    """The weight of each level of a sounding in the profile at those heights."""
    errors = _SOUNDING_ERROR**2 * np.exp(-abs(sounded[:, None] - sounded) / _SOUNDING_DEPTH)
    measured = _profile_covariance(sounded, sounded) + errors + _SOUNDING_NOISE**2 * np.eye(sounded.size)
    return np.linalg.solve(measured, _profile_covariance(sounded, heights)).T


def _left_open(one: np.ndarray, other: np.ndarray, sounded: np.ndarray) -> np.ndarray:
    """The covariance of the profile, once a sounding has given it at some heights."""
    prior = _profile_covariance(one, other)
    return prior - _sounding_gain(one, sounded) @ _profile_covariance(sounded, other) if sounded.size else prior


def _covariances(table: np.ndarray, places: np.ndarray, sounded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The covariances of the radial velocities at the points: from the profile, and from all else."""
    scaled = places / [_DEPARTURE_WIDTH, _DEPARTURE_WIDTH, _DEPARTURE_DEPTH]
    distances = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in scaled.T))
    alike, falling = table[:, EAST:UP] @ table[:, EAST:UP].T, _FALL_SPREAD**2 * np.outer(table[:, UP], table[:, UP])
    noise = np.diag(_NOISE**2 * (1 + 4 / table[:, GATES]))
    profile = _left_open(places[:, 2], places[:, 2], sounded)
    spreading = (
        _DIVERGENCE**2
        * np.outer(table[:, RANGE], table[:, RANGE])
        * np.exp(-abs(scaled[:, 2, None] - scaled[:, 2]) / 2)
    )
    return profile * alike + falling + spreading, _DEPARTURE**2 * np.exp(-distances) * alike + noise


def _likeliest_folds(
    velocities: np.ndarray, shifts: np.ndarray, profile: np.ndarray, departures: np.ndarray
) -> tuple[np.ndarray, list[Fit], np.ndarray]:
    """And the Gaussians to judge them by, and the weight of each point in the fitted wind.

    How rough the wind is shows within the patches, whatever their folds. In storms, a slope then says little.
    """
    from scipy.linalg import cho_factor, cho_solve

    def fitted(roughness: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        solved = cho_solve(cho_factor(profile + roughness * departures), np.column_stack([shifts, velocities]))
        precision = shifts.T @ solved[:, :-1]
        return solved, precision, -np.linalg.solve(precision, shifts.T @ solved[:, -1])

    solved, precision, mean = fitted(1.0)
    misfit = (velocities + shifts @ mean) @ (solved @ np.r_[mean, 1])
    if (roughness := (misfit + 10) / (velocities.size - mean.size + 10)) > 1:
        solved, precision, mean = fitted(roughness)
    folds = _likeliest_integers(mean, precision)
    fits = [Fit(mean, precision)]
    if roughness < 1:  # the choice is made with caution, but is also judged by a wind as smooth as this one
        _, precision, mean = fitted(max(roughness, _SMOOTHEST))
        fits.append(Fit(mean, precision))
    return folds, fits, solved @ np.r_[folds, 1]


def _likeliest_integers(mean: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Of a Gaussian, one at a time and the surest first, keeping the best few ways to go on."""
    covariance, waiting = np.linalg.inv(precision), np.ones(mean.size, bool)
    means, costs = mean[None], np.zeros(1)
    for _ in range(mean.size):
        surest = int(np.where(waiting, covariance.diagonal(), np.inf).argmin())
        variance, own = covariance[surest, surest], means[:, surest, None]
        misses = np.rint(own) + np.arange(-2, 3) - own
        totals = (costs[:, None] + misses**2 / variance).ravel()
        best = np.argsort(totals, kind="stable")[:_CANDIDATES]
        gain = covariance[surest] / variance
        means, costs = means[best // 5] + np.outer(misses.ravel()[best], gain), totals[best]
        covariance, waiting[surest] = covariance - np.outer(gain, covariance[surest]), False
    return np.asarray(np.rint(means[0]))


@jit
def _by_neighbours(
    departures: np.ndarray, nyquist: np.ndarray, weights: np.ndarray, places: np.ndarray, firsts: np.ndarray,
    order: np.ndarray, known: int, folds: np.ndarray,
) -> None:  # fmt: skip
    """Settle `folds`, of which the first in order are `known` so far."""
    levels = len(_GRIDS)
    cells, shares = np.empty((weights.size, levels), np.int64), np.empty((weights.size, levels, 3), np.float32)
    strides, size = np.empty((levels, 3), np.int64), 0
    reach = places[:, 0].max(), places[:, 1].max()
    for level in range(levels):
        width, depth = max(_GRIDS[level, 0], max(reach) / 300), _GRIDS[level, 1]
        across = int(reach[1] / width) + 2
        strides[level] = across * _CELLS, _CELLS, 1
        for one in range(weights.size):
            cells[one, level] = size
            for axis in range(3):
                at = places[one, axis] / width if axis < 2 else min(places[one, 2] / depth, _CELLS - 1.001)
                cells[one, level] += int(at) * strides[level, axis]
                shares[one, level, axis] = at - int(at)
        size += (int(reach[0] / width) + 2) * across * _CELLS
    grid = np.zeros((size, 2))

    def enter(patch: int, sign: float) -> None:
        for one in range(firsts[patch], firsts[patch + 1]):
            for level in range(levels):
                cell = cells[one, level]
                for axis in range(3):
                    cell += strides[level, axis] * (shares[one, level, axis] > 0.5)
                grid[cell, 0] += sign * weights[one]
                grid[cell, 1] += sign * weights[one] * (departures[one] + 2 * nyquist[one] * folds[patch])

    # In the second round, each also hears of those that came after it.
    for patch in order[:known]:
        enter(patch, 1.0)
    for again in (False, True):
        for patch in order[1 if again else known :]:
            if again:
                enter(patch, -1.0)
            miss = total = 0.0
            for one in range(firsts[patch], firsts[patch + 1]):
                expected, variance = 0.0, 25.0
                for level in range(levels):
                    weight = amount = 0.0
                    for corner in range(8):
                        cell, share = cells[one, level], 1.0
                        for axis in range(3):
                            far = corner >> axis & 1
                            cell += far * strides[level, axis]
                            share *= shares[one, level, axis] if far else 1 - shares[one, level, axis]
                        weight, amount = weight + share * grid[cell, 0], amount + share * grid[cell, 1]
                    if weight < 1e-6:
                        break
                    heard = weight / (weight + 0.3)
                    expected += heard * (amount / weight - expected)
                    variance += heard * (_GRIDS[level, 2] - variance)
                say = weights[one] / variance**2
                miss, total = miss + say * (expected - departures[one]) / (2 * nyquist[one]), total + say
            folds[patch] = np.rint(miss / total)
            enter(patch, 1.0)
