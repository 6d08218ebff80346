"""Several tilts, or several RHIs, that a file declares as one sweep."""

from dataclasses import replace

import numpy as np

from ..model.volume import Sweep, Volume
from .geometry import is_vertical, nearest_rays, set_nyquist
from .limits import MAX_SWEEPS, check_count

_BIN = 0.05  # degrees
_APART = {"ppi": 3, "rhi": 10}  # bins between two angles that the antenna held
_CROWDED = (0.04, 0.3)  # of the fullest bin; the second tells close tilts apart in spite of jitter
_FEWEST_RAYS = 10
_LEAST_SPAN = 5.0  # degrees that a scan covers
_FAR = 5.0  # degrees, beyond which rays are not merely settling
_UNBROKEN = 0.7  # share of the rays in its time that belong to one scan


def separated(volume: Volume, sweep: Sweep, mode: str | None) -> list[Sweep]:
    """The scans in a sweep, in the order of time. `mode` is the one that the settings impose.

    Rays are separated only if they pass the same angles again, which an antenna that settles or wobbles does not.
    """
    placed = np.flatnonzero(np.isfinite(sweep.azimuth + sweep.elevation) & ~np.isnat(sweep.time))
    placed = placed[np.argsort(sweep.time[placed], kind="stable")]
    azimuth, elevation = sweep.azimuth[placed] % 360, (sweep.elevation[placed] + 90) % 360 - 90
    if len(placed) < 2 * _FEWEST_RAYS or mode == "vertical" or is_vertical(np.quantile(elevation, 0.02)):
        return [sweep]
    declared = "rhi" if (mode or sweep.grid.mode) == "rhi" else "ppi"
    period = 180 if elevation.max() > 80 else 360  # beyond the zenith, some turn the azimuth round
    angles = {"ppi": (elevation, azimuth), "rhi": (_unwrapped(azimuth, period), elevation)}
    tries = [(declared, True), *[("ppi" if declared == "rhi" else "rhi", True)] * (not mode), (declared, False)]
    kind, scans = declared, [np.arange(len(placed))]
    for tried, in_turn in tries:
        if found := _scans(*angles[tried], _APART[tried], in_turn):
            kind, scans = tried, found
            break
    if kind == "ppi":
        scans = [turn for rays in scans for turn in _turns(rays, azimuth, elevation)]
    if len(scans) == 1:
        return [sweep]
    check_count("sweeps", len(scans), MAX_SWEEPS)
    volume.note(f"a sweep holds {len(scans)} {'RHIs' if kind == 'rhi' else 'tilts'}, which are split by their angles")
    fixed = azimuth if kind == "rhi" else elevation
    return [_part(sweep, placed[rays], _usual(fixed[rays])) for rays in scans]


