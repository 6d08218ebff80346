"""The standard deviation of the phase, and its test."""

import math
from typing import Any

import numpy as np

from ..model.compiled import jit
from ..model.strict import says
from .step import BelowQcHeight, Panel, Step, Window


class Sd(BelowQcHeight):
    """Removes noisy phase, below the QC height."""

    max: float = says(24.0, "the highest SD (standard deviation of the phase) that is kept, degrees", ge=0)
    window: Window = says(15, "the number of gates that SD is computed over")
    min_gates: int = says(5, "the fewest gates in the window that must have passed the earlier tests", ge=2)


@jit
def deviation(ph: np.ndarray, gates: np.ndarray, own: Any, sums: np.ndarray, out: np.ndarray) -> None:
    """Sample standard deviation at each of `gates`, from running sums in float64."""
    first, last, half, needed = np.int64(gates[0]), np.int64(gates[-1]), int(own.window) // 2, own.min_gates
    phases = ph[first : last + 1]
    count = total = squares = 0.0
    sums[0, :3] = 0
    for place in range(phases.size):
        value = np.float64(phases[place])
        known = value == value
        value = value if known else np.float64(0)
        count, total, squares = count + known, total + value, squares + value * value
        sums[place + 1, 0], sums[place + 1, 1], sums[place + 1, 2] = count, total, squares
    for gate in gates:
        start, stop = np.uint32(max(gate - first - half, 0)), np.uint32(min(gate - first + half + 1, phases.size))
        count, total = sums[stop, 0] - sums[start, 0], sums[stop, 1] - sums[start, 1]
        spread = count * (sums[stop, 2] - sums[start, 2]) - total * total
        out[gate] = math.sqrt(max(spread, 0.0) / (count * (count - 1))) if count >= needed else np.nan


STEPS = (Step("sd", 50, Sd, ("SD",), panel=lambda s: Panel("SD", f"SD > {s.sd.max:g}\N{DEGREE SIGN}", (s.sd.max,))),)
