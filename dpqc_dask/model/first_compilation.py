"""Saying why the first run is slow, and having one process compile for all."""

import gc
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO, Any

log = logging.getLogger(__name__)
_LONGEST_WAIT_SECONDS = 120.0  # the other process may have been stopped
_TOLD = threading.Event()


@contextmanager
def compiling_in_turn() -> Iterator[None]:
    """If numba has to compile within this, other processes wait and then take the result from its cache."""
    from numba.core import event

    class FirstMiss(event.Listener):
        seen = False

        def on_start(self, _: Any) -> None:
            if not self.seen:
                self.seen = True
                if gc.isenabled():  # its searches through the compiler's objects would take an eighth of the time
                    gc.disable()
                    at_end.callback(gc.enable)
                if _takes_turn(lock) and not _TOLD.is_set():
                    _TOLD.set()
                    log.warning("compiling the QC for this machine, which takes up to a minute and is done only once")

        def on_end(self, _: Any) -> None:
            pass

    with open(__file__, "rb") as lock, ExitStack() as at_end, event.install_listener("numba:compile", FirstMiss()):
        yield


def _takes_turn(lock: IO[bytes]) -> bool:
    """False after waiting for another process. Where files cannot be locked, each process compiles."""
    with suppress(ImportError, OSError):
        import fcntl

        def gets(kind: int) -> bool:
            with suppress(BlockingIOError):
                fcntl.flock(lock, kind | fcntl.LOCK_NB)
                return True
            return False

        if not gets(fcntl.LOCK_EX):
            deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
            while not gets(fcntl.LOCK_SH) and time.monotonic() < deadline:
                time.sleep(0.1)
            fcntl.flock(lock, fcntl.LOCK_UN)
            return False
    return True
