"""Compiled gufuncs under `xr.apply_ufunc`, for arrays in memory and dask arrays alike."""

from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Kernel:
    """A gufunc by name, so that a dask graph carries no compiled code.

    `along` has a letter for each input: "g" has the core dimensions, "r" has `range` alone, "a" has
    the rays alone, and "." has neither.
    """

    module: str
    name: str
    along: str
    outputs: tuple[type, ...]
    reduces: bool = False

    def __call__(self, *inputs: Any, rays: str | None = None, numbers: Any = None) -> Any:
        """Apply along `range`, or over whole sweeps if `rays` names their dimension."""
        gates = [rays, "range"] if rays else ["range"]
        cores: list[Any] = [{"g": gates, "r": ["range"], "a": [rays], ".": []}[letter] for letter in self.along]
        return xr.apply_ufunc(
            _on_arrays,
            *map(_unsplit, inputs, cores),
            kwargs={"kernel": self, "cores": tuple(map(len, cores)), "numbers": numbers and tuple(numbers)},
            input_core_dims=cores,
            output_core_dims=[[] if self.reduces else gates] * len(self.outputs),
            dask="parallelized",
            output_dtypes=self.outputs,
            keep_attrs=False,
        )


def is_lazy(value: Any) -> bool:
    return hasattr(getattr(value, "data", None), "dask")


def _unsplit(variable: Any, core: list[Any]) -> Any:
    if is_lazy(variable) and any(len(variable.chunksizes[dim]) > 1 for dim in core):
        return variable.chunk(dict.fromkeys(core, -1))
    return variable


@cache
def _compiled(kernel: Kernel) -> tuple[Any, str]:
    """The ufunc, and the type codes of its arguments."""
    ufunc = getattr(import_module(f"{__package__}.{kernel.module}"), kernel.name)
    return ufunc, ufunc.types[0]


def _on_arrays(*arrays: Any, kernel: Kernel, cores: tuple[int, ...], numbers: tuple[float, ...] | None) -> Any:
    gufunc, kinds = _compiled(kernel)
    # The gufuncs assume contiguous core dimensions, which lets their loops use vector instructions.
    inputs = [np.asarray(array, kind, order="C") for array, kind in zip(arrays, kinds, strict=False)]
    outer = np.broadcast_shapes(*(a.shape[: a.ndim - core] for a, core in zip(inputs, cores, strict=True)))
    core_shape = () if kernel.reduces else inputs[0].shape[inputs[0].ndim - cores[0] :]
    outputs: list[np.ndarray] = [np.empty(outer + core_shape, kind) for kind in kernel.outputs]
    with np.errstate(all="ignore"):  # comparing NaN sets the processor's flags
        gufunc(*inputs, *([] if numbers is None else [np.array(numbers, float)]), *outputs)
    return tuple(outputs) if len(outputs) > 1 else outputs[0]


_FLAGS, _VALUES = np.uint16, np.float32

judge_ray = Kernel("ray", "judge_ray", "g" * 8 + "." * 5, (_FLAGS, _VALUES, _VALUES, _VALUES))
flag_region = Kernel("ray", "flag_region", "ggg....", (_FLAGS,))
beam_height = Kernel("ray", "beam_height", "g..", (np.float64,))
calibrate = Kernel("ray", "calibrate", "g.", (_VALUES,))
has_data = Kernel("ray", "has_data", "g", (np.bool_,), reduces=True)
keep_passed = Kernel("ray", "keep_passed", "gg", (_VALUES,))
weigh_neighbours = Kernel("across", "weigh_neighbours", "ggggar.", (_FLAGS, _FLAGS))
flag_spikes = Kernel("across", "flag_spikes", "gggar..", (_FLAGS,))
flag_speckle = Kernel("across", "flag_speckle", "ggar", (_FLAGS,))
settle_restored = Kernel("across", "settle_restored", "gg", (_FLAGS, _FLAGS))
