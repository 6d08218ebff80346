"""Clutter under rain, gate by gate. A hill stands out from the gates around it, which the means over cells blur.

A change here needs new weights, from training/train.py.
"""

import math

import numpy as np

from ...model.compiled import jit
from ..across import ring_of
from ..beam import gates_below
from .features import (
    DR_ALONG,
    DR_PAIRS,
    HAS_RH,
    HEIGHT,
    LAG,
    MEANS,
    PER_BOX,
    PH_ALONG,
    PH_PAIRS,
    PURE,
    RANGE,
    RH_GAP,
    SIGNAL,
    STRONG_DBZ,
    WEIGHT,
    Z_ALONG,
    Z_PAIRS,
    Z,
    gates_per_cell,
)

TOP_KM = 3.0  # above the radar; the beam's edge meets hills that are far below its centre
LAG_M = 200.0  # closer gates share their pulse, so that they do not differ
# Only a gate that is rough in one of these ways is looked at. Steps are to both neighbours on its ray, summed.
ROUGH_RH, ROUGH_DBZ, ROUGH_PH, ROUGH_DR = 0.95, 9.0, 14.0, 2.0

# The neighbours, in rays and lags: along the ray, on the rays beside it, and a ring further out.
NEIGHBOURS = np.array([
    (0, -1), (0, 1), (0, -2), (0, 2),
    (-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1),
    (-2, -3), (-2, 0), (-2, 3), (2, -3), (2, 0), (2, 3), (0, -4), (0, 4),
])  # fmt: skip
GROUP_STARTS = (0, 4, 10, 18)
PER_GROUP, OWN = 12, 7
# The features of the gate's cell that tell hail and the melting layer from hills.
_IN_BOX = [2 + MEANS.index(mean) for mean in (
    (Z, WEIGHT), (Z_ALONG, Z_PAIRS), (RH_GAP, HAS_RH), (PURE, HAS_RH),
    (PH_ALONG, PH_PAIRS), (DR_ALONG, DR_PAIRS),
)]  # fmt: skip
OF_CELL = np.array([2 * PER_BOX + place for place in _IN_BOX] + [HEIGHT, RANGE, SIGNAL, LAG])
FEATURES = OWN + 3 * PER_GROUP + OF_CELL.size


@jit
def _lag(range_m: np.ndarray) -> int:
    return max(1, round(LAG_M / (range_m[1] - range_m[0]))) if range_m.size > 1 else 1


@jit
def _turned(change: np.floating, period: np.floating) -> np.floating:
    return change - period * np.rint(change / period)


@jit
def _steps(values: np.ndarray, near: int, gate: int, far: int, period: np.floating) -> np.floating:
    """A missing neighbour counts for nothing, as one beyond the end of the ray does."""
    before, after = abs(_turned(values[gate] - values[near], period)), abs(_turned(values[gate] - values[far], period))
    return (before if before == before else np.float32(0)) + (after if after == after else np.float32(0))


