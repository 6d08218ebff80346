"""Memory for the arrays of sweeps. Fresh pages from the system, 4 kB at a time, cost more than the QC does."""

import math
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

_BLOCK = 30 << 20  # bytes
_MOST_KEPT = 3  # blocks that wait for the next sweep, of whichever thread
_LINE = 64  # bytes in a line of the cache
_ACTIVE = threading.local()
_spare: deque[np.ndarray] = deque(maxlen=_MOST_KEPT)


@contextmanager
def bytes_from(source: Callable[[int], np.ndarray]) -> Iterator[None]:
    """Within this, `empty` asks `source` for so many bytes."""
    before, _ACTIVE.source = getattr(_ACTIVE, "source", None), source
    try:
        yield
    finally:
        _ACTIVE.source = before


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Within this, `empty` cuts arrays from blocks. A block is used again once all its arrays are gone."""
    free = np.empty(0, np.uint8)

    def cut(size: int) -> np.ndarray:
        nonlocal free
        if size > _BLOCK:
            return np.empty(size, np.uint8)
        block = free if size <= free.size else _next_block()
        free = block[size + -size % _LINE :]
        return block[:size]

    with bytes_from(cut):
        yield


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
    source = getattr(_ACTIVE, "source", None)
    if source is None or len(shape) < 2:
        return np.empty(shape, dtype)
    return np.asarray(source(math.prod(shape) * np.dtype(dtype).itemsize).view(dtype).reshape(shape))
