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
    places, cells = places[rows], cells[rows]
    grid = np.full((follows.size + 1, cells.max(initial=0) + 3), -1, np.int32)  # the last ray is empty
    grid[places, cells + 1] = parents = np.arange(rows.size)
    means, bounded = np.empty(rows.size, np.float32), odds[rows].clip(-SUREST, SUREST)
    _weigh(bounded, places, cells, sizes[rows], follows, grid, parents, np.zeros(rows.size), means)
    return means


@jit
def _weigh(
    bounded: np.ndarray, places: np.ndarray, cells: np.ndarray, sizes: np.ndarray, follows: np.ndarray,
    grid: np.ndarray, parents: np.ndarray, patches: np.ndarray, means: np.ndarray,
) -> None:  # fmt: skip
    count = follows.size
    for own in range(means.size):
        place, after = places[own], (places[own] + 1) % count
        total, members = np.float32(0), 0
        for ray in (
            (place - 1) % count if follows[place] else count,
            np.int64(place),
            after if follows[after] else count,
        ):
            for cell in range(cells[own], cells[own] + 3):
                if grid[ray, cell] >= 0:
                    total, members = total + bounded[grid[ray, cell]], members + 1
        means[own] = total / members
    for own in range(means.size):
        if means[own] > JOINING:
            place = places[own]
            for other in (
                grid[place, cells[own]],
                grid[(place - 1) % count if follows[place] else count, cells[own] + 1],
            ):
                if other >= 0 and means[other] > JOINING:
                    parents[root(parents, own)] = root(parents, other)
    for own in range(means.size):
        patches[root(parents, own)] += sizes[own]
    for own in range(means.size):
        means[own] -= SPECK_PENALTY * (1 - min(patches[root(parents, own)], 1) * (means[own] > JOINING))
