"""Weighing each cell's odds against those around it: precipitation comes in sheets and cells, not in specks."""

import numpy as np

from ...model.compiled import jit
from ..across import root

SUREST = 8.0  # in log odds, so that one cell cannot outvote its neighbours
JOINING = 0.0  # cells with better odds than this make up patches
SPECK_PENALTY = 4.0  # for a patch without area; it fades to none at a full one


@jit
def in_context(
    odds: np.ndarray, rows: np.ndarray, places: np.ndarray, cells: np.ndarray, sizes: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """For those rows, and from them alone: the mean over three rays by three cells, less a penalty in a small patch.

    `places` count the rays in order of angle, and `follows` says if one lies right beside the one before it.
    `sizes` are shares of a full patch.
    """
    count = follows.size
    grid = np.full((count + 1, cells.max() + 3 if cells.size else 0), -1, np.int32)  # the last ray is empty
    for own, row in enumerate(rows):
        grid[places[row], cells[row] + 1] = own
    bounded = np.minimum(np.maximum(odds[rows], np.float32(-SUREST)), np.float32(SUREST))
    means, parents = np.empty(rows.size, np.float32), np.arange(rows.size)
    for own, row in enumerate(rows):
        place, after = places[row], (places[row] + 1) % count
        total, members = np.float32(0), 0
        for ray in (
            (place - 1) % count if follows[place] else count,
            np.int64(place),
            after if follows[after] else count,
        ):
            for cell in range(cells[row], cells[row] + 3):
                if grid[ray, cell] >= 0:
                    total, members = total + bounded[grid[ray, cell]], members + 1
        means[own] = total / members
    for own, row in enumerate(rows):
        if means[own] > JOINING:
            place = places[row]
            for other in (
                grid[place, cells[row]],
                grid[(place - 1) % count if follows[place] else count, cells[row] + 1],
            ):
                if other >= 0 and means[other] > JOINING:
                    parents[root(parents, own)] = root(parents, other)
    patches = np.zeros(rows.size)
    for own, row in enumerate(rows):
        patches[root(parents, own)] += sizes[row]
    for own in range(rows.size):
        means[own] -= SPECK_PENALTY * (1 - min(patches[root(parents, own)], 1) * (means[own] > JOINING))
    return means
