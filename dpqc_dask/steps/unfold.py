"""Unfolding of the phase, against the last trusted gate."""

import numpy as np

from ..model.compiled import jit
from ..model.strict import StrictModel, says
from .step import Step

# A gate is trusted when it ends a run of adjacent, smooth, well-correlated gates.
TRUSTED_RUN = 5
TRUSTED_RH = np.float32(0.9)
TRUSTED_STEP = 31.0
FOLD_JUMP = 149 / 180  # of the period


class Unfold(StrictModel):
    """Unfolds PH before SD and KD are computed."""

    enabled: bool = True
    period: float | None = says(None, "where PH folds, in degrees; if not set, it is found from the file", gt=0, le=360)


@jit
def unfold(ph: np.ndarray, rh: np.ndarray, has_rh: bool, gates: np.ndarray, period: float, out: np.ndarray) -> None:
    reference, before, last_gate, run = np.nan, np.nan, np.uint32(0), 0
    jump = FOLD_JUMP * period
    for gate in gates:
        measured = np.float64(ph[gate])
        phase = measured
        if abs(phase - reference) > jump:
            phase += period * np.rint((reference - phase) / period)
        out[gate] = phase
        step = abs(measured - before)
        if step > period / 2:
            step = abs(step - period * np.rint(step / period))
        smooth = (gate == last_gate + 1) & (step <= TRUSTED_STEP)
        good = (measured == measured) & ((not has_rh) | (rh[gate] >= TRUSTED_RH))
        run = (run * smooth + 1) * good
        if run >= TRUSTED_RUN:
            reference = phase
        before, last_gate = measured, gate


STEPS = (Step("unfold", 40, Unfold, is_test=False),)
