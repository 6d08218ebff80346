"""How each field is brought from gates to a cell or a neighbourhood."""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from ..model.errors import UsageError
from ..model.flags import BIT, TESTS, flag_dtype
from .beams import FLAGS, RAIN
from .layout import Field

MEAN, LINEAR, NEAREST = "mean", "mean in linear units", "nearest gate"
_NEVER_AVERAGED = (FLAGS, "FH", "RM", "VR", "PH")  # flags, classes, and values that fold


def method_of(name: str, attrs: Mapping[str, Any], method: str = "mean", classes: Collection[str] = ()) -> str:
    if method not in ("mean", "nearest"):
        raise UsageError(f"method must be 'mean' or 'nearest', not {method!r}")
    if method == "nearest" or name in (*_NEVER_AVERAGED, *classes):
        return NEAREST
    return LINEAR if str(attrs.get("units", "")).lower() == "dbz" else MEAN


def field_of(name: str, dims: tuple[str, ...], attrs: Mapping[str, Any], method: str) -> Field:
    attrs = {**attrs, "resampling": method}
    if name == RAIN:
        attrs["comment"] = "0 where the radar found no rain, and missing where it could not look"
    if name != FLAGS:
        return Field(dims, attrs)
    meanings = str(attrs.get("flag_meanings", "")).split()
    return Field(dims, attrs, flag_dtype(meanings[len(TESTS) :]) if meanings else np.dtype(np.uint64), BIT["no_echo"])


def to_linear(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(values * np.float32(math.log(10) / 10)))


def to_decibels(values: np.ndarray) -> np.ndarray:
    return np.asarray(10 * np.log10(values))


def mean_of_spots(values: np.ndarray, method: str) -> np.ndarray:
    """Over the last axis, of the spots that have a value, where those are at least half."""
    count = np.isfinite(values).sum(-1)
    mean = np.nansum(to_linear(values) if method == LINEAR else values, -1)
    mean = mean / np.where(2 * count >= values.shape[-1], count, np.nan)
    return to_decibels(mean) if method == LINEAR else np.asarray(mean)
