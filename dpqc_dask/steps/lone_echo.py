"""Where kept echo stands alone. Rain seldom does so twice in one place, so a review can rank volumes by this."""

import json
import math

import numpy as np

from ..model.compiled import jit
from ..model.volume import PPI_MODES, Sweep

BESIDE_DEG = 2.0
SHORTEST_KM = 10.0
CELL_DEG, CELL_KM = 3, 4
_FEWEST_GATES, MOST_SPOTS = 4, 6


@jit
def _longest_lone_ray(flags: np.ndarray, beside: int, fewest: int) -> tuple[int, int]:
    """The ray with most kept gates that have none kept to either side, and their number beyond chance."""
    rays, best, most = flags.shape[0], -1, fewest
    for ray in range(rays):
        own, kept, lone, one_side = flags[ray], np.uint16(0), np.uint16(0), np.uint16(0)
        for gate in range(own.size):
            kept = np.uint16(kept + np.uint16(own[gate] == 0))
        if kept > most:
            left, right = flags[(ray - beside) % rays], flags[(ray + beside) % rays]
            for gate in range(own.size):
                here, before, after = own[gate] == 0, left[gate] == 0, right[gate] == 0
                lone = np.uint16(lone + np.uint16(here & ~before & ~after))
                one_side = np.uint16(one_side + np.uint16(~here & (before ^ after)))
            # In scattered echo, each of the three rays is alone as often as the others.
            excess = np.int64(lone) - np.int64(one_side) // 2
            if excess > most:
                best, most = ray, int(excess)
    return best, most


@jit
def _count_cells(flags: np.ndarray, ray_cell: np.ndarray, gate_cell: np.ndarray, cells: np.ndarray) -> None:
    for ray in range(flags.shape[0]):
        own, row = flags[ray], cells[ray_cell[ray]]
        for gate in range(own.size):
            if own[gate] == 0:
                row[gate_cell[gate]] += 1


def _lone_spots(sweep: Sweep, flags: np.ndarray) -> list[list[int]]:
    """Cells whose ring of neighbours, two cells away, holds less kept echo than they do."""
    gate_cell = (np.maximum(sweep.range, 0) // (1000 * CELL_KM)).astype(np.int64) + 2
    cells = np.zeros((360 // CELL_DEG, gate_cell[-1] + 3), np.int64)
    _count_cells(flags, (np.nan_to_num(sweep.azimuth) // CELL_DEG).astype(np.int64) % len(cells), gate_cell, cells)
    ray, gate = np.nonzero(cells >= _FEWEST_GATES)
    around = np.mgrid[-2:3, -2:3].reshape(2, -1, 1)
    across, along = around[:, abs(around).max(0)[:, 0] == 2]
    lone = np.flatnonzero(cells[(ray + across) % len(cells), gate + along].sum(0) < cells[ray, gate])
    fullest = lone[np.argsort(-cells[ray, gate][lone], kind="stable")[:MOST_SPOTS]]
    return [[int(ray[one] * CELL_DEG), int(gate[one] - 2) * CELL_KM] for one in fullest]


class LoneEcho:
    """Gathers the column `lone_echo`, which docs/store.md describes."""

    def __init__(self) -> None:
        self.ray: list[float] = []
        self.spots: list[list[int]] = []

    def add(self, sweep: Sweep, flags: np.ndarray, is_lowest: bool) -> None:
        if sweep.grid.mode not in PPI_MODES or sweep.rays < 3 or not sweep.gates:
            return
        flags, gate_km = np.ascontiguousarray(flags), sweep.grid.gate_spacing / 1000
        step = max(float(np.sort(np.diff(sweep.azimuth))[sweep.rays // 2]), 0.05)
        longest = self.ray[2] if self.ray else SHORTEST_KM
        ray, gates = _longest_lone_ray(flags, math.ceil(BESIDE_DEG / step - 0.1), int(longest / gate_km))
        if ray >= 0:
            self.ray = [sweep.number, round(float(sweep.azimuth[ray]), 1), round(gates * gate_km, 1)]
        if is_lowest:
            self.spots = _lone_spots(sweep, flags)

    @property
    def text(self) -> str:
        return json.dumps({"ray": self.ray, "spots": self.spots}, separators=(",", ":"))
