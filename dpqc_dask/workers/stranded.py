"""Tasks that prefer certain workers, and came to wait at a time when the cluster had none at all.

Dask gives those only to the workers that they name, although they allow any other.
"""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_LOOK_SECONDS = 2.0
log = logging.getLogger(__name__)


def _make_rescue() -> Callable[..., None]:
    """A nested function travels by value, and the scheduler need not have our package."""

    def rescue(mark: str, dask_scheduler: Any) -> None:
        if dask_scheduler.running:
            keys = [task.key for task in dask_scheduler.unrunnable if mark in str(task.key)]
            dask_scheduler.transitions(dict.fromkeys(keys, "processing"), f"{mark}-rescue")

    return rescue


@contextmanager
def rescuing(client: Any, mark: str, is_needed: Callable[[], bool]) -> Iterator[None]:
    """For the tasks with `mark` in their keys. It needs a thread, since the driver may be waiting for one of them."""
    over = threading.Event()

    def watch() -> None:
        while not over.wait(_LOOK_SECONDS):
            try:
                if is_needed():
                    client.run_on_scheduler(_make_rescue(), mark)
            except Exception as error:  # a cluster that has failed shows in the run itself
                log.debug("could not look for stranded tasks: %r", error)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
    finally:
        over.set()
