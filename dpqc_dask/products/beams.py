"""A volume as the products see it: sweeps whose gates are fetched only when they are asked for."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.fields import field_bits
from ..model.flags import BIT, BLOCKED, CLUTTER, FURTHER, LOST_SIGNAL
from ..model.selection import SAME_ANGLE
from ..model.volume import PPI_MODES, Coded, Gates, Sweep, Volume, dense
from ..read.geometry import nearest_rays
from ..store.layout import TILE
from ..store.tile_reader import no_tiles
from .missing_rain import computed_rain

RAIN, FLAGS = "RR", "qc_flags"
RAIN_INPUTS = ("CZ", "DR", "RH", "PH")
# What a gate's flags say of rain. DRY counts before HIDDEN, and any other flag marks false echo.
DRY = BIT["no_echo"] | BIT["cz"] | BIT["no_precip"]
HIDDEN = BIT["sector"] | BIT["ph_sector"] | BIT["cone_of_silence"]
HIDING_TESTS = (BLOCKED, CLUTTER, LOST_SIGNAL)  # a gate with one of these is hidden, whatever else it has
_WIDEST_RAY_DEG = 10.0


class Position(NamedTuple):
    latitude: float
    longitude: float
    altitude: float

    def is_near(self, other: "Position") -> bool:
        """Within the scatter of a parked radar's GPS."""
        return abs(self.latitude - other.latitude) <= 0.001 and abs(self.longitude - other.longitude) <= 0.001


def blind_sweeps(recorded: Collection[int]) -> list[bool]:
    """From the bits of their fields, the sweeps that lack the reflectivity that others of the volume measured."""
    sees = [bool(bits & field_bits(("DZ", "ZT"))) for bits in recorded]
    return [any(sees) and not own for own in sees]


def values_at(gates: Gates, rays: np.ndarray, places: np.ndarray) -> np.ndarray:
    return gates.table[gates.codes[rays, places]] if isinstance(gates, Coded) else dense(gates)[rays, places]


def for_kernels(values: np.ndarray, dtype: type) -> np.ndarray:
    """numba would compile once more for another type, for gaps between rows, or for an array that is read-only."""
    return np.require(values, dtype, ["C", "W"])


class Beams:
    """One sweep, held in memory. `tiles` arguments mark the store's chunks that the caller will look at."""

    def __init__(self, volume: Volume, sweep: Sweep, names: Collection[str]) -> None:
        """`names` are the fields that the sweep has, with RR if that can be computed."""
        self.volume, self.sweep, self.names = volume, sweep, frozenset(names)
        self.computes_rain = False
        self._rays: tuple[np.ndarray, np.ndarray] | None = None
        self._rain: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None

    @cached_property
    def tilt(self) -> float:
        return float(np.median(self.sweep.elevation))

    @cached_property
    def reach_deg(self) -> float:
        """How far to either side a ray stands for the radar's view."""
        steps = np.diff(np.sort(self.scanned))
        usual = float(np.sort(steps)[int(0.9 * (steps.size - 1))]) if steps.size else 0.0
        return max(0.75 * min(usual, _WIDEST_RAY_DEG), 0.5)

    @cached_property
    def scanned(self) -> np.ndarray:
        """The angle that changes from ray to ray."""
        return (self.sweep.elevation if self.sweep.grid.mode == "rhi" else self.sweep.azimuth).astype(float) % 360

    def rays_towards(self, angles: np.ndarray) -> np.ndarray:
        """The nearest ray to each, or -1 in a gap of the scan."""
        if (last := self._rays) is None or last[0] is not angles:  # each field asks for the same
            last = self._rays = angles, nearest_rays(angles, self.scanned, self.reach_deg).astype(np.int32)
        return last[1]

    def confirm(self) -> None:
        """As `OpenVolume.confirm`. Gates in memory cannot change."""

    def ray_times(self) -> np.ndarray:
        return self.sweep.time

    def tiles_within(self, gates: int) -> np.ndarray:
        tiles = no_tiles(self.sweep.rays, self.sweep.gates)
        tiles[:, : -(-gates // TILE[1])] = True
        return tiles

    def tiles_of(self, rays: np.ndarray, gates: np.ndarray) -> np.ndarray:
        tiles = no_tiles(self.sweep.rays, self.sweep.gates)
        tiles[rays // TILE[0], gates // TILE[1]] = True
        return tiles

    def read(self, name: str, tiles: np.ndarray) -> Gates:
        if name in self.sweep.fields:
            return self.sweep.values(name)
        return np.full((self.sweep.rays, self.sweep.gates), np.nan, np.float32)

    def rain_flags(self, tiles: np.ndarray) -> np.ndarray:
        """16 bits for each gate, which are just HIDDEN where it failed one of the HIDING_TESTS."""
        if FLAGS not in self.sweep.fields:
            return np.isnan(dense(self.read(RAIN, tiles))) * np.uint16(BIT["no_echo"])
        wide, tests = self.sweep.values(FLAGS), self.volume.further_tests
        flags = wide.astype(np.uint16) | (wide >= FURTHER) * np.uint16(FURTHER)
        if hiding := sum(FURTHER << place for place, name in enumerate(tests) if name in HIDING_TESTS):
            flags[wide & hiding != 0] = HIDDEN
        return np.asarray(flags)

    def rain_gates(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """RR and the `rain_flags`. They are kept, since a sweep also fills the gaps of those below it."""
        if (held := self._rain) is None or (tiles & ~held[0]).any():
            if self.computes_rain:
                tiles = np.ones_like(tiles)  # attenuation depends on the whole ray
                rate, flags = self._computed_rain(tiles)
            else:
                rate, flags = dense(self.read(RAIN, tiles)), self.rain_flags(tiles)
            self._rain = held = tiles, for_kernels(rate, np.float32), for_kernels(flags, np.uint16)
        return held[1], held[2]

    def _computed_rain(self, tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (flags := self.rain_flags(tiles)).all():
            return np.full(flags.shape, np.nan, np.float32), flags
        fields: dict[str, Gates] = {name: dense(self.read(name, tiles)) for name in RAIN_INPUTS if name in self.names}
        rate, unknown = computed_rain(self.volume, replace(self.sweep, fields=fields), flags)
        return rate, np.where(unknown, np.uint16(HIDDEN), flags)


@dataclass
class OpenVolume:
    position: Position
    beam_width: float
    sweeps: list[Beams]

    def confirm(self) -> None:
        """Call this after reading gates. It refuses if a run has replaced the volume in the meantime."""
        for beams in self.sweeps:
            beams.confirm()

    @property
    def ppis(self) -> list[Beams]:
        return [beams for beams in self.sweeps if beams.sweep.grid.mode in PPI_MODES]

    def having(self, name: str, modes: Collection[str] = PPI_MODES) -> list[Beams]:
        """The sweeps with that field from the lowest up, without those that repeat one of them."""
        chosen: list[Beams] = []
        for beams in self.sweeps:
            sweep = beams.sweep
            same = (one for one in chosen if abs(one.sweep.fixed_angle - sweep.fixed_angle) < SAME_ANGLE)
            if sweep.grid.mode in modes and name in beams.names and not (sweep.repeat and any(same)):
                chosen.append(beams)
        return sorted(chosen, key=lambda beams: beams.tilt)
