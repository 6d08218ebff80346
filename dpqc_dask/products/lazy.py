"""A product as a lazy Dataset, with a chunk for each step of time."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.task_spec import Task

from .arrays import Layer, new_layer
from .layout import TIME_UNITS, Field, Layout, Variable

Making = tuple[Layer, Callable[[Any], np.ndarray]]  # a task for each step, and how to get a field from its result


def _chunk(make: Callable[[Any], np.ndarray], shape: tuple[int, ...], dtype: np.dtype, result: Any) -> np.ndarray:
    return make(result).astype(dtype, copy=False).reshape(1, *shape)


def _array(layout: Layout, name: str, field: Field, making: Making) -> dask.array.Array:
    (below, make), shape, steps = making, layout.step_shape(name), len(layout.times)
    chunk = partial(_chunk, make, shape, field.dtype)
    counts = (steps, *[1] * len(shape))
    layer = new_layer(name, counts, lambda key: Task(key, chunk, below.result(key[1])), below.graph, [below.name])
    chunks = ((1,) * steps, *((size,) for size in shape))
    return dask.array.Array(layer.graph, layer.name, chunks, meta=np.empty((0,) * len(chunks), field.dtype))


def as_xarray(variable: Variable) -> xr.Variable:
    if variable.values.dtype.kind == "M":
        encoding = {"units": TIME_UNITS, "dtype": "int64"}
        return xr.Variable(variable.dims, variable.values.astype("M8[ns]"), variable.attrs, encoding)
    return xr.Variable(*variable, {"_FillValue": None} if variable.values.dtype.kind == "f" else {})


def lazy_dataset(layout: Layout, makings: Mapping[str, Making]) -> xr.Dataset:
    variables = {}
    for name, field in layout.fields.items():
        # Without a fixed unit, xarray cannot write lazy times.
        timed = {"units": "milliseconds since 1970-01-01", "dtype": "int64", "_FillValue": np.iinfo(np.int64).min}
        array = _array(layout, name, field, makings[name])
        variables[name] = xr.Variable(
            ("time", *field.dims), array, field.attrs, timed if array.dtype.kind == "M" else {}
        )
    return xr.Dataset(variables, {name: as_xarray(one) for name, one in layout.coords.items()}, layout.attrs)
