"""What the readers of HDF5 and netCDF files share."""

import io
import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..model.errors import ReadError

HDF5_LOCK = threading.RLock()  # the netCDF and HDF5 libraries are not thread-safe
_UNKNOWN = (-9999, -99999, -32768, -999)


@contextmanager
def hdf5_file(data: bytes) -> Iterator[Any]:
    import h5py

    with HDF5_LOCK:
        try:
            file = h5py.File(io.BytesIO(data))
        except (OSError, OverflowError):
            raise ReadError("the HDF5 file is corrupt or ends early") from None
        with file:
            yield file


def hdf5_kind(data: bytes) -> str:
    with hdf5_file(data) as file:
        if "scan0" in file and "where" in file:
            return "gamic"
        return "odim" if "what" in file and any(name.startswith("dataset") for name in file) else "cfradial"


def text(value: Any) -> str:
    """An attribute as text. It may be stored as bytes, or as an array of one element."""
    value = np.asarray(value).ravel()[0] if np.size(value) else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).split("\0")[0].strip()


def numbers(values: Any) -> np.ndarray:
    """As floats, with NaN for what is masked or is a usual code for unknown."""
    floats = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isin(floats, _UNKNOWN) | ~(abs(floats) < 1e30), np.nan, floats)


def typical(values: Any) -> float:
    """The median of what is known; NaN if nothing is, or if it is no number."""
    try:
        floats = numbers(values)
    except (ValueError, TypeError):
        return math.nan
    known = floats[np.isfinite(floats)]
    return float(np.median(known)) if known.size else math.nan
