"""Memory that one sweep after another works in. Fresh pages from the system cost more than the QC does."""

import math
import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_BLOCK = 30 << 20  # bytes
_MOST_KEPT = 3  # blocks that wait for the next sweep, of whichever thread
_LINE = 64  # bytes in a line of the cache
_ACTIVE = threading.local()
_spare: deque[np.ndarray] = deque(maxlen=_MOST_KEPT)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Within this, `empty` cuts arrays from blocks. A block is used again once all its arrays are gone."""
    _ACTIVE.free = np.empty(0, np.uint8)
    try:
        yield
    finally:
        _ACTIVE.free = None


def _next_block() -> np.ndarray:
    try:
        block = _spare.pop()
    except IndexError:
        block = np.empty(_BLOCK + _LINE, np.uint8)
    # Through a memoryview, so that this array and not the block is the base of all that are cut from it.
    free = np.frombuffer(block.data, np.uint8)
    weakref.finalize(free, _spare.append, block)
    return free[-free.ctypes.data % _LINE :]


def aligned_zeros(size: int, dtype: Any) -> np.ndarray:
    """Starting on a line of the cache, or each of the widest vectors would lie across two."""
    memory = np.zeros(size * np.dtype(dtype).itemsize + _LINE, np.uint8)
    return memory[-memory.ctypes.data % _LINE :][: memory.size - _LINE].view(dtype)


def empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """As `np.empty`."""
    free, size = getattr(_ACTIVE, "free", None), math.prod(shape) * np.dtype(dtype).itemsize
    if free is None or len(shape) < 2 or size > _BLOCK:
        return np.empty(shape, dtype)
    free = free if size <= free.size else _next_block()
    _ACTIVE.free = free[size + -size % _LINE :]
    return np.asarray(free[:size].view(dtype).reshape(shape))
