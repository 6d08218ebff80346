"""What a worker does with a batch of items."""

import faulthandler
import logging
import os
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from ..model.errors import DpqcError, cause_of
from . import code  # noqa: F401  # so that its digests are of the code that this process has loaded
from .places import Oddity, Places, input_samples

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Failure:
    cause: str


class Job:
    """Work to do for each item. It is sent to every worker once."""

    is_preparation = False  # more work follows, so a queue's jobs stay while this runs out

    def places(self, items: Sequence[Any]) -> Places:
        """What a worker must see as the driver does."""
        return Places(input_samples(items))

    def warm_up(self) -> None:
        """Import and compile, before the clock starts on any item."""

    def is_remote(self, item: Any) -> bool:
        return False

    def fetch(self, item: Any) -> Any:
        """The item's I/O. If it is remote, this runs while the item before it is processed."""

    def process(self, item: Any, fetched: Any) -> Any:
        raise NotImplementedError


@dataclass
class Results:
    values: list[Any]
    seconds: float
    worker: str | None = None
    oddities: Sequence[Oddity] = ()


class _Watchdog:
    """Ends the process when an item is overdue, even if it is stuck in compiled code."""

    def __init__(self) -> None:
        self._deadlines: dict[int, float] = {}
        self._mutex = threading.Lock()
        self._sink = ExitStack()

    @contextmanager
    def allowing(self, seconds: float | None) -> Iterator[None]:
        if seconds is None:
            yield
            return
        self._set(time.monotonic() + seconds)
        try:
            yield
        finally:
            self._set(None)

    def _set(self, deadline: float | None) -> None:
        with self._mutex:
            self._deadlines.pop(threading.get_ident(), None)
            if deadline is not None:
                self._deadlines[threading.get_ident()] = deadline
            faulthandler.cancel_dump_traceback_later()
            self._sink.close()
            if self._deadlines:
                sink = self._sink.enter_context(open(os.devnull, "wb"))  # noqa: SIM115
                remaining = max(min(self._deadlines.values()) - time.monotonic(), 0.001)
                faulthandler.dump_traceback_later(remaining, file=sink, exit=True)


_WATCHDOG = _Watchdog()


def run_batch(job: Job, items: list[Any], timeout: float | None = None) -> Results:
    job.warm_up()
    started = time.perf_counter()
    values = []
    with ThreadPoolExecutor(2) as background:
        ahead = {}
        for place, item in enumerate(items):
            for coming in range(place + 1, min(place + 3, len(items))):
                if coming not in ahead and job.is_remote(items[coming]):
                    ahead[coming] = background.submit(job.fetch, items[coming])
            with _WATCHDOG.allowing(timeout):
                try:
                    values.append(job.process(item, ahead.pop(place).result() if place in ahead else job.fetch(item)))
                except Exception as error:  # one bad item never stops the others
                    log.debug("%s failed", item, exc_info=not isinstance(error, DpqcError))
                    values.append(Failure(cause_of(error)))
    return Results(values, time.perf_counter() - started)
