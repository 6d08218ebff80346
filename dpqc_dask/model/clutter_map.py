"""Where each radar has fixed clutter and blocked rays, as a series of its volumes has shown."""

import hashlib
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

AZIMUTHS, CELL_M, CELLS = 360, 500.0, 600
SAME_ELEVATION = 0.15
_SAME_PLACE_M = 500


def cells_of(azimuth: np.ndarray, range_m: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The degree of each ray, and the cell of each gate: CELLS for one that is off the map."""
    along = np.where(range_m >= 0, np.minimum(range_m // CELL_M, CELLS), CELLS)
    return np.floor(np.nan_to_num(azimuth)).astype(int) % AZIMUTHS, along.astype(int)


def has_moved(one: tuple[float, float], other: tuple[float, float]) -> bool:
    """Between two latitudes and longitudes; not if either is unknown."""
    east = ((one[1] - other[1] + 180) % 360 - 180) * math.cos(math.radians(one[0]))
    return 111_200 * math.hypot(one[0] - other[0], east) > _SAME_PLACE_M


@dataclass(frozen=True, eq=False)
class MappedSweep:
    site: str
    elevation: float
    position: tuple[float, float]
    volumes: int
    cells: np.ndarray  # those with clutter, in the flattened grid
    dbz: np.ndarray  # the usual peak of each, before any calibration
    blocked_from_m: np.ndarray  # for each degree; NaN where it is not known to be blocked

    def levels(self) -> np.ndarray:
        """The clutter's level by degree and cell, with NaN where there is none."""
        levels = np.full((AZIMUTHS, CELLS), np.nan, np.float32)
        levels.ravel()[self.cells] = self.dbz
        return levels


@dataclass(frozen=True, eq=False)
class ClutterMap:
    sweeps: tuple[MappedSweep, ...]

    @cached_property
    def digest(self) -> str:
        """A hash of the values that act on gates. It stays the same if the file is moved or written again."""
        digest = hashlib.sha256()
        for one in sorted(self.sweeps, key=lambda one: (one.site, one.elevation)):
            digest.update(f"{one.site} {one.elevation:.2f} {one.position[0]:.4f} {one.position[1]:.4f}".encode())
            for values in (one.cells.size, one.cells, one.dbz, np.nan_to_num(one.blocked_from_m, nan=-1)):
                digest.update(np.asarray(values, "<f4").tobytes())
        return digest.hexdigest()[:16]

    def find(self, site: str, elevation: float, position: tuple[float, float]) -> MappedSweep | None:
        near = (
            one
            for one in self.sweeps
            if one.site == site
            and abs(one.elevation - elevation) <= SAME_ELEVATION
            and not has_moved(one.position, position)
        )
        return min(near, key=lambda one: (abs(one.elevation - elevation), one.elevation), default=None)

    def __dask_tokenize__(self) -> str:
        return self.digest

    def __reduce__(self) -> tuple[object, ...]:
        return _arrived, (self.sweeps,)


# By digest. Settings only name a map, and a worker learns it from the plan or the settings that bring it along.
KNOWN: dict[str, ClutterMap] = {}


def _arrived(sweeps: tuple[MappedSweep, ...]) -> ClutterMap:
    return made_known(ClutterMap(sweeps))


def made_known(found: ClutterMap) -> ClutterMap:
    return KNOWN.setdefault(found.digest, found)
