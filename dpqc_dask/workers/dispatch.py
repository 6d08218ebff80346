"""Feeding items to workers in batches, a bounded number at a time, and surviving their deaths.

An item whose worker dies is tried again on its own, and then once more with nothing else running.
Only if it kills a worker then has it failed, so its neighbours are never blamed.
"""

import logging
import math
import os
import queue
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

from ..model.errors import DpqcError, cause_of
from ..store.locks import machine_id
from .batches import Failure, Job, Results, run_batch
from .clusters import Workers
from .places import Places

BATCH_SECONDS = 2.0
LARGEST_BATCH = 128
_BATCHES_PER_THREAD = 4
_PATIENCE_SECONDS = 10.0  # with a slow batch, before later ones overtake it
_SILENT_WAIT_SECONDS = 60.0
_ALONE = 2
log = logging.getLogger(__name__)

Progress = Callable[[int, int], None]  # items done, items in all
FollowUp = Callable[[Any, Results, Any], list[Any]]


@dataclass(eq=False)
class Batch:
    """Items with their values: from the job, or from a follow-up if `followed`."""

    items: list[Any]
    deaths: int = 0
    followed: bool = False
    values: list[Any] = field(default_factory=list)
    handle: Any = None  # the future, or in this process the results themselves
    worker: str | None = None
    ready_at: float | None = None


