"""Memory for the arrays of sweeps. Fresh pages from the system, 4 kB at a time, cost more than the QC does."""

import math
import mmap
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import numpy as np

_BLOCK = 30 << 20  # bytes
_MOST_KEPT = 3  # blocks that wait for the next sweep, of whichever thread
_LINE = 64  # bytes in a line of the cache
_LARGE_PAGE = 2 << 20
_MAPPING = 32 * _LARGE_PAGE
_SMALL = 256 << 10  # an array that the allocator mostly has room for
_ACTIVE = threading.local()
_spare: deque[np.ndarray] = deque(maxlen=_MOST_KEPT)


@contextmanager
def _bytes_from(source: Callable[[int], np.ndarray]) -> Iterator[None]:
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

    with _bytes_from(cut):
        yield


class LargePages:
    """For arrays that a user keeps. They share pages of 2 MB, but each gives its own part back when it is gone."""

    def __init__(self, expected_bytes: int) -> None:
        self._length = min(expected_bytes, _MAPPING)  # of each mapping, whose addresses its last array holds on to
        self._mapping: mmap.mmap | None = None
        self._used = 0

    def __del__(self) -> None:
        self._free_rest()

    def _free_rest(self) -> None:
        if self._mapping is not None and self._used < len(self._mapping):
            _advise(self._mapping, mmap.MADV_DONTNEED, self._used, len(self._mapping) - self._used)

    def in_use(self) -> AbstractContextManager[None]:
        """Within this, `empty` cuts its arrays from here."""
        return _bytes_from(self._cut)

    def _cut(self, size: int) -> np.ndarray:
        if size < _SMALL or self._length < 2 * _LARGE_PAGE or not hasattr(mmap, "MADV_HUGEPAGE"):
            return np.empty(size, np.uint8)
        span = size + -size % mmap.PAGESIZE
        if self._mapping is None or self._used + span > len(self._mapping):
            self._free_rest()
            length = max(span, self._length)
            try:
                self._mapping, self._used = mmap.mmap(-1, length + -length % _LARGE_PAGE, mmap.MAP_PRIVATE), 0
            except OSError:
                return np.empty(size, np.uint8)  # which says in the usual way if memory has run out
            _advise(self._mapping, mmap.MADV_HUGEPAGE, 0, len(self._mapping))
        start, self._used = self._used, self._used + span
        array = np.frombuffer(self._mapping, np.uint8, size, start)  # the base of all its views
        weakref.finalize(array, _advise, self._mapping, mmap.MADV_DONTNEED, start, span).atexit = False
        return array


def _advise(mapping: mmap.mmap, advice: int, start: int, length: int) -> None:
    with suppress(OSError):  # as where the system has no large pages
        mapping.madvise(advice, start, length)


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
