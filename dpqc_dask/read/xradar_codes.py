"""The codes for no data that xradar leaves as values, in its trees and in the CfRadial files written from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

SIGMET_SOURCE, STOCK_COMMENT = "Sigmet", "im/exported using xradar"  # its global attributes `source` and `comment`
LEVEL2_FIRST_VALUE = 2  # code 0 is below the noise, and 1 is range folded

# Scale and offset of the Level II moments.
_LEVEL2_CODINGS = (
    (0.5, -33.0), (0.5, -64.5), (1.0, -129.0), (1 / 16, -8.0), (1 / 32, -418 / 32),
    (1 / 2.8361, -2 / 2.8361), (1 / 300, 60.5 / 300),
)  # fmt: skip

# What Sigmet's 1-byte code 0 turns into. These are measurements where a field marks its gaps otherwise.
_SIGMET_ONE_BYTE_EMPTY = {"ZT": -32.0, "DZ": -32.0, "DR": -8.0, "VR": 0.0}


def is_level2(coding: Mapping[Any, Any]) -> bool:
    packing = (coding.get("scale_factor", 1.0), coding.get("add_offset", 0.0))
    known = any(np.allclose(packing, candidate, rtol=1e-5) for candidate in _LEVEL2_CODINGS)
    return known and coding.get("_FillValue") in (None, 0, 1)


def marks_no_gaps(coding: Mapping[Any, Any]) -> bool:
    """Unsigned codes, none of which is declared as missing. So xradar gives Rainbow's, where code 0 is missing."""
    is_packed = np.dtype(coding.get("dtype", float)).kind == "u" and "scale_factor" in coding
    return is_packed and all(coding.get(key) is None for key in ("_FillValue", "missing_value", "_Undetect"))


def is_rainbow(encoding: Mapping[Any, Any]) -> bool:
    """Of a variable in a tree, where xradar numbers the groups of binary formats."""
    return isinstance(encoding.get("group"), int) and marks_no_gaps(encoding) and not is_level2(encoding)


def sigmet_no_data(field: Any, name: str) -> Any:
    """For a sweep's field, as an array or an xarray Variable. `name` is ours."""
    if name in ("RH", "SQ"):
        return (field < 0) | (field > 1.00001)
    if name == "PH":
        return (field < 0) | (field > 360.001) | ((field == 180) & ~(field > 180).any())
    if name == "SW":
        return (field == 0) | (field > 655.345)
    empty = abs(field) > 327.665
    if name in _SIGMET_ONE_BYTE_EMPTY:
        empty = empty | ((field == _SIGMET_ONE_BYTE_EMPTY[name]) & ~(empty | (field != field)).any())
    return empty