class Dispatcher:
    """Yields batches in the order of their items, as far as that does not hold the work up."""

    def __init__(self, workers: Workers, job: Job, items: Sequence[Any], timeout: float) -> None:
        self.workers, self.job, self.timeout = workers, job, timeout
        self._fresh = deque(items)
        self._again: deque[Batch] = deque()
        self._suspects: deque[Batch] = deque()
        self._running: list[Batch] = []
        self._done: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        self._seconds_per_item = BATCH_SECONDS
        self._admission: Any = None
        self._leaving = ExitStack()
        self._threads, self._counted_at = 1, -math.inf
        self._complain_at = time.monotonic() + _SILENT_WAIT_SECONDS

    def __enter__(self) -> "Dispatcher":
        if self.workers.client is not None and self._fresh:
            from .admission import Admission

            places = Places() if self.workers.local else self.job.places(list(self._fresh))
            self._admission = Admission(self.workers.client, places)
            self._leaving.enter_context(
                self._admission.offering(self.job, lambda: [b.handle for b in self._running if b.handle is not None])
            )
        return self

    def __exit__(self, kind: Any, *_: Any) -> None:
        self._leaving.close()

    def follow(self, batch: Batch, action: FollowUp, items: list[Any], argument: Any) -> None:
        """Run `action(job, results, argument)` where the batch's results are, for some of its items."""
        later = Batch(items, batch.deaths, followed=True)
        self._running.append(later)
        if self.workers.client is None:
            later.handle = Results(action(self.job, batch.handle, argument), 0.0)
            self._done.put(later)
        else:
            from .remote import follow_up

            where = {"workers": [batch.worker], "allow_other_workers": True, "priority": 1}
            self._submit(later, follow_up, (action, argument), batch.handle, **where)

    def __iter__(self) -> Iterator[Batch | None]:
        """Yield finished batches, and None at least twice a second so that the caller can do its upkeep."""
        while self._fresh or self._again or self._suspects or self._running:
            if self.workers.failure:
                raise DpqcError(self.workers.failure)
            self._fill()
            if not self.job.is_preparation:
                self.workers.waiting = len(self._fresh) + sum(
                    len(b.items) for b in (*self._again, *self._suspects, *self._running)
                )
            with suppress(queue.Empty):
                self._collect(self._done.get(timeout=0.5))
            yield from self._releasable()
            yield None

    def _releasable(self) -> list[Batch]:
        released, blocked = [], False
        for batch in self._running:
            if batch.ready_at is None:
                blocked |= not batch.followed
            elif batch.followed or not blocked or time.monotonic() - batch.ready_at > _PATIENCE_SECONDS:
                released.append(batch)
        for batch in released:
            self._running.remove(batch)
        return released

    def _fill(self) -> None:
        client = self.workers.client
        if self._admission and time.monotonic() - self._counted_at > 2:
            self._count_threads(client)
        window = 1 if client is None else _BATCHES_PER_THREAD * self._threads
        while len(self._running) < window and (self._again or self._fresh):
            self._start(self._again.popleft() if self._again else self._next_batch())
        if not self._running and self._suspects:
            self._start(self._suspects.popleft())

    def _count_threads(self, client: Any) -> None:
        by_worker, self._counted_at = client.nthreads(), time.monotonic()
        threads = sum(by_worker.values())
        self._admission.note_present(list(by_worker))
        self._threads = max(1, threads)
        if threads:
            self._complain_at = self._counted_at + _SILENT_WAIT_SECONDS
        elif self._counted_at > self._complain_at:
            log.warning("waiting for workers")
            self._complain_at = math.inf

    def _next_batch(self) -> Batch:
        # Smaller towards the end, so that all workers finish together.
        fair_share = len(self._fresh) // (_BATCHES_PER_THREAD * self._threads)
        size = max(1, min(int(BATCH_SECONDS / self._seconds_per_item), fair_share, LARGEST_BATCH))
        return Batch([self._fresh.popleft() for _ in range(size)])

    def _start(self, batch: Batch) -> None:
        self._running.append(batch)
        if self.workers.client is None:
            batch.handle = run_batch(self.job, batch.items)
            self._done.put(batch)
        else:
            self._send(batch)

    def _send(self, batch: Batch, **where: Any) -> None:
        from .remote import process_batch

        self._submit(batch, process_batch, (batch.items, self.timeout, f"{machine_id()} {os.getpid()}"), **where)

    def _submit(self, batch: Batch, task: Callable[..., Any], *arguments: Any, **where: Any) -> None:
        batch.handle = self._admission.submit(task, *arguments, **where)
        batch.handle.add_done_callback(lambda _: self._done.put(batch))

    def _collect(self, batch: Batch) -> None:
        results = batch.handle
        if self.workers.client is not None:
            from .admission import TurnedBack, WorkerLost

            try:
                results = self._admission.outcome(batch.handle)
            except TurnedBack:
                if batch.followed:  # dask gave it to a stranger, which is no fault of its items
                    self._running.remove(batch)
                    self._again.append(Batch(batch.items, batch.deaths))
                else:
                    self._send(batch, priority=1)
                return
            except WorkerLost:
                self._lost(batch)
                return
            except DpqcError:
                raise
            except Exception as error:
                raise DpqcError(f"the cluster failed: {cause_of(error)}") from error
        batch.values, batch.worker, batch.ready_at = results.values, results.worker, time.monotonic()
        if not batch.followed:
            # Quick to shrink batches and slow to grow them, since a few empty files say little.
            measured = max(results.seconds / len(batch.items), 1e-4)
            self._seconds_per_item = max(measured, self._seconds_per_item / 3)

    def _lost(self, batch: Batch) -> None:
        batch.handle = None
        if batch.deaths >= _ALONE:
            cause = f"in three tries, it crashed its worker, filled the memory or took over {self.timeout:g} s"
            batch.values, batch.ready_at, batch.followed = [Failure(cause)], time.monotonic(), False
            return
        self._running.remove(batch)
        waiting = self._suspects if batch.deaths + 1 == _ALONE else self._again
        waiting.extend(Batch([item], batch.deaths + 1) for item in batch.items)


def map_items(
    workers: Workers, job: Job, items: Sequence[Any], timeout: float, progress: Progress | None
) -> Iterator[tuple[Any, Any]]:
    """Each item with its value or Failure."""
    done = 0
    with Dispatcher(workers, job, items, timeout) as dispatcher:
        for batch in filter(None, dispatcher):
            yield from zip(batch.items, batch.values, strict=True)
            done += len(batch.items)
            if progress:
                progress(done, len(items))
