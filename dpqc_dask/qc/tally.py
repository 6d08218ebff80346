"""The small tables of what each test removed."""

import numpy as np

from ..compiled import jit
from ..flags import HEAVY_DBZ, KEPT_ROW, MEASURES, RESTORED_ROW, ROWS
from ..volume import Sweep
from .judge import Verdict

RAIN_CAP_DBZ = 53.0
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


def sum_rain(verdict: Verdict, sweep: Sweep) -> np.ndarray:
    """Rain rate times gate area by row, in mm/h km2, for one PPI sweep."""
    steps = np.diff(sweep.azimuth)
    ray_width = np.radians(np.median(steps[steps > 0]) if (steps > 0).any() else 1.0)
    area = np.maximum(sweep.range.astype(float), 0) * sweep.grid.gate_spacing * ray_width / 1e6
    rain = np.zeros(len(ROWS))
    flags, cz = verdict.flags.values, verdict.fields["CZ"].values
    _sum_rain(flags, cz, area, rain)
    if verdict.restored is not None:
        only_restored = np.zeros(len(ROWS))
        _sum_rain((verdict.restored.values == 0).astype(np.uint16), cz, area, only_restored)
        rain[RESTORED_ROW] = only_restored[KEPT_ROW]
    return rain


@jit
def _row(flag: int) -> int:
    for bit in range(16):
        if flag >> bit & 1:
            return bit
    return KEPT_ROW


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
            row = _row(flag)
            counts[row, _FIRST] += gates
            counts[row, _HEAVY] += patterns[flag, 1]
            if flag and not flag & (flag - 1):
                counts[row, _ONLY] += gates
            for bit in range(16):
                counts[bit, _FAILED] += gates * (flag >> bit & 1)


@jit
def _sum_rain(flags: np.ndarray, cz: np.ndarray, area: np.ndarray, rain: np.ndarray) -> None:
    """By Z = 300 R^1.4."""
    per_db, offset = np.log(10.0) / 14, np.log(300.0) / 1.4
    for ray in range(flags.shape[0]):
        for gate in range(flags.shape[1]):
            dbz = cz[ray, gate]
            if flags[ray, gate] != 1 and dbz == dbz:
                rain[_row(flags[ray, gate])] += area[gate] * np.exp(min(dbz, RAIN_CAP_DBZ) * per_db - offset)
