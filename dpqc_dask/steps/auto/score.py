"""The score of each gate, from 0 for false echo to 1 for precipitation."""

import math
from typing import Annotated

import numpy as np

from ...model.compiled import jit
from ..across import ring_of
from ..beam import height_km
from ..kernel import OUT, Angles, Bits, Core, Number, RayValues, SweepKernel, SweepValues, Switch
from .clutter import FEATURES as GATE_FEATURES
from .clutter import describe_gates, rays_beside, rough_gates
from .context import in_context
from .features import ECHO, STRONG, STRONG_DBZ, WITH_RH, describe_cells, gates_per_cell
from .network import log_odds
from .rh_gain import rh_gain

READS = ("DR", "RH", "PH", "VR")  # in the order of their bits in `has`
DUAL_POL_SHARE = 0.5
FULL_PATCH_KM2, FULL_UPRIGHT_KM2 = 20.0, 5.0  # on a map, and in an RHI or a vertical scan
STEPS_OF_SCORE = 1000  # it is rounded before it is tested, so that a stored score tells what became of its gate
MELTING_LAYER_KM = (-1.0, 0.2)  # about the melting level
MELTING_BONUS = 1.0  # in log odds
CLUTTER_KM = 1.0  # above the radar; a melting layer that is lower earns no bonus
HOPELESS = -4.0  # the gates of a cell with lower log odds are not looked at one by one
FILTERED_BONUS = 3.0  # for a gate of Level II, from which the radar has filtered most clutter
GATES_AT_A_TIME = 2000  # not a power of two, or the rows of features would share their places in the cache


@jit
def _as_score(odds: float) -> float:
    return np.rint(STEPS_OF_SCORE / (1 + math.exp(-odds))) / STEPS_OF_SCORE


@jit
def _spread(
    odds: np.ndarray, rays: np.ndarray, cells: np.ndarray, cz: np.ndarray, elevation: np.ndarray, range_m: np.ndarray,
    length: int, bottom: float, top: float, out: np.ndarray,
) -> None:  # fmt: skip
    """Each cell's score to its gates. Between `bottom` and `top` is the melting layer."""
    for row in range(rays.size):
        ray, start, own = rays[row], cells[row] * length, odds[row]
        if top > bottom and bottom <= height_km(range_m[start], math.sin(math.radians(elevation[ray])), 0.0) <= top:
            own += np.float32(MELTING_BONUS)
        score = _as_score(own)
        for gate in range(start, min(start + length, range_m.size)):
            out[ray, gate] = score if cz[ray, gate] == cz[ray, gate] else np.nan


@jit
def _lower(odds: np.ndarray, bonus: float, rays: np.ndarray, gates: np.ndarray, out: np.ndarray) -> None:
    for place in range(gates.size):
        out[rays[place], gates[place]] = min(out[rays[place], gates[place]], _as_score(odds[place] + bonus))


@SweepKernel
def score_gates(
    cz: SweepValues, dr: SweepValues, rh: SweepValues, ph: SweepValues, vr: SweepValues, has: Bits, azimuth: Angles,
    elevation: Angles, range_m: RayValues, period: Number, altitude_m: Number, melting_level_m: Number,
    is_rhi: Switch, is_filtered: Switch, with_weak: Switch,
    weights: Annotated[np.ndarray, Core("f4", ("kind", "weight"))],
    gate_weights: Annotated[np.ndarray, Core("f4", ("gate_weight",))], out: Annotated[SweepValues, OUT],
) -> None:  # fmt: skip
    """NaN without echo. Cells of weak echo alone are scored only `with_weak`, which changes no other score."""
    dr, rh = dr if has & 1 else dr[:0], rh if has & 2 else rh[:0]
    ph, vr = ph if has & 4 else ph[:0], vr if has & 8 else vr[:0]
    angle = np.where(np.isfinite(azimuth + elevation), elevation if is_rhi else azimuth, np.nan)
    by_gate = gate_weights.size > 1 and rh.size > 0
    gain, least_dbz = rh_gain(cz, rh) if by_gate else 1.0, -np.inf if with_weak else STRONG_DBZ
    rays, cells, features = describe_cells(cz, dr, rh, ph, vr, angle, elevation, range_m, period, gain, least_dbz)
    out.fill(np.nan)
    if not rays.size:
        return
    odds, is_dual = np.empty(rays.size, np.float32), features[WITH_RH] >= DUAL_POL_SHARE
    log_odds(weights[0], features, np.flatnonzero(is_dual), odds)
    log_odds(weights[1], features, np.flatnonzero(~is_dual), odds)

    order, angles, spacing = ring_of(angle)
    count, length = order.size // 3, gates_per_cell(range_m)
    place_of = np.zeros(angle.size, np.int32)
    place_of[order[:count]] = np.arange(count)
    follows = angles[count : 2 * count] - angles[count - 1 : 2 * count - 1] < 2.5 * spacing
    cell_km = length * float(range_m[1] - range_m[0]) / 1000 if range_m.size > 1 else 1.0
    full = FULL_UPRIGHT_KM2 if is_rhi or elevation[rays[0]] > 80 else FULL_PATCH_KM2
    sizes = (range_m[cells * length].astype(float) / 1000 + cell_km / 2) * (cell_km * math.radians(spacing) / full)
    strong, settled = np.flatnonzero(features[STRONG]), odds
    if strong.size < rays.size:
        settled = in_context(odds, np.arange(rays.size), place_of[rays], cells, sizes * features[ECHO], follows)
    settled[strong] = in_context(odds, strong, place_of[rays], cells, sizes * features[STRONG], follows)

    melting_km = (melting_level_m - altitude_m) / 1000
    bottom, top = max(CLUTTER_KM, melting_km + MELTING_LAYER_KM[0]), melting_km + MELTING_LAYER_KM[1]
    _spread(settled, rays, cells, cz, elevation, range_m, length, bottom, top, out)
    if not by_gate:
        return

    hopeful = np.flatnonzero(is_dual & (settled > HOPELESS))
    rows, gates = rough_gates(cz, dr, rh, ph, elevation, range_m, period, gain, rays, cells, hopeful)
    beside, columns = rays_beside(angle), np.arange(GATES_AT_A_TIME)
    inputs, odds = np.empty((GATE_FEATURES, GATES_AT_A_TIME), np.float32), np.empty(GATES_AT_A_TIME, np.float32)
    for start in range(0, max(gates.size, 1), GATES_AT_A_TIME):  # at least once, so that a warm-up compiles this
        own_rows, own_gates = rows[start : start + GATES_AT_A_TIME], gates[start : start + GATES_AT_A_TIME]
        describe_gates(cz, dr, rh, ph, vr, beside, range_m, period, gain, rays, features, own_rows, own_gates, inputs)
        log_odds(gate_weights, inputs, columns[: own_gates.size], odds)
        _lower(odds, FILTERED_BONUS * is_filtered, rays[own_rows], own_gates, out)
