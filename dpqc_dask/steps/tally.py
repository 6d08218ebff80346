"""The small tables of what each test removed."""

import numpy as np

from ..model.compiled import jit
from ..model.flags import BLOCKED, FURTHER, HEAVY_DBZ, KEPT_ROW, MEASURES, RESTORED_ROW, ROWS
from ..model.volume import Sweep
from .scan import Verdict

RAIN_CAP_DBZ = 53.0
_LOG_10, _LOG_300 = np.log(10), np.log(300)
_FIRST, _FAILED, _ONLY, _HEAVY = range(4)


def count_gates(verdict: Verdict) -> np.ndarray:
    """Counts by row and measure, for one sweep."""
    counts = np.zeros((len(ROWS), len(MEASURES)), np.int64)
    flags, cz = verdict.flags.values.ravel(), verdict.fields["CZ"].values.ravel()
    _count(flags, cz, counts)
    if verdict.restored is not None:
        restored = np.flatnonzero(verdict.restored.values)
        counts[RESTORED_ROW, [_FIRST, _HEAVY]] = restored.size, np.count_nonzero(cz[restored] >= HEAVY_DBZ)
    return counts


def count_echo(verdict: Verdict) -> np.ndarray:
    """As `count_gates`, but the gates of a sweep without reflectivity are no echo."""
    counts = count_gates(verdict)
    counts[1:] *= not verdict.scan.is_blind
    return counts


def count_changes(base: Verdict, other: Verdict) -> np.ndarray:
    """Gates of echo gained, by the test that had removed them, and lost, by the test that now does."""
    changes = np.zeros((len(ROWS), 2), np.int64)
    if base.scan.is_blind:
        return changes
    before, after = base.flags.values.ravel(), other.flags.values.ravel()
    _count_changes(before, after, changes)
    changes[KEPT_ROW] = changes.sum(0)
    return changes


def rain_weights(verdict: Verdict, sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """The gates of a PPI that have reflectivity, and rain rate times area of each, in mm/h km2."""
    steps = np.diff(sweep.azimuth)
    ray_width = np.radians(np.median(steps[steps > 0]) if (steps > 0).any() else 1.0)
    area = np.maximum(sweep.range.astype(float), 0) * sweep.grid.gate_spacing * ray_width / 1e6
    cz = verdict.fields["CZ"].values.ravel()
    gates = np.flatnonzero(cz == cz)
    powers, areas = np.empty((2, gates.size))
    _rain_powers(cz, gates, area, powers, areas)
    return gates, np.exp(powers, out=powers) * areas


def sum_rain(verdict: Verdict, weights: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    gates, amounts = weights
    rain = np.zeros(len(ROWS))
    _sum_by_row(verdict.flags.values.ravel(), gates, amounts, rain)
    if verdict.restored is not None:
        rain[RESTORED_ROW] = amounts[verdict.restored.values.ravel()[gates] != 0].sum()
    return rain


def count_further(verdict: Verdict, name: str, weights: tuple[np.ndarray, np.ndarray] | None) -> tuple[int, int, float]:
    """The gates, the heavy ones and the rain that a test without a bit of its own removed."""
    if name not in verdict.further:
        return 0, 0, 0.0
    removed = verdict.further[name].values.ravel()
    if name == BLOCKED:  # it also marks gates that were gone already
        removed = removed & (verdict.flags.values.ravel() == FURTHER)
    heavy = np.count_nonzero(verdict.fields["CZ"].values.ravel()[removed] >= HEAVY_DBZ)
    return int(np.count_nonzero(removed)), int(heavy), float(weights[1][removed[weights[0]]].sum()) if weights else 0.0


@jit
def _rain_powers(cz: np.ndarray, gates: np.ndarray, area: np.ndarray, powers: np.ndarray, areas: np.ndarray) -> None:
    """The logarithm of the rate by Z = 300 R^1.4, and the area, of each of those gates."""
    for place in range(gates.size):
        powers[place], areas[place] = cz[gates[place]], area[np.uint32(gates[place]) % np.uint32(area.size)]
    for place in range(gates.size):
        powers[place] = (min(powers[place], RAIN_CAP_DBZ) * _LOG_10 / 10 - _LOG_300) / 1.4


@jit
def row_of(flag: int) -> int:
    """Of the first test that a gate failed, or KEPT_ROW."""
    bits = np.int64(flag) | 1 << KEPT_ROW
    return int(np.float32(bits & -bits).view(np.int32) >> 23) - 127  # the place of the lowest bit, as an exponent


@jit
def _count(flags: np.ndarray, cz: np.ndarray, counts: np.ndarray) -> None:
    # A histogram of flag patterns first: it has no branch per gate, and there are few patterns.
    top = 0
    for flag in flags:
        top |= flag
    patterns = np.zeros((top + 1, 2), np.uint32)
    for start in range(0, flags.size, 64):
        block, dbz = flags[start : start + 64], cz[start : start + 64]
        mixed = np.uint16(0)
        for gate in range(block.size):
            mixed |= block[gate] ^ np.uint16(1)
        if not mixed:
            patterns[1, 0] += block.size
            continue
        for gate in range(block.size):
            patterns[block[gate], np.uint8(dbz[gate] >= HEAVY_DBZ)] += 1
    for flag in range(top + 1):
        gates = patterns[flag, 0] + patterns[flag, 1]
        if gates:
            row = row_of(flag)
            counts[row, _FIRST] += gates
            counts[row, _HEAVY] += patterns[flag, 1]
            if flag and not flag & (flag - 1):
                counts[row, _ONLY] += gates
            for bit in range(16):
                counts[bit, _FAILED] += gates * (flag >> bit & 1)


@jit
def _sum_by_row(flags: np.ndarray, gates: np.ndarray, amounts: np.ndarray, sums: np.ndarray) -> None:
    for place in range(gates.size):
        sums[row_of(flags[gates[place]])] += amounts[place]


@jit
def _count_changes(before: np.ndarray, after: np.ndarray, changes: np.ndarray) -> None:
    for start in range(0, before.size, 64):
        old, new = before[start : start + 64], after[start : start + 64]
        differs = np.uint16(0)
        for gate in range(old.size):
            differs |= old[gate] ^ new[gate]
        for gate in range(old.size if differs else 0):
            if (old[gate] == 0) != (new[gate] == 0):
                changes[row_of(old[gate] | new[gate]), np.uint8(old[gate] == 0)] += 1
