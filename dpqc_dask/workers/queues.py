"""Workers from a SLURM or PBS queue, as a cluster file describes them."""

import asyncio
import logging
import os
import re
import shutil
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..files.storage import PathLike, read_text
from ..model.errors import DpqcError, UsageError, cause_of
from ..model.strict import StrictModel, lower_keys
from ..model.text import blaming, parse_toml
from .allocator import KEEP_FREED_MEMORY
from .fork_server import WORKER_ENVIRONMENT
from .queue_states import JobState, job_states
from .scaling import Scaler

_ADJUST_SECONDS = 1.0
_LOG_BYTES = 2000


class ClusterFile(StrictModel):
    kind: Annotated[Literal["slurm", "pbs"], BeforeValidator(lambda kind: str(kind).lower())]
    minimum_jobs: int = Field(1, ge=0)
    maximum_jobs: int = Field(ge=1)
    job: Annotated[
        dict[str, Any], BeforeValidator(lambda table: lower_keys(table) if isinstance(table, dict) else table)
    ]
    scheduler: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.minimum_jobs > self.maximum_jobs:
            raise ValueError("minimum_jobs is above maximum_jobs")
        for key in ("cores", "memory"):
            if key not in self.job:
                raise ValueError(f"job.{key} is missing")
        if not isinstance(self.job["cores"], int) or self.job["cores"] < 1:
            raise ValueError("job.cores must be a whole number above 0, without quotes")
        for key, value in self.job.items():
            texts = value if isinstance(value, list) else [value]
            if key != "job_script_prologue" and any("\n" in str(text) or "\r" in str(text) for text in texts):
                raise ValueError(f"job.{key} holds a line break, which would end its line in the job script")
        return self

    def options(self) -> dict[str, Any]:
        """For dask-jobqueue: a worker process with one thread for each core."""
        exports = [f"export {name}={value}" for name, value in (WORKER_ENVIRONMENT | KEEP_FREED_MEMORY).items()]
        job = {"processes": self.job["cores"], "job_name": "dpqc"} | self.job
        job["job_script_prologue"] = [*exports, *job.get("job_script_prologue", [])]
        return job | {"scheduler_options": {"dashboard_address": "127.0.0.1:0"} | self.scheduler}


def load_cluster_file(path: PathLike) -> ClusterFile:
    text = read_text(path)
    with blaming(os.fspath(path)):
        return ClusterFile.checked(parse_toml(text))


@contextmanager
def queue_cluster(file: ClusterFile, name: str, workers: Any) -> Iterator[Any]:
    """Scales by `workers.waiting`, and sets `workers.failure` when its jobs cannot start."""
    import dask_jobqueue

    kind: Any = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[file.kind]
    if not shutil.which(kind.job_cls.submit_command):
        raise UsageError(f"{name}: there is no {kind.job_cls.submit_command} on this machine to submit jobs with")
    with ExitStack() as stack:
        try:
            cluster = stack.enter_context(kind(silence_logs=logging.CRITICAL, **file.options()))
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise UsageError(f"{name}: cannot submit a job: {cause_of(error.__cause__ or error)}") from None
        stack.callback((queue := _JobQueue(file.kind, cluster)).close)
        scaler = Scaler(queue, file.minimum_jobs, file.maximum_jobs, file.options()["processes"])
        try:
            scaler.submit(time.monotonic())
        except DpqcError as error:
            raise UsageError(f"{name}: {error}") from None

        def keep_adjusting() -> None:
            try:
                while not queue.closed.wait(_ADJUST_SECONDS):
                    scaler.adjust(workers.waiting, time.monotonic())
            except Exception as error:
                workers.failure = f"{name}: {error if isinstance(error, DpqcError) else cause_of(error)}"

        threading.Thread(target=keep_adjusting, daemon=True).start()
        yield cluster


class _JobQueue:
    """A scaler's `Queue`. dask-jobqueue writes, submits and cancels the jobs, and its cluster has the scheduler."""

    def __init__(self, kind: str, cluster: Any) -> None:
        self.kind, self.cluster, self.closed = kind, cluster, threading.Event()
        self._jobs: dict[str, Any] = {}  # that were not cancelled, by ID
        self._submitted = 0
        self._log_folder: str | None = None
        self._submitting = asyncio.Lock()  # so that closing misses no job

    def submit(self) -> str:
        try:
            return str(self.cluster.sync(self._submit))
        except (ValueError, RuntimeError, OSError) as error:
            said = str(error).partition("stderr:")[2].strip()
            raise DpqcError(f"cannot submit a job: {' '.join(said.split()) or cause_of(error)}") from None

    async def _submit(self) -> str:
        async with self._submitting:
            if self.closed.is_set():
                raise RuntimeError("the run has ended")
            self._submitted += 1
            scheduler = self.cluster.scheduler
            options = self.cluster.new_spec["options"] | {"name": f"dpqc-job{self._submitted}"}
            job = self.cluster.job_cls(scheduler.contact_address or scheduler.address, **options)
            self._log_folder = job.log_directory
            await job.start()
            self._jobs[job.job_id] = job
            return str(job.job_id)

    def cancel(self, job_id: str) -> None:
        self.cluster.sync(self._jobs[job_id].close)
        del self._jobs[job_id]

    def close(self) -> None:
        async def cancel_all() -> None:
            async with self._submitting:
                await asyncio.gather(*(job.close() for job in list(self._jobs.values())))

        self.closed.set()
        self.cluster.sync(cancel_all)

    def states(self, job_ids: Sequence[str]) -> dict[str, JobState]:
        return job_states(self.kind, job_ids)

    def _workers(self) -> dict[str, list[Any]]:
        """The workers by job. Only the scheduler's own thread may look at them."""
        ids, found = {job.name: job_id for job_id, job in list(self._jobs.items())}, dict[str, list[Any]]()
        for worker in self.cluster.scheduler.workers.values():
            name = str(worker.name)  # with several in a job, each has its number added
            if job_id := ids.get(name) or ids.get(name.rpartition("-")[0]):
                found.setdefault(job_id, []).append(worker)
        return found

    def connected(self) -> dict[str, bool]:
        async def look() -> dict[str, bool]:
            return {job_id: _are_busy(workers) for job_id, workers in self._workers().items()}

        return dict(self.cluster.sync(look))

    def retire_if_idle(self, job_id: str) -> bool:
        async def retire() -> bool:
            if _are_busy(workers := self._workers().get(job_id, [])):
                return False
            if workers:
                await self.cluster.scheduler.retire_workers([one.address for one in workers], close_workers=True)
            return job_id not in self._workers()

        return bool(self.cluster.sync(retire))

    def log_of(self, job_id: str) -> str:
        return _log_of(job_id, Path(self._log_folder or "."))


def _are_busy(workers: list[Any]) -> bool:
    return any(worker.processing or worker.has_what for worker in workers)


def _log_of(job_id: str, folder: Path) -> str:
    named = re.compile(rf"(?<![0-9]){re.escape(job_id)}(?![0-9])")
    for path in sorted(folder.glob("*"), key=lambda path: not re.search(r"\.(err|e\d+|ER)$", path.name)):
        with suppress(OSError):
            if named.search(path.name) and (text := path.read_bytes()[-_LOG_BYTES:].decode(errors="replace").strip()):
                return f"The log of the last, {path}, ends:\n{text}"
    return f"The last, {job_id}, left no log in {folder.resolve()}"
