"""A sweep from xradar, in our field names and with its no-data codes masked."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..model.errors import warn
from ..model.fields import FIELDS, match_fields
from .geometry import signed
from .hdf import typical
from .xradar_codes import LEVEL2_FIRST_VALUE, SIGMET_SOURCE, is_level2, is_rainbow, sigmet_no_data

# xradar gives UF's fields names that mean something else in every other format.
_UF_NAMES = {"ZT": "DBM", "DZ": "DBTH", "CZ": "DBZH"}


def gridded_names(sweep: xr.Dataset) -> list[str]:
    return [str(name) for name in sweep.data_vars if "range" in sweep.variables[name].dims]


def range_in_metres(sweep: xr.Dataset) -> xr.Variable:
    ranges = sweep.variables["range"].to_base_variable()
    return ranges * 1000 if str(ranges.attrs.get("units")).lower().startswith(("km", "kilomet")) else ranges


def source_format(sweep: xr.Dataset, root_attrs: Mapping[Any, Any]) -> str:
    """Our name for the format that a sweep came from, as far as that matters to the QC."""
    for attrs in (sweep.attrs, root_attrs):
        if "source_format" in attrs:
            return str(attrs["source_format"])
    source = str(root_attrs.get("source", ""))
    if source.endswith("/UF"):
        return "uf"
    # xradar numbers the groups of binary formats, and leaves only Sigmet's without a scale.
    encodings = [sweep[name].encoding for name in gridded_names(sweep)]
    if encodings and all(isinstance(encoding.get("group"), int) for encoding in encodings):
        if all(encoding.get("_FillValue") == -32768 for encoding in encodings):
            return "uf"
        if not any("scale_factor" in encoding for encoding in encodings):
            return "sigmet"
    if any(map(is_level2, encodings)):
        return "level2"
    return "sigmet" if source == SIGMET_SOURCE else "other"


def is_from_our_reader(sweep: xr.Dataset) -> bool:
    return "source_format" in sweep.attrs or "source_format" in sweep.variables


def conformed(sweep: xr.Dataset, custom: Mapping[str, str], origin: str) -> xr.Dataset:
    """The sweep with its fields renamed, as float32, and NaN wherever they hold no data."""
    if is_from_our_reader(sweep):  # it has none of xradar's quirks, even after `rename_fields`
        origin = "other"
    else:
        sweep = _with_horizon_rays(sweep)
    chosen = (_UF_NAMES if origin == "uf" else {}) | _declared_names(sweep) | dict(custom)
    names = match_fields(gridded_names(sweep), chosen, origin)
    # What bears one of our names and means something else must not pass for ours, nor be overwritten.
    strangers = [name for name in gridded_names(sweep) if name in FIELDS and name not in (*names.values(), *custom)]
    if strangers:
        sweep = sweep.rename_vars({name: f"{name}_in_file" for name in strangers})
    names = {ours: theirs for ours, theirs in names.items() if not _is_unscalable(sweep, ours, theirs)}
    fields = {}
    for ours, theirs in names.items():
        field = sweep.variables[theirs]
        if "scale_factor" in field.attrs or "_FillValue" in field.attrs:
            field = xr.decode_cf(xr.Dataset({ours: field}))[ours].variable
        if isinstance(field.data, np.ma.MaskedArray):  # its mask is lost under dask, so it is never relied on
            field = field.copy(data=field.data.data)
        # A field under our own name has been through one of our readers.
        empty = _no_data(field, ours, origin) if ours != theirs else None
        if empty is not None:
            field = field.where(~empty)
        if ours != theirs and _is_fraction(sweep.variables[theirs], ours):
            field = field * _nyquist(sweep)
        if field.dtype != np.float32:
            field = field.astype(np.float32)
        fields[ours] = xr.Variable(field.dims, field.data, FIELDS[ours].attrs)
    if all(ours == theirs and fields[ours].data is sweep.variables[ours].data for ours, theirs in names.items()):
        return sweep
    return sweep.drop_vars(names.values()).assign(fields)


def _declared_names(sweep: xr.Dataset) -> dict[str, str]:
    """A DR that says what it is, whatever the names around it."""
    attrs = sweep.variables["DR"].attrs if "DR" in sweep.variables else {}
    meaning = f"{attrs.get('standard_name')} {attrs.get('long_name')}".lower().replace("_", " ")
    return {"DR": "DR"} if "differential reflectivity" in meaning else {}


def _with_horizon_rays(sweep: xr.Dataset) -> xr.Dataset:
    """xradar puts an RHI's ray from 359.8 to 0.2 degrees at 180, far from all the others."""
    elevation = sweep.variables.get("elevation")
    if elevation is None or elevation.ndim != 1 or elevation.chunks:
        return sweep
    angles = elevation.values
    turned = abs(angles - 180) < 1
    others = signed(angles[~turned])
    if not (0 < turned.sum() <= 2 < others.size and abs(others).max() < 170 and abs(others).min() < 2):
        return sweep
    return sweep.assign_coords(elevation=(elevation.dims, np.where(turned, angles - 180, angles), elevation.attrs))


def _is_fraction(field: xr.Variable, name: str) -> bool:
    """Whether its codes are IRIS's of one byte, which span -1 to 1 times the Nyquist velocity."""
    coding = field.encoding | field.attrs
    if name not in ("VR", "SW") or "scale_factor" not in coding:
        return False
    one_byte = np.dtype(coding.get("dtype", field.dtype)) == np.uint8 or coding.get("_FillValue") in (255, 256)
    ends = np.array([1, 255]) * float(coding["scale_factor"]) + float(coding.get("add_offset", 0))
    return bool(one_byte and 0.98 <= abs(ends).max() <= 1.02)


def _nyquist(sweep: xr.Dataset) -> float:
    return typical(sweep["nyquist_velocity"].values) if "nyquist_velocity" in sweep.variables else math.nan


def _is_unscalable(sweep: xr.Dataset, ours: str, theirs: str) -> bool:
    # The width is a fraction of one PRF's Nyquist velocity, and xradar does not tell whether there were two.
    if ours == theirs or not _is_fraction(sweep.variables[theirs], ours) or (ours == "VR" and _nyquist(sweep) > 0):
        return False
    warn(f"{theirs} is a fraction of a Nyquist velocity that these data do not give, and is not used; try read_volume")
    return True


def _no_data(field: xr.Variable, name: str, origin: str) -> xr.Variable | None:
    coding = field.encoding
    scale, offset = float(coding.get("scale_factor", 1.0)), float(coding.get("add_offset", 0.0))
    integers = np.dtype(coding.get("dtype", field.dtype)).kind in "iu"
    if integers and is_level2(coding):
        return field < offset + (LEVEL2_FIRST_VALUE - 0.5) * scale
    undetect = field.attrs.get("_Undetect", coding.get("_Undetect"))
    if undetect is not None:
        return abs(field - (float(undetect) * scale + offset)) <= (abs(scale) / 2 if integers else 0)
    if is_rainbow(coding):
        return field < offset + 0.5 * scale
    return sigmet_no_data(field, name) if origin == "sigmet" else None
