"""Rain that a core has attenuated to less than `cz.min`. The rise of the phase shows how strong it really is."""

from typing import Annotated

import numpy as np

from ..kernel import OUT, Kernel, Number, RayValues

LONGEST_X_M, LONGEST_C_M = 0.0375, 0.075
X_DB_PER_DEGREE, C_DB_PER_DEGREE = 0.28, 0.08  # two-way (Bringi and Chandrasekar 2001; Park et al. 2005)
LEAST_RH, LARGEST_STEP_DEG = 0.85, 25.0
NOISE_DEG = 10.0  # a rise up to this counts for nothing
SETTLING_GATES, FOLLOWING = 5, 0.4  # the phase is followed by a running mean, which takes this share of each step


@Kernel
def spare_attenuated(
    cz: RayValues, rh: RayValues, ph: RayValues, score: RayValues, wavelength_m: Number, period: Number,
    least_dbz: Number, tested: Annotated[RayValues, OUT], scored: Annotated[RayValues, OUT],
) -> None:  # fmt: skip
    """Such gates get `least_dbz` as the reflectivity to be tested, and the score of the last rain before them."""
    end, least = np.int32(0), np.float32(least_dbz)
    for gate in range(cz.size):
        tested[gate], scored[gate] = cz[gate], score[gate]
        end = max(end, np.int32(gate + 1 if cz[gate] < least else 0))
    if not wavelength_m <= LONGEST_C_M:
        return
    per_degree = X_DB_PER_DEGREE if wavelength_m <= LONGEST_X_M else C_DB_PER_DEGREE
    level, lowest, followed, last_score = np.nan, np.inf, 0, np.float32(0)
    for gate in range(end):
        is_rain = cz[gate] >= least and score[gate] >= 0.5
        if not ((is_rain or (followed and cz[gate] < least)) and rh[gate] >= LEAST_RH and ph[gate] == ph[gate]):
            continue
        step = ph[gate] - level
        step -= period * np.rint(step / period)
        if not abs(step) <= LARGEST_STEP_DEG:
            if is_rain and followed < SETTLING_GATES:
                level, followed = ph[gate], 1
            elif is_rain:  # in a core the phase can outrun the mean
                level += FOLLOWING * LARGEST_STEP_DEG * np.sign(step)
            continue
        if is_rain:
            level, followed, last_score = level + FOLLOWING * step, followed + 1, score[gate]
            lowest = min(lowest, level) if followed >= SETTLING_GATES else lowest
        elif cz[gate] + per_degree * (level - lowest - NOISE_DEG) >= least:
            level, tested[gate], scored[gate] = level + FOLLOWING * step, least, last_score
