"""Loaded by the workers of a local cluster as they start."""

import signal
import threading
from contextlib import suppress
from typing import Any

from .allocator import keep_freed_memory


def dask_setup(worker: Any) -> None:
    keep_freed_memory()
    # Ctrl-C reaches every process of the terminal's group; the driver alone decides how to stop.
    if threading.current_thread() is threading.main_thread():
        with suppress(ValueError):
            signal.signal(signal.SIGINT, signal.SIG_IGN)
