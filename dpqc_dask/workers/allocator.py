"""Settings of glibc's allocator. With any other they do nothing."""

import ctypes
import sys
from contextlib import suppress
from functools import cache

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -2, -3, -8
# Each write hands the work over to a new thread. With a heap for each, a worker would keep freed memory in all of them.
ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}


def _set(option: int, value: int) -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).mallopt(option, value)


@cache
def keep_freed_memory() -> None:
    """glibc hands each freed sweep back to the system, and faulting it in again costs more than the QC."""
    for option, megabytes in ((_MMAP_THRESHOLD, 32), (_TRIM_THRESHOLD, 256), (_TOP_PAD, 64)):
        _set(option, megabytes << 20)


@cache
def add_no_heaps() -> None:
    """For a worker that was started without `ONE_HEAP`."""
    _set(_ARENA_MAX, 1)