def _usual(angles: np.ndarray) -> float:
    """One of the angles themselves, since a mean may fall on the wrong side of north."""
    return float(np.sort(angles)[len(angles) // 2])


def _unwrapped(azimuth: np.ndarray, period: float) -> np.ndarray:
    """The azimuths as one continuous run, which begins after their widest gap."""
    ring = np.sort(azimuth % period)
    return (azimuth % period - ring[np.diff(ring, prepend=ring[-1] - period).argmax()]) % period


def _scans(held: np.ndarray, moving: np.ndarray, apart: int, in_turn: bool) -> list[np.ndarray]:
    """The rays of each scan, or nothing if they are one. `in_turn` relies on the order of the rays."""
    bins = np.rint((held - held.min()) / _BIN).astype(int)
    if bins.max() < apart:
        return []
    readings = (_visits(bins, apart, share, in_turn) for share in _CROWDED)
    visits = max((_scans_among(reading, held, moving, in_turn) for reading in readings), key=len)
    if not visits:
        return []
    # Rays on the way go to the scan before or after them, whichever is nearer in angle.
    distance = abs(held[:, None] - [np.median(held[rays]) for rays in visits])
    if in_turn:
        latest = np.searchsorted([rays[0] for rays in visits], np.arange(len(held)), "right") - 1
        ended = np.arange(len(held)) > np.array([rays[-1] for rays in visits])[latest]
        ahead = np.arange(len(visits)) - latest[:, None]
        distance[(ahead != 0) & ~((ahead == 1) & (ended | (latest < 0))[:, None])] = np.inf
    owner = distance.argmin(1)
    for number, rays in enumerate(visits):
        owner[rays] = number
    return [np.flatnonzero(owner == number) for number in range(len(visits))]


def _visits(bins: np.ndarray, apart: int, share: float, in_turn: bool) -> list[np.ndarray]:
    """The rays of each stay at an angle."""
    counts = np.bincount(bins)
    crowded = np.flatnonzero(counts >= max(3, share * counts.max()))
    if not crowded.size:
        return []
    levels = np.split(crowded, np.flatnonzero(np.diff(crowded) >= apart) + 1)
    visits = [np.flatnonzero((bins >= level[0] - 1) & (bins <= level[-1] + 1)) for level in levels]
    visits = [rays for rays in visits if len(rays) >= _FEWEST_RAYS]
    if in_turn and visits:
        pause = max(_FEWEST_RAYS, min(map(len, visits)) // 4)
        visits = [own for rays in visits for own in np.split(rays, np.flatnonzero(np.diff(rays) > pause) + 1)]
        visits = [rays for rays in visits if len(rays) >= max(_FEWEST_RAYS, _UNBROKEN * np.ptp(rays))]
    return sorted(visits, key=lambda rays: rays[0])


def _scans_among(visits: list[np.ndarray], held: np.ndarray, moving: np.ndarray, in_turn: bool) -> list[np.ndarray]:
    """The visits that are scans of their own, or none if no two of them cover the same angles."""
    if len(visits) < 2:
        return []
    longest = max(visits, key=len)
    full = [r for r in visits if 3 * len(r) >= len(longest) and np.ptp(_unwrapped(moving[r], 360)) >= _LEAST_SPAN]

    def repeats(rays: np.ndarray, other: np.ndarray) -> bool:
        if abs(np.median(held[rays]) - np.median(held[other])) < 2 * _BIN:
            return False
        step = float(np.median(np.diff(np.unique(moving[other]))))
        # Without their times, only rays at the very same angles tell two scans from one that jitters.
        near = nearest_rays(moving[rays] % 360, moving[other] % 360, step * (0.75 if in_turn else 0.25))
        return bool((near >= 0).mean() > 0.6)

    if not any(repeats(rays, other) for rays in full for other in full):
        return []
    levels = np.array([np.median(held[rays]) for rays in full])
    return [
        rays
        for rays in visits
        if any(rays is own for own in full)
        or (rays is visits[-1] and len(rays) >= 2 * _FEWEST_RAYS)  # cut short
        or abs(levels - np.median(held[rays])).min() > _FAR
    ]


def _turns(rays: np.ndarray, azimuth: np.ndarray, elevation: np.ndarray) -> list[np.ndarray]:
    """A tilt that is scanned twice or more in a row, cut into whole turns."""
    steps = (np.diff(azimuth[rays], prepend=azimuth[rays[0]]) + 180) % 360 - 180
    step, travel = float(np.median(steps)), abs(np.cumsum(steps))
    count = int(travel[-1] / 360 + 0.25)
    if count < 2 or not 0 < abs(step) < 360 / _FEWEST_RAYS or is_vertical(np.median(elevation[rays])):
        return [rays]
    if (abs(steps - step) < abs(step)).mean() < 0.9:  # the rays are not in the order of their scan
        return [rays]
    return np.split(rays, np.searchsorted(np.maximum.accumulate(travel), 360 * np.arange(1, count) - abs(step) / 2))


def _part(sweep: Sweep, rays: np.ndarray, fixed_angle: float) -> Sweep:
    part = replace(sweep.with_rays(rays), fixed_angle=fixed_angle)
    if part.ray_nyquist is not None:
        set_nyquist(part, part.ray_nyquist)
    for name, values in part.ray_numbers.items():
        known = values[values > 0]
        setattr(part, name, float(np.median(known)) if known.size else np.nan)
    return part
