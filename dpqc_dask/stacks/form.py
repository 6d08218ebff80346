"""The xarray form of a stack, shared by stores and raw campaigns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE, flag_dtype
from ..model.volume import POSITION, SWEEP_NUMBERS, range_attrs, variable_attrs
from ..store.layout import COLUMNS, RAY_COORDS, Array, Stack, bulk_array

CHECKSUM, TALLY = "qc_checksum", "qc_tally"
FLAGS = ("qc_flags", "qc_restored")
LABELS = COLUMNS | {
    CHECKSUM: Array(("time", "sweep"), "string", "", {"long_name": "JSON by which write_store tells what was edited"}),
    TALLY: Array(("time", "sweep"), "string", "", {"long_name": "JSON on what the QC counted"}),
    DEALIAS_SKIPPED: Array(("time", "sweep"), "bool", False),
    FOLD_CONFIDENCE: Array(("time", "sweep"), "float32", np.nan, {"long_name": "how sure the overall fold of VC is"}),
}
# What describes the scan is a coordinate, so that a single field keeps it. Provenance is not: xarray would then
# refuse to merge the results of two settings.
COORDINATES = (
    *RAY_COORDS, "fixed_angle", "sweep_number", "is_repeat", "n_gates", *SWEEP_NUMBERS, *POSITION, "wavelength",
    "beam_width_h", "beam_width_v", "scan_name", "source_format",
)  # fmt: skip
FIELD_NAMES = "field_names"  # an attribute of `range`, by which a slice knows the fields that it has left out
_ENCODING_KEYS = ("scale_factor", "_FillValue", "calendar")
_TEXT = np.dtype(object, metadata={"element_type": str})  # or xarray computes a lazy variable to find its type


def array_of(name: str) -> Array:
    return LABELS[name] if name in LABELS else bulk_array(name)


def decoded_dtype(name: str, tests: Sequence[str] = ()) -> np.dtype:
    """`tests` are the further ones."""
    array = array_of(name)
    if name in ("qc_flags", "skipped_tests"):
        return flag_dtype(tests)
    if name == "ray_time":
        return np.dtype("M8[ns]")
    return _TEXT if array.dtype == "string" else np.dtype(np.float32 if "scale_factor" in array.attrs else array.dtype)


def padding(name: str, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, {"f": np.nan, "M": np.datetime64("NaT", "ns")}.get(dtype.kind, array_of(name).fill), dtype)


def stack_variable(
    name: str, values: Any, tests: Sequence[str] = (), fields: Mapping[str, Any] | None = None
) -> xr.Variable:
    """`tests` and `fields` are the further ones."""
    array = array_of(name)
    if name in ("qc_flags", "skipped_tests", *(fields or ())):
        return xr.Variable(array.dims, values, variable_attrs(name, tests, fields))
    attrs = {key: value for key, value in array.attrs.items() if key not in _ENCODING_KEYS}
    if values.dtype.kind != "M":
        return xr.Variable(array.dims, values, attrs)
    # Without a fixed unit, xarray cannot write lazy times.
    return xr.Variable(array.dims, values, None, {"units": attrs["units"], "dtype": "int64", "_FillValue": array.fill})


def stack_dataset(stack: Stack, columns: Mapping[str, Any], bulk: Mapping[str, Any]) -> xr.Dataset:
    """`columns` holds `time` in seconds, and `bulk` the decoded, lazy arrays."""
    small = dict(columns) | {"time": columns["time"].astype("M8[s]").astype("M8[ns]")}
    arrays = dict(bulk) | {name: small[name] for name in LABELS if name in small}
    variables = {
        name: stack_variable(name, own, stack.further_tests, stack.further_fields) for name, own in arrays.items()
    }
    # A single field has no attributes of the stack, but it has those of its coordinates.
    known = {"site": stack.site, "sweep_mode": stack.grid.mode}
    known[FIELD_NAMES] = " ".join(name for name in bulk if "range" in variables[name].dims)
    variables["range"] = xr.Variable("range", stack.grid.ranges(stack.sizes["range"]), range_attrs(stack.grid) | known)
    coords = {name: variables.pop(name) for name in ("time", "range", *COORDINATES) if name in variables}
    return xr.Dataset(variables, coords, stack.attrs)
