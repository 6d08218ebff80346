"""Small kernels that belong to no one step."""

from typing import Annotated

import numpy as np

from ..model.compiled import jit
from ..model.flags import FURTHER
from .kernel import OUT, Core, Kernel, Number, RayFlags, RayMask, RayValues, SweepValues


@Kernel
def calibrate(values: RayValues, offset: Number, out: Annotated[RayValues, OUT]) -> None:
    # Rounding sheds the float32 error of the input, which could push a sum across its threshold.
    for gate in range(values.size):
        out[gate] = np.rint((values[gate] + offset) * 1e5) / 1e5


@jit
def holds_any(values: np.ndarray) -> bool:
    place = 0
    while place < values.size and values[place] != values[place]:
        place += 1
    return place < values.size


@Kernel
def has_data(values: SweepValues, out: Annotated[np.ndarray, Core("b1"), OUT]) -> None:
    out[0] = holds_any(values.ravel())


@jit
def end_without(flags: np.ndarray, bits: int) -> int:
    """The end of the last gate that has none of these bits. As a maximum, since that uses vector instructions."""
    end = np.int32(0)
    for gate in range(flags.size):
        end = max(end, np.int32(0 if flags[gate] & bits else gate + 1))
    return int(end)


@Kernel
def keep_passed(values: RayValues, flags: RayFlags, out: Annotated[RayValues, OUT]) -> None:
    end = end_without(flags, 0xFFFF)
    for gate in range(np.uint32(end)):  # fetching the values is half of the cost
        out[gate] = np.float32(np.nan) if flags[gate] else values[gate]
    out[end:] = np.nan


@jit
def blank_removed(values: np.ndarray, flags: np.ndarray) -> None:
    """`keep_passed` in place, for flat arrays. NumPy would give a gufunc a copy of an output that is also an input."""
    for gate in range(values.size):
        if (flags[gate] != 0) & (values[gate] == values[gate]):
            values[gate] = np.nan


@Kernel
def flag_further(
    flags: RayFlags, failed: RayMask, out: Annotated[RayFlags, OUT], removed: Annotated[RayMask, OUT]
) -> None:
    """Flag the failed gates among those that are still kept."""
    for gate in range(flags.size):
        removed[gate] = failed[gate] & (flags[gate] == 0)
    for gate in range(flags.size):
        out[gate] = flags[gate] | np.uint16(FURTHER if removed[gate] else 0)
