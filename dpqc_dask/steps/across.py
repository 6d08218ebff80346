"""What the steps that look across rays share. docs/enhanced.md gives their reasons.

Neighbours are found by angle, never by index, so north, sector edges, gaps and padding need no
special cases. Counts are packed four to a uint64, so that one addition moves four running sums.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT, FURTHER

NO_ECHO, CZ, SD = BIT["no_echo"], BIT["cz"], BIT["sd"]
IMPLAUSIBLE = FURTHER | sum(BIT[name] for name in ("no_echo", "rh", "dr", "ap", "sq", "spike", "neighbourhood"))
STORM_RH = 0.9


@jit
def lanes(a: bool, b: bool, c: bool, d: bool) -> np.uint64:
    return np.uint64(a) | np.uint64(b) << np.uint64(16) | np.uint64(c) << np.uint64(32) | np.uint64(d) << np.uint64(48)


@jit
def lane(packed: np.uint64, place: int) -> np.int64:
    return np.int64(packed >> np.uint64(16 * place) & np.uint64(0xFFFF))


@jit
def ring(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The real rays in order of angle, three times round; their angles; and their usual spacing."""
    real = np.flatnonzero(angle == angle)
    turn = angle[real].astype(np.float64) % 360
    order = np.argsort(turn, kind="mergesort")
    rays, turn = real[order], turn[order]
    steps = turn[1:] - turn[:-1]
    steps = np.sort(steps[steps > 0])
    spacing = steps[steps.size // 2] if steps.size else 1.0
    return np.concatenate((rays, rays, rays)), np.concatenate((turn - 360, turn, turn + 360)), spacing


def ring_of(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """`ring` for Python callers, since numba takes seconds to compile a sort. The arrays are shared."""
    return _ring_of(np.asarray(angle, np.float32).tobytes())


@lru_cache(4)
def _ring_of(angles: bytes) -> Any:
    return ring.function(np.frombuffer(angles, np.float32))


@jit
def echo_ends(flags: np.ndarray, out: np.ndarray) -> np.ndarray:
    """Copy the flags, and find where each ray's echo ends."""
    ends = np.zeros(flags.shape[0], np.int64)
    for ray in range(flags.shape[0]):
        row, copy, end = flags[ray], out[ray], np.int32(0)
        for gate in range(row.size):
            copy[gate] = row[gate]
            end = max(end, np.int32(gate + 1) if row[gate] != NO_ECHO else np.int32(0))
        ends[ray] = end
    return ends


@jit
def is_plausible(flag: int, sd: float) -> bool:
    """Whether a gate's polarimetry fits precipitation, even if it is too weak, or too isolated for an SD."""
    return (flag & IMPLAUSIBLE == 0) & ((flag & SD == 0) | (sd != sd))


@jit
def root(parents: np.ndarray, one: int) -> int:
    """The root of an element's set, in a union-find forest."""
    while parents[one] != one:
        parents[one] = parents[parents[one]]
        one = parents[one]
    return one
