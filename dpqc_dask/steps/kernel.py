"""Compiled gufuncs under `xr.apply_ufunc`, for arrays in memory and dask arrays alike.

A kernel's annotations spell out each argument's type and core dimensions, and its outputs come last.
"""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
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
Dims = tuple[Any, ...]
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
        cores, results, outer = _dimensions(self, rays, tuple((name, own.dims) for name, own in labelled.items()))
        arrays = {name: own.data for name, own in labelled.items()}
        if outer is not None and all(type(own) is np.ndarray for own in arrays.values()):
            outputs = _applied(self, arguments | arrays)
            made = [variable((*outer, *dims), own) for dims, own in zip(results, outputs, strict=True)]
            return tuple(made) if len(made) > 1 else made[0]
        plain = {name: value for name, value in arguments.items() if name not in labelled}
        return xr.apply_ufunc(
            _on_arrays,
            *map(unsplit, labelled.values(), cores),
            kwargs={"kernel": self, "names": tuple(labelled), "plain": plain},
            input_core_dims=cores,
            output_core_dims=results,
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


@lru_cache(256)
def _dimensions(kernel: Kernel, rays: Any, arguments: tuple[tuple[str, Dims], ...]) -> tuple[Any, Any, Dims | None]:
    """The core dimensions of the arguments and of the outputs, and the outer ones if NumPy broadcasts as xarray does.

    Then `apply_ufunc` has nothing to arrange, and on a small sweep it costs as much as a kernel.
    """

    def named(core: Core) -> Dims:
        return tuple(rays if dim == "ray" else dim for dim in core.dims)

    cores = [named(kernel.inputs[name]) for name, _ in arguments]
    loops = [dims[: len(dims) - len(core)] for (_, dims), core in zip(arguments, cores, strict=True)]
    outer = max(loops, key=len, default=())
    in_order = all(
        dims == (*outer[len(outer) - len(loop) :], *core)
        for (_, dims), loop, core in zip(arguments, loops, cores, strict=True)
    )
    return cores, list(map(named, kernel.outputs)), outer if arguments and in_order else None


def variable(dims: Any, values: np.ndarray) -> Any:
    """An `xr.Variable` of plain numbers, without xarray's costly search for dates and masks."""
    import xarray as xr

    return xr.Variable(dims, values, fastpath=True)


def _imported(module: str, name: str) -> Any:
    return getattr(import_module(module), name)


def is_lazy(value: Any) -> bool:
    return hasattr(getattr(value, "data", None), "dask")


def unsplit(own: Any, core: Sequence[str]) -> Any:
    if is_lazy(own) and any(len(own.chunksizes[dim]) > 1 for dim in core):
        return own.chunk(dict.fromkeys(core, -1))
    return own


def _on_arrays(*arrays: Any, kernel: Kernel, names: tuple[str, ...], plain: Mapping[str, Any]) -> Any:
    outputs = _applied(kernel, dict(zip(names, arrays, strict=True)) | dict(plain))
    return tuple(outputs) if len(outputs) > 1 else outputs[0]


def _applied(kernel: Kernel, given: Mapping[str, Any]) -> list[np.ndarray]:
    inputs, loops, sizes = [], [], dict[str, int]()
    for name, core in kernel.inputs.items():
        inputs.append(array := np.asarray(given[name], core.dtype, order="C"))
        loops.append(array.shape[: array.ndim - len(core.dims)])
        sizes.update(zip(core.dims, array.shape[len(loops[-1]) :], strict=True))
    outer = np.broadcast_shapes(*shapes) if len(shapes := set(loops) - {()}) != 1 else shapes.pop()
    outputs = [scratch.empty((*outer, *(sizes[dim] for dim in core.dims)), core.dtype) for core in kernel.outputs]
    with np.errstate(all="ignore"):  # comparing NaN sets the processor's flags
        kernel.gufunc(*inputs, *outputs)
    return outputs
