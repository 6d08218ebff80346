"""A CfRadial variable's values, with NaN wherever one of its attributes says that there is none."""

from typing import Any, NamedTuple

import netCDF4
import numpy as np

from ..model.volume import Volume
from .xradar_codes import LEVEL2_FIRST_VALUE, STOCK_COMMENT, is_level2, marks_no_gaps, sigmet_no_data

# Py-ART labels a field with these whatever it holds, so they say nothing about a file's values.
_STOCK_RANGES: dict[str, list[tuple[float, float]]] = {
    "DZ": [(-32, 94.5)], "DR": [(-7.875, 7.9375)], "RH": [(0, 1)], "SQ": [(0, 1)], "PH": [(-180, 180), (0, 360)],
    "VR": [(-95, 95)], "SW": [(-63.5, 63)],
}  # fmt: skip
_LEAST_UNDETECTED = 0.01  # share of the gates, for a value to be taken as the code for no echo


class Decoded(NamedTuple):
    values: np.ndarray
    undetected: np.ndarray | None  # the gates that were measured and had no echo, where the file tells them


def decoded(volume: Volume, name: str, variable: Any, *, valid_range: bool) -> Decoded:
    """`name` is ours. The library masks the declared fill, netCDF's default one, and all outside the valid range."""
    masked, attrs = np.ma.asarray(variable[...]), set(variable.ncattrs())
    values = np.ma.filled(masked.astype(np.float32), np.nan)
    limited, undetected = attrs & {"valid_min", "valid_max", "valid_range"}, None
    first_value = _first_value(variable)
    if limited or first_value or "_Undetect" in attrs:
        variable.set_auto_mask(False)
        unmasked = variable[...] if limited or first_value else values
        variable.set_auto_scale(False)
        codes = variable[...]
        if "_Undetect" in attrs:
            undetected = _undetected(volume, name, variable, codes, values)
        elif first_value:
            volume.note("it declares no fill, so the codes for no data of the format that it came from are missing")
            undetected, highest = codes < first_value, codes == np.iinfo(codes.dtype).max
            values[highest] = unmasked[highest]  # a value there, though it is netCDF's default fill
    if limited:
        fills = [getattr(variable, key, np.nan) for key in ("_FillValue", "missing_value", "_Undetect")]
        fills.append(netCDF4.default_fillvals[codes.dtype.str[1:]])
        is_fill = np.isin(codes, np.hstack(fills).astype(codes.dtype if codes.dtype.kind == "f" else float))
        outside = np.ma.getmaskarray(masked) & ~is_fill & np.isfinite(unmasked)
        if not valid_range or _has_stock_range(name, variable):
            values[outside] = unmasked[outside]
        elif outside.any():
            volume.note(f"values of {variable.name} outside the file's own valid range are missing")
    if undetected is not None:
        values[undetected] = np.nan
    if variable.dimensions[0] == "range":
        return Decoded(values.T, None if undetected is None else undetected.T)
    return Decoded(values, undetected)


def _first_value(variable: Any) -> int:
    """The lowest code that is a value, where xradar has left those below it undeclared. Otherwise 0."""
    coding, group = variable.__dict__ | {"dtype": variable.dtype}, variable.group()
    if not marks_no_gaps(coding):
        return 0
    is_from_xradar = str(getattr(group.parent or group, "comment", "")) == STOCK_COMMENT
    return LEVEL2_FIRST_VALUE if is_level2(coding) else int(is_from_xradar)


def mask_sigmet_codes(volume: Volume, name: str, gates: np.ndarray) -> bool:
    """In one sweep of a file that xradar wrote from Sigmet. Returns whether there were any."""
    measured = np.flatnonzero(~np.isnan(gates).all(0))
    own = gates[:, : measured.max(initial=-1) + 1]  # without the padding to the longest sweep
    if not (empty := sigmet_no_data(own, name)).any():
        return False
    if name == "VR" and (own[empty] == 0).any():
        volume.note("xradar wrote 0 m/s where VR has no data, so every VR of 0 is missing")
    volume.note("it has Sigmet's codes for no data, which are missing")
    volume.note("xradar wrote it from Sigmet, and xradar 0.12 puts all but the first field one ray out of step")
    own[empty] = np.nan
    return True


def _has_stock_range(name: str, variable: Any) -> bool:
    limits = getattr(variable, "valid_range", [getattr(variable, "valid_min", 0), getattr(variable, "valid_max", None)])
    return tuple(np.ravel(limits).tolist()) in _STOCK_RANGES.get(name, ())


def _undetected(volume: Volume, name: str, variable: Any, codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`_Undetect` is a packed code, as `_FillValue` is."""
    code = float(np.ravel(variable.getncattr("_Undetect"))[0])
    if codes.dtype.kind == "i" and str(getattr(variable, "_Unsigned", "")).lower() == "true":
        codes, code = codes.view(codes.dtype.str.replace("i", "u")), code % 256**codes.itemsize
    if codes.dtype.kind != "f":
        return codes == code
    marked = codes == codes.dtype.type(code)
    if {"scale_factor", "add_offset"} & set(variable.ncattrs()) or code not in (0, 1, 254, 255, 65534, 65535):
        return marked
    # A writer that unpacks the values leaves the attribute as it was. The code has then become an extreme value.
    extreme = values == (np.fmin if code <= 1 else np.fmax).reduce(values, None)
    if int(extreme.sum()) > max(float(marked.sum()), _LEAST_UNDETECTED * values.size):
        end = "lowest" if code <= 1 else "highest"
        volume.note(f"{name} was unpacked without its _Undetect, so its {end} value is missing")
        return extreme
    return marked
