"""Within one sweep: patches of gates whose folds are known relative to each other.

Gates of like velocity form small regions. Each pair of neighbouring gates votes on how many folds lie between
their regions, and in rounds every patch joins the neighbour on which the vote is clearest.
"""

import numpy as np

from ...model.compiled import jit
from ..across import root

_BANDS = 4  # of the Nyquist interval; a region lies within one
_LONGEST_GAP = 6  # gates or rays that a vote may span
_MOST_FOLDS = 12  # between two patches
_SUREST_MARGIN = 6.0  # votes that join patches of any size


@jit
def gather(velocity: np.ndarray, flags: np.ndarray, rays: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kept gates of those rays: where each ray's start, and their gates and values."""
    starts, count = np.zeros(rays.size + 1, np.int32), 0
    gates, values = np.empty(velocity.size + 1, np.int32), np.empty(velocity.size + 1, np.float32)
    for place in range(rays.size):
        row, marks = velocity[rays[place]], flags[rays[place]]
        end = np.int32(0)
        for gate in range(row.size):
            end = max(end, np.int32(0 if marks[gate] else gate + 1))
        for gate in range(end):
            gates[count], values[count] = gate, row[gate]
            count += (marks[gate] == 0) & (abs(row[gate]) < np.inf)
        starts[place + 1] = count
    return starts, gates[:count].copy(), values[:count].copy()


@jit
def links(starts: np.ndarray, gates: np.ndarray, steps: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """For each gate the nearest one at its range in the rays before, or -1, and how many rays back that is.

    `steps` is each ray's angle in ray widths, and `turn` a full circle in the same.
    """
    back, gaps = np.full(gates.size, -1, np.int32), np.zeros(gates.size, np.float32)
    last, last_step = np.full(gates.max() + 1, -1, np.int32), np.full(gates.max() + 1, -np.inf)
    for place in range(-min(_LONGEST_GAP, steps.size - 1), steps.size):
        ray = place % steps.size
        step = steps[ray] - turn * (place < 0)
        for one in range(starts[ray], starts[ray + 1]):
            gate = gates[one]
            if place >= 0 and step - last_step[gate] < _LONGEST_GAP + 0.5:
                back[one], gaps[one] = last[gate], max(1.0, np.rint(step - last_step[gate]))
            last[gate], last_step[gate] = one, step
    return back, gaps


@jit
def regions(
    starts: np.ndarray, gates: np.ndarray, values: np.ndarray, back: np.ndarray, gaps: np.ndarray,
    nyquist: np.ndarray, ray_tiles: np.ndarray, tile_gates: int,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Each gate's region, and each region's tile. Tiles keep a leak through noise from spreading."""
    kinds, parents = np.empty(gates.size, np.int32), np.arange(gates.size).astype(np.int32)
    across = gates.max() // tile_gates + 1
    for ray in range(nyquist.size):
        scale = np.float32(_BANDS / 2 / nyquist[ray])
        for one in range(starts[ray], starts[ray + 1]):
            band = min(max(int(values[one] * scale + _BANDS / 2), 0), _BANDS - 1)
            kinds[one] = (ray_tiles[ray] * across + gates[one] // tile_gates) * _BANDS + band
            if one > starts[ray] and kinds[one - 1] == kinds[one] and gates[one] - gates[one - 1] == 1:
                parents[one] = parents[one - 1]
            if 0 <= back[one] < one and gaps[one] == 1 and kinds[back[one]] == kinds[one]:
                ours, theirs = root(parents, one), root(parents, back[one])
                parents[max(ours, theirs)] = min(ours, theirs)
    labels, tiles, count = np.empty(gates.size, np.int32), np.empty(gates.size, np.int32), 0
    for one in range(gates.size):  # a parent comes before its children
        if parents[one] == one:
            labels[one], tiles[count] = count, kinds[one] // _BANDS
            count += 1
        else:
            labels[one] = labels[parents[one]]
    return labels, tiles[:count]


@jit
def votes(
    starts: np.ndarray, gates: np.ndarray, values: np.ndarray, back: np.ndarray, gaps: np.ndarray,
    nyquist: np.ndarray, labels: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """Rows of two regions and the folds that the second has more than the first; and their weights.

    Rays of different Nyquist velocities do not vote on each other, since their folds differ in size.
    """
    pairs, weights = np.empty((2 * gates.size, 3), np.int32), np.empty(2 * gates.size, np.float32)
    limits, count = np.repeat(nyquist, np.diff(starts)), 0
    for ray in range(nyquist.size):
        scale = np.float32(0.5 / nyquist[ray])
        for one in range(starts[ray], starts[ray + 1]):
            for along in (True, False):
                other = (one - 1 if one > starts[ray] else -1) if along else back[one]
                if other < 0 or labels[other] == labels[one] or abs(limits[other] - limits[one]) > 0.02 * limits[one]:
                    continue
                gap = np.float32(gates[one] - gates[other]) if along else gaps[one]
                if gap <= _LONGEST_GAP:
                    turns = (values[one] - values[other]) * scale
                    folds = np.rint(turns)
                    pairs[count, 0], pairs[count, 1], pairs[count, 2] = labels[one], labels[other], folds
                    weights[count] = (1 - 2 * abs(turns - folds)) ** 2 / gap
                    count += 1
    return pairs[:count], weights[:count]


@jit
def _settled(parents: np.ndarray, folds: np.ndarray, one: int) -> int:
    """The root; `folds` of the region then count from it."""
    top, total = one, 0
    while parents[top] != top:
        total += folds[top]
        top = parents[top]
    while parents[one] != top:
        above, own = parents[one], folds[one]
        parents[one], folds[one] = top, total
        one, total = above, total - own
    return top


@jit
def _tally(
    pairs: np.ndarray, weights: np.ndarray, count: int, best: np.ndarray, margins: np.ndarray, sizes: np.ndarray
) -> int:
    """Add up like votes in place, and give each patch its clearest. Returns how many rows are left."""
    firsts = np.zeros(sizes.size + 2, np.int32)
    for row in range(count):
        firsts[pairs[row, 0] + 2] += 1
    firsts = np.cumsum(firsts)
    others, turns, amounts = np.empty(count, np.int32), np.empty(count, np.int32), np.empty(count, np.float32)
    for row in range(count):
        place = firsts[pairs[row, 0] + 1]
        others[place], turns[place], amounts[place] = pairs[row, 1], pairs[row, 2], weights[row]
        firsts[pairs[row, 0] + 1] += 1
    latest, earlier = np.full(sizes.size, -1, np.int32), np.empty(count, np.int32)
    totals, filled = np.zeros(sizes.size, np.float32), 0
    for one in range(sizes.size):
        start = filled
        for place in range(firsts[one], firsts[one + 1]):
            other = others[place]
            row = latest[other]
            totals[other] = amounts[place] + (totals[other] if row >= start else 0)
            while row >= start and pairs[row, 2] != turns[place]:
                row = earlier[row]
            if row >= start:
                weights[row] += amounts[place]
            else:
                pairs[filled, 0], pairs[filled, 1], pairs[filled, 2] = one, other, turns[place]
                weights[filled], earlier[filled], latest[other] = amounts[place], latest[other], filled
                filled += 1
        for row in range(start, filled):
            other = pairs[row, 1]
            margin = 3 * weights[row] - 2 * totals[other]
            if margin > min(0.25 * np.sqrt(min(sizes[one], sizes[other])), _SUREST_MARGIN):
                for patch in (one, np.int64(other)):
                    if margin > margins[patch]:
                        best[patch], margins[patch] = row, margin
    return filled


@jit
def join(pairs: np.ndarray, weights: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each region's patch, counted from 0, and its folds within that."""
    patches, within = np.arange(sizes.size).astype(np.int32), np.zeros(sizes.size, np.int32)
    parents, folds, count = patches.copy(), within.copy(), weights.size
    while True:
        names, left = np.cumsum(parents == np.arange(parents.size)) - 1, 0
        joined = np.zeros(names[-1] + 1, np.int64)
        for one in range(parents.size):
            joined[names[_settled(parents, folds, one)]] += sizes[one]
        for region in range(patches.size):
            within[region] += folds[patches[region]]
            patches[region] = names[parents[patches[region]]]
        for row in range(count):
            one, other = pairs[row, 0], pairs[row, 1]
            turns = pairs[row, 2] + folds[one] - folds[other]
            one, other = names[parents[one]], names[parents[other]]
            if one != other and abs(turns) <= _MOST_FOLDS:
                pairs[left, 0], pairs[left, 1] = min(one, other), max(one, other)
                pairs[left, 2], weights[left] = turns if one < other else -turns, weights[row]
                left += 1
        sizes, best, margins = joined, np.full(joined.size, -1, np.int32), np.zeros(joined.size, np.float32)
        count = _tally(pairs, weights, left, best, margins, sizes)
        if best.max() < 0:
            return patches, within
        parents, folds = np.arange(sizes.size).astype(np.int32), np.zeros(sizes.size, np.int32)
        for patch in range(best.size):
            row = best[patch]
            if row >= 0:
                one, other = pairs[row, 0], pairs[row, 1]
                ours, theirs = _settled(parents, folds, one), _settled(parents, folds, other)
                if ours != theirs:
                    folds[theirs] = pairs[row, 2] + folds[one] - folds[other]
                    parents[theirs] = ours


@jit
def samples(
    starts: np.ndarray, gates: np.ndarray, values: np.ndarray, nyquist: np.ndarray, labels: np.ndarray,
    tiles: np.ndarray, patches: np.ndarray, within: np.ndarray, directions: np.ndarray, range_km: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """For each patch in each tile: the patch; and gates, then the mean velocity, Nyquist, range and direction."""
    rows, owners = np.empty(tiles.size, np.int32), np.empty(tiles.size, np.int32)
    latest, seen, count = np.zeros(patches.max() + 1, np.int32), np.full(patches.max() + 1, -1, np.int32), 0
    firsts = np.concatenate((np.zeros(1, np.int64), np.cumsum(np.bincount(tiles))))
    order = np.empty(tiles.size, np.int32)
    for region in range(tiles.size):
        order[firsts[tiles[region]]] = region
        firsts[tiles[region]] += 1
    for place in range(order.size):
        region = order[place]
        patch = patches[region]
        if seen[patch] != tiles[region]:
            seen[patch], latest[patch], owners[count] = tiles[region], count, patch
            count += 1
        rows[region] = latest[patch]
    sums = np.zeros((count, 7))
    for ray in range(nyquist.size):
        east, north, up = directions[ray]
        for one in range(starts[ray], starts[ray + 1]):
            row = rows[labels[one]]
            sums[row, 0] += 1
            sums[row, 1] += values[one] + 2 * nyquist[ray] * within[labels[one]]
            sums[row, 2] += nyquist[ray]
            sums[row, 3] += range_km[gates[one]]
            sums[row, 4] += east
            sums[row, 5] += north
            sums[row, 6] += up
    sums[:, 1:] /= sums[:, :1]
    return owners[:count], sums
