"""Compiled gufuncs under `xr.apply_ufunc`, for arrays in memory and dask arrays alike.

A kernel's annotations spell out each argument's type and core dimensions, and its outputs come last.
"""

import inspect
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Annotated, Any, NamedTuple, get_args

import numpy as np

from ..model import scratch
from ..model.compiled import gufunc


class Core(NamedTuple):
    dtype: str
    dims: tuple[str, ...] = ()  # "ray" stands for whatever the data call that dimension


RayValues = Annotated[np.ndarray, Core("f4", ("range",))]
RayFlags = Annotated[np.ndarray, Core("u2", ("range",))]
RayMask = Annotated[np.ndarray, Core("b1", ("range",))]
SweepValues = Annotated[np.ndarray, Core("f4", ("ray", "range"))]
SweepFlags = Annotated[np.ndarray, Core("u2", ("ray", "range"))]
Angles = Annotated[np.ndarray, Core("f4", ("ray",))]
Number = Annotated[float, Core("f8")]
Bits = Annotated[int, Core("i8")]
Switch = Annotated[bool, Core("b1")]
Record = Annotated[np.ndarray, Core("u1", ("byte",))]  # a NumPy record's bytes, which the kernel views by name
OUT = "out"  # marks an output


class Kernel:
    def __init__(self, function: Any) -> None:
        self.function = function
        marks = {name: get_args(p.annotation)[1:] for name, p in inspect.signature(function).parameters.items()}
        self.inputs: dict[str, Core] = {name: own[0] for name, own in marks.items() if OUT not in own}
        self.outputs: list[Core] = [own[0] for own in marks.values() if OUT in own]
        # Contiguous core dimensions let the loops use vector instructions.
        types = [
            core.dtype + (f"[{':, ' * (len(core.dims) - 1)}::1]" if core.dims else "") for core in self.inputs.values()
        ]
        types += [f"{core.dtype}[{':, ' * (len(core.dims) - 1)}::1]" for core in self.outputs]
        sides = (",".join(f"({','.join(core.dims)})" for core in side) for side in (self.inputs.values(), self.outputs))
        self.gufunc: Callable[..., Any] = gufunc(function, ", ".join(types), "->".join(sides))

    def __reduce__(self) -> Any:
        return _imported, (self.function.__module__, self.function.__name__)  # a dask graph carries no compiled code

    def __dask_tokenize__(self) -> Any:
        return self.__reduce__()[1]

    def __call__(self, *, rays: Any = "ray", **arguments: Any) -> Any:
        """`rays` names that dimension. Plain numbers bypass xarray, for which each argument is costly."""
        import xarray as xr

        labelled = {name: value for name, value in arguments.items() if isinstance(value, xr.Variable)}

        def named(core: Core) -> list[str]:
            return [rays if dim == "ray" else dim for dim in core.dims]

        cores = [named(self.inputs[name]) for name in labelled]
        plain = {name: value for name, value in arguments.items() if name not in labelled}
        if (outer := _shared_loop(list(labelled.values()), cores)) is not None:
            arrays = _on_arrays(
                *(own.data for own in labelled.values()), kernel=self, names=tuple(labelled), plain=plain
            )
            if len(self.outputs) == 1:
                return xr.Variable((*outer, *named(self.outputs[0])), arrays)
            return tuple(
                xr.Variable((*outer, *named(core)), own) for core, own in zip(self.outputs, arrays, strict=True)
            )
        return xr.apply_ufunc(
            _on_arrays,
            *map(unsplit, labelled.values(), cores),
            kwargs={"kernel": self, "names": tuple(labelled), "plain": plain},
            input_core_dims=cores,
            output_core_dims=list(map(named, self.outputs)),
            dask="parallelized",
            output_dtypes=[np.dtype(core.dtype) for core in self.outputs],
            keep_attrs=False,
        )


class SweepKernel(Kernel):
    """A Python function that calls compiled ones a few times for each sweep.

    As one gufunc it would be no faster, and numba would optimise all of those again, for ten seconds.
    """

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.gufunc = self._each_sweep

    def _each_sweep(self, *arrays: np.ndarray) -> None:
        outer = arrays[-1].shape[: arrays[-1].ndim - len(self.outputs[-1].dims)]
        for sweep in np.ndindex(outer):
            arguments = []
            for array, core in zip(arrays, (*self.inputs.values(), *self.outputs), strict=True):
                sizes = array.shape[: array.ndim - len(core.dims)]
                places = zip(sweep[len(outer) - len(sizes) :], sizes, strict=True)
                own = array[tuple(place * (size > 1) for place, size in places)]
                # numba would compile once more for arrays that are read-only.
                arguments.append(np.require(own, requirements="W") if core.dims else own.item())
            self.function(*arguments)


def _shared_loop(variables: list[Any], cores: list[list[str]]) -> tuple[str, ...] | None:
    """The outer dimensions, if the arrays are in memory and NumPy broadcasts them as xarray would.

    Then `apply_ufunc` has nothing to arrange, and on a small sweep it costs as much as a kernel.
    """
    loops = []
    for variable, core in zip(variables, cores, strict=True):
        cut = variable.ndim - len(core)
        if type(variable.data) is not np.ndarray or cut < 0 or list(variable.dims[cut:]) != core:
            return None
        loops.append(variable.dims[:cut])
    outer: tuple[str, ...] = max(loops, key=len, default=())
    return outer if loops and all(own == outer[len(outer) - len(own) :] for own in loops) else None


def _imported(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def is_lazy(value: Any) -> bool:
    return hasattr(getattr(value, "data", None), "dask")


def unsplit(variable: Any, core: list[str]) -> Any:
    if is_lazy(variable) and any(len(variable.chunksizes[dim]) > 1 for dim in core):
        return variable.chunk(dict.fromkeys(core, -1))
    return variable


def _on_arrays(*arrays: Any, kernel: Kernel, names: tuple[str, ...], plain: Mapping[str, Any]) -> Any:
    given = dict(zip(names, arrays, strict=True)) | dict(plain)
    inputs, loops, sizes = [], [], dict[str, int]()
    for name, core in kernel.inputs.items():
        inputs.append(array := np.asarray(given[name], core.dtype, order="C"))
        loops.append(array.shape[: array.ndim - len(core.dims)])
        sizes.update(zip(core.dims, array.shape[len(loops[-1]) :], strict=True))
    outer = np.broadcast_shapes(*loops)
    outputs = [scratch.empty((*outer, *(sizes[dim] for dim in core.dims)), core.dtype) for core in kernel.outputs]
    with np.errstate(all="ignore"):  # comparing NaN sets the processor's flags
        kernel.gufunc(*inputs, *outputs)
    return tuple(outputs) if len(outputs) > 1 else outputs[0]
