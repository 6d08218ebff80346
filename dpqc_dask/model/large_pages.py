"""Memory for the results that a user keeps, in pages that cost the system far less than those of 4 kB."""

import mmap
import weakref
from contextlib import AbstractContextManager, suppress

import numpy as np

from .scratch import bytes_from

_LARGE_PAGE = 2 << 20
_MAPPING = 32 * _LARGE_PAGE
_SMALL = 256 << 10  # an array that the allocator mostly has room for


class LargePages:
    """Its arrays share pages of 2 MB, but each gives its own part back when it is gone."""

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
        """Within this, `scratch.empty` cuts its arrays from here."""
        return bytes_from(self._cut)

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
