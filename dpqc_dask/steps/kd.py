"""Specific differential phase, and its test."""

from typing import Annotated, Any, Literal

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT
from ..model.strict import any_case, says
from .step import BelowQcHeight, Panel, Step, Window

SD = BIT["sd"]


class Kd(BelowQcHeight):
    """Removes extreme or missing specific differential phase, below the QC height."""

    min: float = says(-8.0, "the lowest KD (KDP) that is kept, degrees/km")
    max: float = says(8.0, "the highest KD that is kept, degrees/km")
    source: Annotated[Literal["auto", "file", "regression"], any_case("auto", "file", "regression")] = says(
        "auto", "where KD comes from: file, regression, or auto (the file's KD if it has one)"
    )
    window_light: Window = says(25, "the number of gates in the regression where CZ is below heavy_dbz")
    window_heavy: Window = says(9, "the number of gates in the regression elsewhere")
    heavy_dbz: float = says(35.0, "the reflectivity from which window_heavy is used")
    min_gates: int = says(5, "the fewest gates in the window that must have passed the earlier tests", ge=2)


@jit
def half_slope(
    ph: np.ndarray, cz: np.ndarray, range_m: np.ndarray, flags: np.ndarray, gates: np.ndarray, own: Any,
    sums: np.ndarray, out: np.ndarray,
) -> None:  # fmt: skip
    """Half the least-squares slope of phase against km, over the gates that passed the SD test too."""
    first, last = np.int64(gates[0]), np.int64(gates[-1])
    phases, ranges, marks = ph[first : last + 1], range_m[first : last + 1], flags[first : last + 1]
    origin = np.float64(ranges[0])  # small numbers keep the differences of sums exact
    count = sum_x = sum_y = sum_xx = sum_xy = 0.0
    sums[0] = 0
    for place in range(phases.size):
        known = (phases[place] == phases[place]) & (marks[place] & SD == 0)
        x, y = (ranges[place] - origin) * known, np.float64(phases[place]) if known else 0.0
        count, sum_x, sum_y, sum_xx, sum_xy = count + known, sum_x + x, sum_y + y, sum_xx + x * x, sum_xy + x * y
        row = place + 1
        sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3], sums[row, 4] = count, sum_x, sum_y, sum_xx, sum_xy
    light, heavy = int(own.window_light) // 2, int(own.window_heavy) // 2
    heavy_dbz = np.float32(own.heavy_dbz)
    for gate in gates:
        half = heavy if cz[gate] >= heavy_dbz else light
        start, stop = np.uint32(max(gate - first - half, 0)), np.uint32(min(gate - first + half + 1, phases.size))
        count = sums[stop, 0] - sums[start, 0]
        sum_x, sum_y = sums[stop, 1] - sums[start, 1], sums[stop, 2] - sums[start, 2]
        rise = count * (sums[stop, 4] - sums[start, 4]) - sum_x * sum_y
        spread = count * (sums[stop, 3] - sums[start, 3]) - sum_x * sum_x
        usable = (count >= own.min_gates) & (flags[gate] & SD == 0)
        out[gate] = 500 * rise / spread if usable else np.nan


def _panel(settings: Any) -> Panel:
    own = settings.kd
    return Panel("KD", f"KD outside {own.min:g} to {own.max:g}\N{DEGREE SIGN}/km", (own.min, own.max))


STEPS = (Step("kd", 60, Kd, ("KD",), panel=_panel),)
