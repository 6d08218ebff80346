"""Settings of glibc's allocator, only for processes that we start. With any other allocator they do nothing."""

import ctypes
import sys
from contextlib import suppress

# glibc hands each freed sweep back to the system, and faulting it in again costs more than the QC.
_KEEP_FREED = {"TRIM_THRESHOLD": (-1, 256 << 20), "TOP_PAD": (-2, 64 << 20), "MMAP_THRESHOLD": (-3, 32 << 20)}
KEEP_FREED_MEMORY = {f"MALLOC_{name}_": str(size) for name, (_, size) in _KEEP_FREED.items()}
# Each write hands the work over to a new thread. With a heap for each, a worker would keep freed memory in all of them.
ONE_HEAP = {"MALLOC_ARENA_MAX": "1"}


def keep_freed_memory() -> None:
    """What `KEEP_FREED_MEMORY` does, for a process that is already running."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            for option, size in _KEEP_FREED.values():
                ctypes.CDLL(None).mallopt(option, size)
