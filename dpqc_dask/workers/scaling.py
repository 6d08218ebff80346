"""Keeping as many jobs in a queue as there is work for.

Dask's adaptive scaling counts workers and not jobs, cancels pending and working jobs alike, and goes on counting
those that the queue has ended.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from ..model.errors import DpqcError
from .queue_states import JobState

_ITEMS_PER_WORKER = 20  # fewer would not pay for a job's start
_RESTART_SECONDS = 12.0  # in which a job brings a crashed worker back by itself
_SURPLUS_SECONDS = 60.0  # that a job must have been needless, since a place in the queue is dear
_ASK_SECONDS = (2.0, 30.0)  # the longer that jobs have waited, the less often we ask
_RESUBMIT_SECONDS = 30.0
_MOST_MISHAPS = 3
log = logging.getLogger(__name__)


class Queue(Protocol):
    def submit(self) -> str:
        """A new job's ID, or a DpqcError."""

    def cancel(self, job_id: str) -> None: ...

    def retire_if_idle(self, job_id: str) -> bool: ...

    def states(self, job_ids: Sequence[str]) -> Mapping[str, JobState]: ...

    def connected(self) -> Mapping[str, bool]:
        """The jobs that have workers on the scheduler, and whether any of those has a task or holds a result."""

    def log_of(self, job_id: str) -> str: ...


@dataclass
class _Job:
    submitted: float
    state: JobState | None = None
    connected_at: float | None = None  # these two are the last such times
    busy_at: float = -math.inf
    hopeless_answers: int = 0


@dataclass
class Scaler:
    queue: Queue
    minimum: int
    maximum: int
    workers_per_job: int
    jobs: dict[str, _Job] = field(default_factory=dict)  # oldest first
    _needed_at: float = -math.inf  # when all jobs were last needed
    _asked_at: float = -math.inf
    _submit_at: float = -math.inf
    _stillborn: int = 0  # jobs in a row that ended before any of their workers connected
    _refusals: int = 0
    _told: set[str] = field(default_factory=set)

    def submit(self, now: float) -> None:
        self.jobs[self.queue.submit()] = _Job(now)

    def adjust(self, waiting: int, now: float) -> None:
        """Raises a DpqcError when no worker will come."""
        connected = self.queue.connected()
        self._follow_workers(connected, now)
        unborn = {job_id: job for job_id, job in self.jobs.items() if job.connected_at is None}
        age = now - max((job.submitted for job in unborn.values()), default=now)
        asked = bool(unborn) and now - self._asked_at >= min(max(_ASK_SECONDS[0], age / 10), _ASK_SECONDS[1])
        if asked:
            self._asked_at = now
            self._follow_queue(unborn, bool(connected))
        wanted = min(max(math.ceil(waiting / _ITEMS_PER_WORKER / self.workers_per_job), self.minimum), self.maximum)
        if len(self.jobs) <= wanted:
            self._needed_at = now
            self._grow(wanted, now)
        elif now - self._needed_at > _SURPLUS_SECONDS:
            self._shrink(wanted, now, asked)

    def _follow_workers(self, connected: Mapping[str, bool], now: float) -> None:
        for job_id, job in list(self.jobs.items()):
            if job_id in connected:
                if job.connected_at is None:
                    self._stillborn = 0
                if job.connected_at is None or connected[job_id]:
                    job.busy_at = now
                job.connected_at, job.state, job.hopeless_answers = now, None, 0
            elif job.connected_at is not None and now - job.connected_at > _RESTART_SECONDS:
                self._drop(job_id)

    def _follow_queue(self, unborn: dict[str, _Job], any_connected: bool) -> None:
        states = self.queue.states(list(unborn))
        for job_id, job in unborn.items():
            job.state = state = states.get(job_id)
            if state is None:
                continue
            job.hopeless_answers = job.hopeless_answers + 1 if state.hopeless else 0
            if state.phase == "ended":
                self._drop(job_id)
                self._stillborn += 1
                log.warning("job %s ended before its worker connected", job_id)
                if self._stillborn >= _MOST_MISHAPS and not any_connected:
                    ended = f"{self._stillborn} jobs in a row ended before their workers connected"
                    raise DpqcError(f"{ended}. {self.queue.log_of(job_id)}")
            elif state.reason and state.reason not in self._told:
                self._told.add(state.reason)
                log.info("job %s waits in the queue: %s", job_id, state.reason)
        # SLURM may give its reason to the first job in line alone, and ours all ask for the same.
        if all(job.state and job.state.phase == "pending" for job in self.jobs.values()):
            for job_id, job in self.jobs.items():
                if job.state and job.hopeless_answers > 1:
                    raise DpqcError(f"job {job_id} can never start; the queue says: {job.state.reason}")

    def _grow(self, wanted: int, now: float) -> None:
        while len(self.jobs) < wanted and now >= self._submit_at:
            try:
                self.submit(now)
                self._refusals = 0
            except DpqcError as error:  # such as a limit on a user's jobs, which those that we have can live with
                self._submit_at = now + _RESUBMIT_SECONDS
                self._refusals = 0 if self.jobs else self._refusals + 1
                if self._refusals >= _MOST_MISHAPS:
                    raise
                if "refusal" not in self._told:
                    self._told.add("refusal")
                    log.warning("%s; going on with %d jobs, and trying again", error, len(self.jobs))

    def _shrink(self, wanted: int, now: float, just_asked: bool) -> None:
        """Pending jobs go first, from the back of the line, and then those with nothing to do."""
        for job_id, job in reversed(list(self.jobs.items())):
            pending = just_asked and job.state and job.state.phase == "pending"
            if len(self.jobs) > wanted and pending and job_id not in self.queue.connected():
                self._drop(job_id)
        for job_id, job in list(self.jobs.items()):
            idle = job.connected_at == now and now - job.busy_at > _SURPLUS_SECONDS
            at_hand = sum(other.connected_at == now for other in self.jobs.values())
            if idle and at_hand > wanted and self.queue.retire_if_idle(job_id):
                self._drop(job_id)

    def _drop(self, job_id: str) -> None:
        self.queue.cancel(job_id)
        del self.jobs[job_id]