@jit
def rough_gates(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, elevation: np.ndarray, range_m: np.ndarray,
    period: float, gain: float, rays: np.ndarray, cells: np.ndarray, rows: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
    """The low, strong and rough gates in these rows of cells: the row of each, and its place on the ray."""
    length, lag, last, turn = gates_per_cell(range_m), _lag(range_m), range_m.size - 1, np.float32(period)
    row_of, gates = np.empty(rows.size * length, np.int32), np.empty(rows.size * length, np.int32)
    count, ray, top, never = 0, -1, 0, np.float32(1e6)
    for row in rows:
        if rays[row] != ray:
            ray = rays[row]
            top = gates_below(range_m, math.sin(math.radians(elevation[ray])), 0.0, TOP_KM)[1]
        for gate in range(cells[row] * length, min(cells[row] * length + length, top)):
            near, far = max(gate - lag, 0), min(gate + lag, last)
            if cz[ray, gate] >= STRONG_DBZ and (
                not rh[ray, gate] * gain >= ROUGH_RH
                or _steps(cz[ray], near, gate, far, never) > ROUGH_DBZ
                or (ph.size > 0 and _steps(ph[ray], near, gate, far, turn) > ROUGH_PH)
                or (dr.size > 0 and _steps(dr[ray], near, gate, far, never) > ROUGH_DR)
            ):
                row_of[count], gates[count] = row, gate
                count += 1
    return row_of[:count], gates[:count]


def rays_beside(angle: np.ndarray) -> np.ndarray:
    """For each ray, the five from two before it to two after it. -1 stands for one beyond a gap."""
    order, angles, spacing = ring_of(angle)
    count, beside, steps = order.size // 3, np.full((angle.size, 5), -1, np.int32), np.arange(-2, 3)
    places = np.arange(count, 2 * count)[:, None]
    others = (places + steps).clip(0, order.size - 1)
    near = (abs(steps) <= count) & (abs(angles[others] - angles[places]) < (abs(steps) + 1.5) * spacing)
    beside[order[:count]] = np.where(near, order[others], -1)
    return beside


@jit
def _within(value: float, most: float) -> np.floating:
    """From -1 to 1."""
    return min(max(np.float32(value) * np.float32(1 / most), np.float32(-1)), np.float32(1))


@jit
def _impurity(rh: float) -> np.floating:
    return np.float32(math.sqrt(abs(_within(1 - rh, 0.7))))


@jit
def describe_gates(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, beside: np.ndarray,
    range_m: np.ndarray, period: float, gain: float, rays: np.ndarray, cell_features: np.ndarray, rows: np.ndarray,
    gates: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """A column of `out` for each gate. Only departures of DR and PH count, so their offsets do not."""
    lag, turn, nan, zero = _lag(range_m), np.float32(period), np.float32(np.nan), np.float32(0)
    for column in range(gates.size):
        ray, gate = rays[rows[column]], gates[column]
        dbz, own_rh = cz[ray, gate], rh[ray, gate] * gain
        own_dr, own_ph = dr[ray, gate] if dr.size else nan, ph[ray, gate] if ph.size else nan
        speed = abs(vr[ray, gate]) if vr.size else nan
        out[0, column], out[1, column] = _within(dbz, 70), _impurity(own_rh) if own_rh == own_rh else zero
        out[2, column], out[3, column], out[4, column] = own_rh == own_rh, own_dr == own_dr, own_ph == own_ph
        out[5, column], out[6, column] = speed == speed, 1 - _within(speed, 3) if speed == speed else zero
        for group in range(3):
            echoes = with_rh = with_dr = with_ph = z_above = z_apart = rh_sum = dr_above = dr_apart = zero
            ph_above = ph_apart = z_most = rh_most = zero
            z_least = rh_least = ph_least = np.float32(1)
            for number in range(GROUP_STARTS[group], GROUP_STARTS[group + 1]):
                other, place = beside[ray, NEIGHBOURS[number, 0] + 2], gate + lag * NEIGHBOURS[number, 1]
                if other < 0 or place < 0 or place >= range_m.size or cz[other, place] != cz[other, place]:
                    continue
                step = _within(dbz - cz[other, place], 20)
                echoes, z_above, z_apart = echoes + np.float32(1), z_above + step, z_apart + abs(step)
                z_most, z_least = max(z_most, step), min(z_least, step)
                if rh[other, place] == rh[other, place]:
                    gap = min(abs(np.float32(1 - rh[other, place] * gain)), np.float32(0.7))
                    with_rh, rh_sum = with_rh + np.float32(1), rh_sum + gap
                    rh_most, rh_least = max(rh_most, gap), min(rh_least, gap)
                if dr.size and own_dr - dr[other, place] == own_dr - dr[other, place]:
                    step = _within(own_dr - dr[other, place], 6)
                    with_dr, dr_above, dr_apart = with_dr + np.float32(1), dr_above + step, dr_apart + abs(step)
                if ph.size and own_ph - ph[other, place] == own_ph - ph[other, place]:
                    step = _within(_turned(own_ph - ph[other, place], turn), 60)
                    with_ph, ph_above, ph_apart = with_ph + np.float32(1), ph_above + step, ph_apart + abs(step)
                    ph_least = min(ph_least, abs(step))
            first, pairs = OWN + group * PER_GROUP, max(echoes, np.float32(1))
            with_dr, with_ph = max(with_dr, np.float32(1)), max(with_ph, np.float32(1))
            out[first, column] = echoes / (GROUP_STARTS[group + 1] - GROUP_STARTS[group])
            out[first + 1, column], out[first + 2, column] = z_above / pairs, z_apart / pairs
            out[first + 3, column], out[first + 4, column] = z_most, z_least if echoes else zero
            out[first + 5, column] = math.sqrt(rh_sum / max(with_rh, np.float32(1)))
            out[first + 6, column] = math.sqrt(rh_most if group < 2 else rh_least if with_rh else zero)
            out[first + 7, column], out[first + 8, column] = abs(dr_above) / with_dr, math.sqrt(dr_apart / with_dr)
            out[first + 9, column] = math.sqrt(abs(ph_above) / with_ph)
            out[first + 10, column] = math.sqrt(ph_apart / with_ph)
            out[first + 11, column] = math.sqrt(ph_least) if ph_least < 1 else math.sqrt(ph_apart / with_ph)
        for number in range(OF_CELL.size):
            out[OWN + 3 * PER_GROUP + number, column] = cell_features[OF_CELL[number], rows[column]]
