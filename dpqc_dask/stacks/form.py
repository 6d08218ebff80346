"""The xarray form of a stack, shared by stores and raw campaigns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..model.volume import range_attrs, variable_attrs
from ..store.layout import COLUMNS, RAY_COORDS, Array, Stack, bulk_array

_ENCODING_KEYS = ("scale_factor", "_FillValue", "calendar")


def decoded_dtype(name: str) -> np.dtype:
    if name == "ray_time":
        return np.dtype("M8[ns]")
    return np.dtype(np.float32 if "scale_factor" in bulk_array(name).attrs else bulk_array(name).dtype)


def padding(name: str, shape: tuple[int, ...]) -> np.ndarray:
    dtype = decoded_dtype(name)
    return np.full(shape, {"f": np.nan, "M": np.datetime64("NaT", "ns")}.get(dtype.kind, bulk_array(name).fill), dtype)


def _variable(array: Array, values: Any) -> xr.Variable:
    attrs = {key: value for key, value in array.attrs.items() if key not in _ENCODING_KEYS}
    if values.dtype.kind != "M":
        return xr.Variable(array.dims, values, attrs)
    # Without a fixed unit, xarray cannot write lazy times.
    return xr.Variable(array.dims, values, None, {"units": attrs["units"], "dtype": "int64", "_FillValue": array.fill})


def stack_dataset(stack: Stack, columns: Mapping[str, Any], bulk: Mapping[str, Any]) -> xr.Dataset:
    """`columns` holds `time` in seconds, and `bulk` the decoded, lazy arrays."""
    small = dict(columns) | {"time": columns["time"].astype("M8[s]").astype("M8[ns]")}
    variables = {name: _variable(bulk_array(name), values) for name, values in bulk.items()}
    variables |= {name: _variable(COLUMNS[name], small[name]) for name in COLUMNS if name in small}
    for name in variables.keys() & {"qc_flags", "skipped_tests", *stack.further}:
        variables[name].attrs = variable_attrs(name, stack.further_tests, stack.further_fields)
    variables["range"] = xr.Variable("range", stack.grid.ranges(stack.sizes["range"]), range_attrs(stack.grid))
    return xr.Dataset(variables, attrs=stack.attrs).set_coords(RAY_COORDS)
