"""One volume from files that each hold some of its quantities or sweeps."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..model.errors import ReadError
from ..model.fields import match_fields
from ..model.sites import site_id
from ..model.volume import SWEEP_NUMBERS, VOLUME_NUMBERS, Sweep, Volume
from .geometry import SAME_ANGLE, Moment, nearest_rays, on_one_grid, taken
from .limits import check_shapes
from .sweep_files import radar_ids

_SAME_PLACE_DEGREES = 0.01
_LONGEST_VOLUME = np.timedelta64(1, "h")
_SAME_START = np.timedelta64(2, "s")


def joined(parts: Mapping[str, Volume], custom: Mapping[str, str], *, with_gates: bool = True) -> Volume:
    """`parts` are by file name. The result does not depend on their order."""
    if len(parts) == 1:
        return next(iter(parts.values()))
    parts = _with_preferred_fields(parts, custom)
    ranked = sorted(parts, key=lambda name: (-sum(s.rays * len(s.fields) for s in parts[name].sweeps), name))
    _check_together(parts, ranked)
    fullest = parts[ranked[0]]
    volume = replace(fullest, sweeps=[], corrections=[], unused={}, units={}, partial=False)
    for name in ranked:
        part = parts[name]
        outcomes = [_add(volume, sweep, with_gates) for sweep in part.sweeps]
        adds, differs = any(new for new, _ in outcomes), sorted({key for _, keys in outcomes for key in keys})
        if differs and adds:
            raise ReadError(f"{name} and another of its files hold different values of {', '.join(differs)}")
        if not adds and any(sweep.fields for sweep in part.sweeps):
            volume.spare_files += 1
            if differs:
                volume.note(f"{name} holds other values for fields that a fuller file has, and is not used")
            continue
        for key in VOLUME_NUMBERS:
            if math.isnan(getattr(volume, key)):
                setattr(volume, key, getattr(part, key))
        if any("PH" in sweep.fields for sweep in part.sweeps):
            volume.phase_period = part.phase_period
        volume.partial |= part.partial
        volume.unused, volume.units = volume.unused | part.unused, part.units | volume.units
        for correction in part.corrections:
            volume.note(correction)
    # Services give the radar's full name in some files only.
    volume.site = max((parts[name] for name in ranked), key=lambda p: (bool(p.site), len(radar_ids(p.identity)))).site
    if len(volume.sweeps) > len(fullest.sweeps):
        numbered = len({sweep.number for sweep in volume.sweeps}) == len(volume.sweeps)
        volume.sweeps.sort(
            key=lambda s: (s.number * numbered, s.grid.mode == "rhi", round(s.fixed_angle, 1), _start(s))
        )
    check_shapes([(sweep.rays, sweep.gates) for sweep in volume.sweeps])
    return volume


def _with_preferred_fields(parts: Mapping[str, Volume], custom: Mapping[str, str]) -> dict[str, Volume]:
    """Where two files give a sweep's field under two names, as PhiDP and uPhiDP, the choice is as within one file."""
    parts = {name: replace(part, sweeps=list(map(replace, part.sweeps))) for name, part in parts.items()}
    offers: dict[str, list[tuple[str, Sweep, Volume]]] = {}
    for part in parts.values():
        for sweep in part.sweeps if part.source_format != "sigmet" else ():  # its types have no rival names
            for ours, theirs in match_fields(sweep.source_names, custom, part.source_format).items():
                if ours in sweep.fields:
                    offers.setdefault(ours, []).append((theirs, sweep, part))
    for ours, rivals in offers.items():
        for theirs, sweep, part in rivals:
            others = {name for name, other, _ in rivals if name != theirs and _is_same_turn(sweep, other)}
            best = match_fields({theirs, *others}, custom, part.source_format).get(ours) if others else None
            if best in others and best.lower() != theirs.lower():
                sweep.fields = {name: gates for name, gates in sweep.fields.items() if name != ours}
                part.unused = part.unused | {theirs: part.units.get(ours, "")}
    return parts


