"""A head start for the local workers of a command.

A fork server loads the kernels once, while the driver is still importing and listing, and workers
fork from it. It keeps the environment that it started with, so the library never does this itself.
"""

import atexit
import os
import signal
import sys
from contextlib import suppress
from multiprocessing import forkserver

from .allocator import ONE_HEAP

WORKER_ENVIRONMENT = ONE_HEAP | {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "RAYON")}


def prestart_workers() -> None:
    if sys.platform != "linux":
        return
    os.environ.update(WORKER_ENVIRONMENT, DASK_DISTRIBUTED__WORKER__MULTIPROCESSING_METHOD="forkserver")
    forkserver.set_forkserver_preload([f"{__package__}.fork_server_imports"])
    forkserver.ensure_running()
    atexit.register(_end_server)


def _end_server() -> None:
    """Stop the fork server, which may still be loading. No public call does; left alone, it ends once loaded."""
    with suppress(OSError, KeyError, AttributeError, TypeError):
        os.kill(vars(forkserver)["_forkserver"]._forkserver_pid, signal.SIGKILL)
