"""Memory that one sweep after another works in. Fresh pages from the system cost more than the QC does."""

import math
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_ARRAYS = 20  # of floats; further ones get memory of their own
_LINE = 64  # bytes in a line of the cache
_ACTIVE = threading.local()


class Scratch:
    def __init__(self, gates: int) -> None:
        """For sweeps of up to that many gates. Pages that are never touched cost nothing."""
        self._size = _ARRAYS * (4 * gates + _LINE)
        self._memory = np.empty(self._size, np.uint8)
        self._lent: weakref.ref[np.ndarray] | None = None

    @contextmanager
    def sweep(self) -> Iterator[None]:
        """Within this, `empty` takes from here. An array that outlives its sweep stays as it is."""
        if self._lent and self._lent() is not None:
            self._memory = np.empty(self._size, np.uint8)
        # Through a memoryview, so that this array and not the memory is the base of all that are cut from it.
        free = np.frombuffer(self._memory.data, np.uint8)
        self._lent, _ACTIVE.free = weakref.ref(free), free[-free.ctypes.data % _LINE :]
        try:
            yield
        finally:
            _ACTIVE.free = None


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `np.empty`."""
    free, size = getattr(_ACTIVE, "free", None), math.prod(shape) * np.dtype(dtype).itemsize
    if free is None or len(shape) < 2 or size > free.size:
        return np.empty(shape, dtype)
    _ACTIVE.free = free[size + -size % _LINE :]
    return np.asarray(free[:size].view(dtype).reshape(shape))
