"""Weighing each cell's odds against those around it: precipitation comes in sheets and cells, not in specks."""

import numpy as np

from ...model.compiled import jit
from ..across import root

SUREST = 8.0  # in log odds, so that one cell cannot outvote its neighbours
JOINING = 0.0  # cells with better odds than this make up patches
SPECK_PENALTY = 4.0  # for a patch without area; it fades to none at a full one


def in_context(
    odds: np.ndarray, rows: np.ndarray, places: np.ndarray, cells: np.ndarray, sizes: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """For those rows, and from them alone: the mean over three rays by three cells, less a penalty in a small patch.

    `places` count the rays in order of angle, and `follows` says if one lies right beside the one before it.
    `sizes` are shares of a full patch.
    """
    places, cells, count = places[rows], cells[rows], follows.size
    grid = np.full((count + 1, cells.max(initial=0) + 3), rows.size, np.int32)  # the last ray is empty
    ring = np.arange(-1, count + 1) % count
    before, after = np.where(follows, ring[:-2], count), np.where(follows[ring[2:]], ring[2:], count)
    means, bounded = np.empty(rows.size + 1, np.float32), np.append(odds[rows].clip(-SUREST, SUREST), np.float32(0))
    _weigh(bounded, places, cells, sizes[rows], before, after, grid, np.arange(rows.size), np.zeros(rows.size), means)
    return means[:-1]


@jit
def _weigh(
    bounded: np.ndarray, places: np.ndarray, cells: np.ndarray, sizes: np.ndarray, before: np.ndarray,
    after: np.ndarray, grid: np.ndarray, parents: np.ndarray, patches: np.ndarray, means: np.ndarray,
) -> None:  # fmt: skip
    """`bounded` and `means` have a last element, which stands for an empty cell and spares a branch."""
    empty = cells.size
    for own in range(empty):
        grid[places[own], cells[own] + 1] = own
    for own in range(empty):
        total, members = np.float32(0), 0
        for ray in (before[places[own]], np.int64(places[own]), after[places[own]]):
            for step in range(3):
                other = np.uint32(grid[np.uint32(ray), np.uint32(cells[own] + step)])
                total, members = total + bounded[other], members + (other != empty)
        means[own] = total / members
    means[empty] = JOINING
    for own in range(empty):
        if means[own] > JOINING:
            for other in (grid[places[own], cells[own]], grid[before[places[own]], cells[own] + 1]):
                if means[other] > JOINING:
                    parents[root(parents, own)] = root(parents, np.int64(other))
    for own in range(empty):
        parents[own] = root(parents, own)
        patches[parents[own]] += sizes[own]
    for own in range(empty):
        means[own] -= SPECK_PENALTY * (1 - min(patches[parents[own]], 1) * (means[own] > JOINING))
