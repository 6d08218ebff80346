"""Single gates: whether their values fit their Nyquist velocity, and the last say on their folds."""

import numpy as np

from ...model.compiled import jit

_RAYS, _GATES = 2, 3  # to either side, in the window that a doubtful gate is compared with


@jit
def count_wraps(gates: np.ndarray, values: np.ndarray, back: np.ndarray, gaps: np.ndarray, edge: float) -> int:
    """Count the neighbours that lie beyond the edge on opposite sides, as they do along a fold."""
    wraps = 0
    for one in range(1, gates.size):
        if abs(values[one]) > edge:
            sign = np.sign(values[one])
            wraps += gates[one] - gates[one - 1] == 1 and sign * values[one - 1] < -edge
            wraps += gaps[one] == 1 and sign * values[back[one]] < -edge
    return wraps


@jit
def unfolded(
    starts: np.ndarray, gates: np.ndarray, values: np.ndarray, back: np.ndarray, gaps: np.ndarray,
    nyquist: np.ndarray, steps: np.ndarray, turn: float, folds: np.ndarray, rays: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Fill `out`. A gate that still jumps from a neighbour takes the fold that fits its window best."""
    ray_of = np.repeat(np.arange(rays.size), np.diff(starts))
    now = np.empty(gates.size, np.float32)
    for one in range(gates.size):
        now[one] = values[one] + 2 * nyquist[ray_of[one]] * folds[one]
        out[rays[ray_of[one]], gates[one]] = now[one]
    for _ in range(3):
        doubtful = np.zeros(gates.size, np.bool_)
        for one in range(gates.size):
            limit, before = nyquist[ray_of[one]], max(one - 1, 0)
            if abs(now[one] - now[before]) > limit and 0 < gates[one] - gates[before] <= _GATES:
                doubtful[one] = doubtful[before] = True
            if 0 < gaps[one] <= _RAYS and abs(now[one] - now[back[one]]) > limit:
                doubtful[one] = doubtful[back[one]] = True
        for one in range(gates.size):
            if not doubtful[one]:
                continue
            ray, gate, interval = ray_of[one], gates[one], 2 * nyquist[ray_of[one]]
            lower = same = higher = 0.0
            for side in range(-_RAYS, _RAYS + 1):
                other = (ray + side) % rays.size
                apart = abs(steps[other] - steps[ray])
                if min(apart, turn - apart) > _RAYS + 0.5:
                    continue
                row = out[rays[other]]
                for near in range(max(gate - _GATES, 0), min(gate + _GATES + 1, row.size)):
                    if row[near] == row[near] and (side or near != gate):
                        say, off = 1 / (side * side + (near - gate) ** 2), now[one] - row[near]
                        lower, same = lower + say * abs(off - interval), same + say * abs(off)
                        higher += say * abs(off + interval)
            if min(lower, higher) < same:
                folds[one] += 1 if higher < lower else -1
                now[one] = out[rays[ray], gate] = values[one] + interval * folds[one]


@jit
def drop_doubtful(
    starts: np.ndarray, gates: np.ndarray, values: np.ndarray, back: np.ndarray, gaps: np.ndarray,
    nyquist: np.ndarray, rays: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Blank the gates that still jump from a neighbour, the worst first. No fold fits them: they are noise.

    A jump between two rays that goes on along them is shear, and stays.
    """
    ray_of = np.repeat(np.arange(rays.size), np.diff(starts))
    pairs = [(0, 0)][:0]
    for one in range(gates.size):
        row, gate, limit = out[rays[ray_of[one]]], gates[one], nyquist[ray_of[one]]
        if gate and abs(row[gate] - row[gate - 1]) > limit:
            pairs.append((one, one - 1))
        if gaps[one] == 1:
            before = out[rays[ray_of[back[one]]]]
            jump, along = row[gate] - before[gate], 0
            if abs(jump) > limit:
                for near in range(max(gate - 1, 0), min(gate + 2, row.size)):
                    if (row[near] - before[near]) / jump > 0.5:
                        along += 1
                if along < 3:
                    pairs.append((one, back[one] + 0))
    jumps, dropped = np.zeros(gates.size, np.int8), np.zeros(gates.size, np.bool_)
    for least in (3, 2, 1):
        jumps[:] = 0
        for one, other in pairs:
            if not (dropped[one] or dropped[other]):
                jumps[one], jumps[other] = jumps[one] + 1, jumps[other] + 1
        for one, other in pairs:
            worse = one if jumps[one] >= jumps[other] else other
            if jumps[worse] >= least and not (dropped[one] or dropped[other]):
                dropped[worse] = True
                out[rays[ray_of[worse]], gates[worse]] = np.nan
