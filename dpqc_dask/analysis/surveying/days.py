"""From the evidence of single volumes to a row for each site and day."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...model.host import thread_warnings
from ...steps.rh_level import empty_rh_histogram, rh_in_rain
from .consistency import reflectivity_offset
from .evidence import KINDS, Evidence, Piece

ABOVE_DIP_M = 300  # snow falls about this far from the 0 C level before RH is lowest
FEWEST_DR_GATES = 500
FEWEST_RH_GATES = 300
_CLUTTER_DBZ, _FEWEST_CELLS, _LEAST_SEEN = 20.0, 20, 0.8
_SAME_ELEVATION = 0.15
_LARGEST_ERROR_DB, _LARGEST_SCATTER_DB = 2.0, 6.0
_MOST_COMPARED = 30  # days


@dataclass
class Day:
    row: dict[str, Any]
    clutter: np.ndarray | None = None
    elevation: float = math.nan
    halves: tuple[np.ndarray, np.ndarray] | None = None  # the clutter of its earlier and of its later volumes


def _median(maps: list[np.ndarray]) -> np.ndarray:
    with thread_warnings("ignore"):  # a cell may never be seen
        return np.asarray(np.nanmedian(np.array(maps, np.float32), 0), np.float16)


def summed_up(volumes: list[Evidence]) -> Day:
    day = Day({"volumes": len(volumes)} | _offset([piece for one in volumes for piece in one.pieces]))
    day.row |= reflectivity_offset([paths for one in volumes for paths in one.paths], day.row)
    if dips := [one.dip for one in volumes if one.dip]:
        heights, depths, gates = np.transpose(dips)
        layer = float(np.median(heights))
        day.row |= {
            "melting_level_m": layer + ABOVE_DIP_M, "melting_layer_m": layer,
            "melting_spread_m": np.ptp(heights) / 2 if len(dips) > 1 else math.nan,
            "melting_rh_dip": np.median(depths), "melting_gates": gates.sum(), "melting_volumes": len(dips),
        }  # fmt: skip
    if seen := [(one.clutter_elevation, one.clutter) for one in volumes if one.clutter is not None]:
        day.elevation = min(elevation for elevation, _ in seen)
        maps = [own for elevation, own in seen if elevation <= day.elevation + _SAME_ELEVATION]
        day.clutter = _median(maps)
        if half := len(maps) // 2:
            day.halves = _median(maps[:half]), _median(maps[half:])
    rain_rh = sum((one.rain_rh for one in volumes), empty_rh_histogram())
    if rain_rh.sum() >= FEWEST_RH_GATES:
        day.row |= {"rh_rain": rh_in_rain(rain_rh), "rh_rain_gates": rain_rh.sum()}
    return day


def _offset(pieces: list[Piece]) -> dict[str, Any]:
    """A vertical scan settles it. Otherwise snow counts twice, since the DR of rain varies with its drops."""
    by_kind = {kind: [piece for piece in pieces if piece.kind == kind] for kind in KINDS}
    by_kind = {kind: own for kind, own in by_kind.items() if sum(piece.gates for piece in own) >= FEWEST_DR_GATES}
    if not by_kind:
        return {}
    means = {
        kind: np.average([piece.offset for piece in own], weights=[piece.gates**0.5 for piece in own])
        for kind, own in by_kind.items()
    }
    kinds = ["vertical"] if "vertical" in means else list(means)
    used = [piece for kind in kinds for piece in by_kind[kind]]
    return {f"dr_{kind}": mean for kind, mean in means.items()} | {
        "dr": np.average([means[kind] for kind in kinds], weights=[1 + (kind == "snow") for kind in kinds]),
        "dr_spread": np.std([piece.offset for piece in used], ddof=1) if len(used) > 1 else math.nan,
        "dr_gates": sum(piece.gates for piece in used),
    }


def add_clutter_levels(days: list[Day]) -> None:
    """Add the clutter level to each day of one site. All days use the same cells, so their levels compare."""
    elevations = Counter(round(day.elevation, 1) for day in days if day.clutter is not None)
    usual = min(elevations, key=lambda angle: (-elevations[angle], angle), default=math.nan)
    maps = [
        (day, day.clutter) for day in days if day.clutter is not None and abs(day.elevation - usual) <= _SAME_ELEVATION
    ]
    if not maps:
        return
    fixed = _median([own for _, own in maps]) >= _CLUTTER_DBZ
    every = np.array([own[fixed] for _, own in maps], np.float32)
    for place, (day, _) in enumerate(maps):
        seen = every[place][np.isfinite(every[place])].astype(float)
        if seen.size < max(_FEWEST_CELLS, _LEAST_SEEN * fixed.sum()):
            continue
        # Only other volumes can show that the echo is fixed: those of other days, or the other half of the day's own.
        others = np.delete(every, place, 0)[:: max(len(maps) // _MOST_COMPARED, 1)]
        errors = [_error(every[place], _median(list(others)))] if len(others) else []
        if day.halves:
            one, other = (half[fixed].astype(float) for half in day.halves)
            if np.isfinite(one + other).sum() >= _FEWEST_CELLS:  # rain may have covered one half
                errors.append(_error(one, other, is_same_day=True))
        if errors and (error := np.max(errors)) <= _LARGEST_ERROR_DB:
            day.row |= {"clutter_dbz": _level(seen), "clutter_cells": seen.size, "clutter_error_db": error}


def _level(cells: np.ndarray) -> float:
    return float(np.percentile(cells, 95))


def _error(own: np.ndarray, other: np.ndarray, *, is_same_day: bool = False) -> float:
    """A clutter level's error in dB. A change of calibration moves all cells alike; any other change is error."""
    both = np.isfinite(own + other)
    if both.sum() < _FEWEST_CELLS:
        return math.inf
    own, other = own[both].astype(float), other[both].astype(float)
    shift = np.median(own - other)
    scatter = 1.48 * np.median(abs(own - other - shift))
    if scatter > _LARGEST_SCATTER_DB:
        return math.inf
    strongest = own.size / 20  # the cells that the percentile rests on
    return math.hypot(scatter / strongest**0.5, _level(own) - _level(other) - (0 if is_same_day else shift))
