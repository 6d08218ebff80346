"""RHIs on a Cartesian grid: each gives the cells that its plane passes through."""

import math
from collections.abc import Sequence

import numpy as np

from .averaging import NEAREST, mean_of_spots
from .beams import DRY, HIDDEN, RAIN, Beams, values_at
from .layout import Field
from .samples import EARTH_M, Samples, nearest_gates


def add_rhis(
    samples: Samples, rhis: Sequence[Beams], name: str, field: Field, heights: np.ndarray, spacing_m: float,
    half_beam: float, unscanned: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Fill those cells of `out` that are `unscanned`, each from the RHI that passes nearest to its centre."""
    method = field.attrs["resampling"]
    offsets = np.zeros(1) if method == NEAREST else (np.arange(4) - 1.5) * spacing_m / 4
    nearest = np.where(unscanned, np.inf, -1).astype(np.float32)
    for beams in rhis:
        east, north = (turn(math.radians(beams.sweep.fixed_angle)) for turn in (math.sin, math.cos))
        along, aside = samples.east * east + samples.north * north, abs(samples.east * north - samples.north * east)
        crossed = np.flatnonzero(aside <= np.maximum(spacing_m * (abs(east) + abs(north)) / 2, abs(along) * half_beam))
        arc, radius = (along[crossed, None] + offsets) / EARTH_M, EARTH_M + heights[:, None, None]
        across, up = radius * np.sin(arc), radius * np.cos(arc) - EARTH_M
        rays = beams.rays_towards(np.degrees(np.arctan2(up, across)).ravel() % 360).reshape(up.shape)
        gates = nearest_gates(beams, np.hypot(across, up))
        seen = (rays >= 0) & (gates >= 0)
        values = np.full(seen.shape, field.fill, field.dtype)
        values[seen] = _values(beams, name, rays[seen], gates[seen])
        values = values[..., 0] if method == NEAREST else mean_of_spots(values, method)
        cells = samples.cells[crossed]
        levels, places = np.nonzero(seen.any(-1) & (aside[crossed] < nearest[:, cells]))
        out[levels, cells[places]], nearest[levels, cells[places]] = values[levels, places], aside[crossed[places]]


def _values(beams: Beams, name: str, rays: np.ndarray, gates: np.ndarray) -> np.ndarray:
    tiles = beams.tiles_of(rays, gates)
    if name != RAIN:
        return values_at(beams.read(name, tiles), rays, gates)
    rates, flags = (values[rays, gates] for values in beams.rain_gates(tiles))
    return np.select([flags == 0, flags & DRY != 0, flags & HIDDEN != 0], [rates, 0, np.nan], 0)
