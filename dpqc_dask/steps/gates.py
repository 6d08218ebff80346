"""Small kernels that belong to no one step."""

from typing import Annotated

import numpy as np

from .kernel import OUT, Core, Kernel, Number, RayFlags, RayValues, SweepValues


@Kernel
def calibrate(values: RayValues, offset: Number, out: Annotated[RayValues, OUT]) -> None:
    # Rounding sheds the float32 error of the input, which could push a sum across its threshold.
    for gate in range(values.size):
        out[gate] = np.rint((values[gate] + offset) * 1e5) / 1e5


@Kernel
def has_data(values: SweepValues, out: Annotated[np.ndarray, Core("b1"), OUT]) -> None:
    out[0] = False
    for value in values.flat:
        if value == value:
            out[0] = True
            return


@Kernel
def keep_passed(values: RayValues, flags: RayFlags, out: Annotated[RayValues, OUT]) -> None:
    for gate in range(values.size):
        out[gate] = np.float32(np.nan) if flags[gate] else values[gate]
