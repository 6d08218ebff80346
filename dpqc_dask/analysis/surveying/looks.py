"""What one volume shows of fixed clutter and blocked rays, on the cells of the map."""

import zlib
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...model.clutter_map import AZIMUTHS, CELL_M, CELLS, cells_of
from ...model.volume import Sweep
from ...steps.beam import EARTH_KM
from ...steps.scan import Scan

UNSEEN, CLEAR = -1, 0  # a cell's other values are the dBZ of its false echo
STRETCH = 20  # cells along a ray that are judged together for blockage
_ECHO_DBZ, _STRONG_DBZ, _STILL_M_S = 5.0, 20.0, 2.0
_PURE_RH, _RAINY_SHARE, _AROUND = 0.97, 0.7, (3, 7)
_RAIN_DBZ, _LOSS_DB, _HIGHEST_KM = 20.0, 10.0, 4.0
_ABOVE, _WIDEST_GAP = (0.3, 4.0), 21  # degrees


class Cells(NamedTuple):
    """One sweep, by degree and cell."""

    elevation: float
    peak: np.ndarray  # dBZ of the strongest gate; 0 without echo, and NaN where the sweep did not reach
    false: np.ndarray  # of those gates that may be clutter
    rainy: np.ndarray


@dataclass
class Look:
    elevation: float
    packed: bytes  # most cells are alike, and this travels to the driver
    tested: np.ndarray  # by degree and stretch, whether rain should have shown
    dim: np.ndarray  # and was far weaker

    @property
    def clutter(self) -> np.ndarray:
        return np.frombuffer(zlib.decompress(self.packed), np.int8).reshape(AZIMUTHS, CELLS)


def cells_in(sweep: Sweep, scan: Scan, dbz: np.ndarray, kept: np.ndarray) -> Cells:
    """`kept` is what the auto classifier takes for precipitation."""
    from scipy.ndimage import convolve1d

    degrees, along = cells_of(sweep.azimuth, sweep.range)
    rays, gates = echo = np.nonzero((dbz >= _ECHO_DBZ) & (along < CELLS))
    cells, values = degrees[rays] * CELLS + along[gates], dbz[echo]
    # A ray may be wider than a degree, or wander across a border, and then stands for the degree beside it too.
    apart = abs((np.arange(AZIMUTHS)[:, None] + 0.5 - sweep.azimuth + 180) % 360 - 180)
    width = max(float(np.median(np.diff(np.sort(sweep.azimuth)))), 1.0)
    rows = degrees[apart.argmin(1)]
    covered = (apart.min(1) <= 0.75 * width)[:, None] & np.isin(np.arange(CELLS), along)

    def peak(chosen: np.ndarray) -> np.ndarray:
        peaks = np.zeros(AZIMUTHS * CELLS, np.float32)
        np.maximum.at(peaks, cells[chosen], values[chosen])
        return np.where(covered, peaks.reshape(AZIMUTHS, CELLS)[rows], np.nan)

    def around(chosen: np.ndarray) -> np.ndarray:
        counts = np.bincount(cells[chosen], minlength=AZIMUTHS * CELLS).reshape(AZIMUTHS, CELLS)[rows]
        across = convolve1d(counts, np.ones(_AROUND[0]), 0, mode="wrap")
        return np.asarray(convolve1d(across, np.ones(_AROUND[1]), 1, mode="constant"))

    every = np.ones(values.size, bool)
    pure = scan.fields["RH"].values[echo] >= _PURE_RH if scan.has("RH") else ~every
    # Birds and insects move. So do a turbine's blades, but they are strong.
    moves = abs(scan.fields["VR"].values[echo]) > _STILL_M_S if scan.has("VR") else ~every
    rainy = around(kept[echo] | pure) > _RAINY_SHARE * around(every)
    return Cells(sweep.fixed_angle, peak(every), peak(~moves | (values >= _STRONG_DBZ)), rainy)


def looks_in(sweeps: list[Cells]) -> list[Look]:
    """One for each elevation, since a repeat within minutes tells nothing new."""
    firsts: dict[float, Cells] = {}
    for one in sweeps:
        firsts.setdefault(round(float(one.elevation), 1) + 0.0, one)
    looks = []
    for elevation, one in sorted(firsts.items()):
        higher = [firsts[angle] for angle in sorted(firsts) if _ABOVE[0] <= round(angle - elevation, 1) <= _ABOVE[1]]
        clutter = np.where(one.rainy | np.isnan(one.false), UNSEEN, np.rint(one.false.clip(max=127))).astype(np.int8)
        looks.append(
            Look(elevation, zlib.compress(clutter.tobytes(), 1), *_shadows(one, higher[0] if higher else None))
        )
    return looks


def _shadows(own: Cells, higher: Cells | None) -> tuple[np.ndarray, np.ndarray]:
    """Against the rain on the sweep above, or without one against the rain on both sides."""
    from scipy.ndimage import grey_closing

    other, km = higher or own, (np.arange(CELLS) + 0.5) * CELL_M / 1000
    expected = np.where(other.rainy, np.nan_to_num(other.peak), 0)
    if higher is None:
        expected = grey_closing(expected, (_WIDEST_GAP, 1), mode="wrap")
    is_low = km * np.sin(np.radians(other.elevation)) + km**2 / (2 * EARTH_KM) <= _HIGHEST_KM
    due = (expected >= _RAIN_DBZ) & is_low & np.isfinite(own.peak)
    dim = due & (expected - own.peak >= _LOSS_DB)
    # What dims most of a ring of widespread rain is a bright band above, or rain that does not reach the ground.
    due &= ~((dim.sum(0) > 0.5 * due.sum(0)) & (due.sum(0) > AZIMUTHS / 2))
    dues, dims = (marks.reshape(AZIMUTHS, -1, STRETCH).sum(2) for marks in (due, dim & due))
    tested = dues >= STRETCH / 2
    return tested, tested & (dims >= 0.7 * dues)