def _start(sweep: Sweep) -> np.datetime64:
    return np.nanmin(sweep.time)


def _check_together(parts: Mapping[str, Volume], ranked: list[str]) -> None:
    first = parts[ranked[0]]
    for name in ranked[1:]:
        part, both = parts[name], f"{ranked[0]} and {name}"
        if part.source_format != first.source_format or part.source_format == "level2":
            raise ReadError(f"{both} are not parts of one volume: they are of two formats, or each is a whole one")
        apart = max(abs(part.latitude - first.latitude), abs(part.longitude - first.longitude)) > _SAME_PLACE_DEGREES
        if first.identity and part.identity and radar_ids(first.identity) and radar_ids(part.identity):
            other_radar = first.identity.names_another_radar(part.identity)
        else:
            other_radar = bool(first.site and part.site) and site_id(first.site) != site_id(part.site)
        if apart or other_radar:
            raise ReadError(f"{both} are not parts of one volume: they are from two radars")
        if part.sweeps and first.sweeps and abs(_start(part.sweeps[0]) - _start(first.sweeps[0])) > _LONGEST_VOLUME:
            raise ReadError(f"{both} are not parts of one volume: they are over an hour apart")


def _add(volume: Volume, sweep: Sweep, with_gates: bool) -> tuple[bool, list[str]]:
    """Whether the sweep brings anything new, and the fields that the volume has with other values."""
    twins = [place for place, own in enumerate(volume.sweeps) if _is_same_turn(own, sweep)]
    place = next((place for place in twins if not volume.sweeps[place].fields.keys() & sweep.fields.keys()), None)
    place = place if place is not None else next(iter(twins), None)
    # One file may itself hold an angle twice, with one time.
    if place is None or (volume.sweeps[place].fields and volume.sweeps[place].origin is sweep.origin):
        volume.sweeps.append(sweep)
        return bool(sweep.fields), []
    own = volume.sweeps[place]
    if not own.fields:
        volume.sweeps[place] = sweep
        return bool(sweep.fields), []
    new = {name: gates for name, gates in sweep.fields.items() if name not in own.fields}
    shared = sweep.fields.keys() - new.keys() if with_gates else ()
    differs = [name for name in shared if not np.array_equal(own.values(name), sweep.values(name), equal_nan=True)]
    if new:
        volume.sweeps[place] = _with_fields(own, replace(sweep, fields=new))
    return bool(new), differs


def _is_same_turn(one: Sweep, other: Sweep) -> bool:
    same_kind = (one.grid.mode == "rhi") == (other.grid.mode == "rhi")
    same_angle = not abs(one.fixed_angle - other.fixed_angle) >= SAME_ANGLE
    return same_kind and same_angle and bool(abs(_start(one) - _start(other)) <= _SAME_START)


def _with_fields(sweep: Sweep, other: Sweep) -> Sweep:
    ours, theirs = (s.elevation if sweep.grid.mode == "rhi" else s.azimuth for s in (sweep, other))
    same_rays = np.array_equal(ours, theirs, equal_nan=True)
    rays = np.arange(sweep.rays) if same_rays else nearest_rays(ours % 360, theirs % 360)
    moments = {
        name: Moment(
            gates if part is sweep or same_rays else taken(gates, rays, 0), part.grid.first_gate, part.grid.gate_spacing
        )
        for part in (sweep, other)
        for name, gates in part.fields.items()
    }
    grid, gates, fields = on_one_grid(sweep.grid.mode, moments)
    both = replace(sweep, grid=grid, gates=gates, fields=fields, source_names=sweep.source_names + other.source_names)
    for name in SWEEP_NUMBERS:
        doppler = "VR" in other.fields and not math.isnan(getattr(other, name))
        if doppler or math.isnan(getattr(sweep, name)):
            setattr(both, name, getattr(other, name))
    if "VR" in other.fields and other.ray_nyquist is not None:
        both.ray_nyquist = np.where(rays >= 0, other.ray_nyquist[rays], np.nan).astype(np.float32)
    return both
