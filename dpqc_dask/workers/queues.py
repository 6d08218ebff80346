"""Workers from a SLURM or PBS queue, as a cluster file describes them."""

import asyncio
import logging
import math
import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..files.storage import PathLike, read_text
from ..model.errors import UsageError, cause_of
from ..model.strict import StrictModel, lower_keys
from ..model.text import blaming, parse_toml
from .allocator import KEEP_FREED_MEMORY
from .fork_server import WORKER_ENVIRONMENT

_ITEMS_PER_WORKER = 20  # fewer would not pay for a job's start
_RESTART_SECONDS = 12.0  # in which a job brings a crashed worker back by itself
_ASK_QUEUE_SECONDS = 5.0
_MOST_STILLBORN = 3
_LOG_BYTES = 2000
_ENDED = re.compile(
    r"^(FAILED|COMPLETED|CANCELLED|TIMEOUT|NODE_FAIL|BOOT_FAIL|OUT_OF_MEMORY|DEADLINE)|job_state = [CF]"
)
log = logging.getLogger(__name__)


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
    from distributed.deploy import Adaptive

    jobs = _Jobs(file.kind)

    class ByItemsWaiting(Adaptive):
        """Dask would see only the few tasks in flight, and never ask for more workers."""

        async def target(self) -> int:
            await jobs.forget_ended(self.cluster)
            if jobs.failure:
                workers.failure = f"{name}: {jobs.failure}"
            return math.ceil(workers.waiting / _ITEMS_PER_WORKER)

    kind: Any = {"slurm": dask_jobqueue.SLURMCluster, "pbs": dask_jobqueue.PBSCluster}[file.kind]
    if not shutil.which(kind.job_cls.submit_command):
        raise UsageError(f"{name}: there is no {kind.job_cls.submit_command} on this machine to submit jobs with")
    with ExitStack() as stack:
        try:
            cluster = stack.enter_context(kind(silence_logs=logging.CRITICAL, **file.options()))
            cluster.sync(_submit_first_job, cluster)
        except (ValueError, TypeError, RuntimeError, OSError) as error:
            raise UsageError(f"{name}: cannot submit a job: {cause_of(error.__cause__ or error)}") from None
        cluster.adapt(Adaptive=ByItemsWaiting, minimum_jobs=file.minimum_jobs, maximum_jobs=file.maximum_jobs)
        yield cluster


async def _submit_first_job(cluster: Any) -> None:
    """By hand, because scaling would only log a queue's refusal, and then wait for ever."""
    from distributed.core import Status

    cluster.worker_spec.update(cluster.new_worker_spec())
    try:
        await cluster
    except RuntimeError:
        for job in cluster.workers.values():
            job.status = Status.closed  # or the cluster refuses to close
        raise


@dataclass
class _Jobs:
    """Dask goes on counting a job that the queue has ended, and so never replaces it."""

    kind: str
    last_seen: dict[str, float] = field(default_factory=dict)
    asked_at: float = field(default_factory=time.monotonic)
    stillborn: int = 0  # jobs in a row that ended before any of their workers connected
    failure: str | None = None

    async def forget_ended(self, cluster: Any) -> None:
        now, observed = time.monotonic(), cluster.observed
        ask = now - self.asked_at > _ASK_QUEUE_SECONDS
        self.asked_at = now if ask else self.asked_at
        for name, spec in list(cluster.worker_spec.items()):
            job = cluster.workers.get(name)
            if any(f"{name}{suffix}" in observed for suffix in spec.get("group", [""])):
                self.stillborn *= name in self.last_seen
                self.last_seen[name] = now
                continue
            if name in self.last_seen:
                ended = now - self.last_seen[name] > _RESTART_SECONDS
            elif ended := bool(
                ask and getattr(job, "job_id", None) and await asyncio.to_thread(self._has_ended, job.job_id)
            ):
                self.stillborn += 1
                log.warning("job %s ended before its worker connected", job.job_id)
                if self.stillborn >= _MOST_STILLBORN and not observed:
                    self.failure = (
                        f"{self.stillborn} jobs in a row ended before their workers connected. {_log_of(job)}"
                    )
            if ended:
                cluster.worker_spec.pop(name, None)
                self.last_seen.pop(name, None)
                await cluster

    def _has_ended(self, job_id: str) -> bool:
        """A queue that does not answer says nothing of the job."""
        command = ["squeue", "-h", "-o", "%T", "-j", job_id] if self.kind == "slurm" else ["qstat", "-f", job_id]
        try:
            reply = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=60, check=False)
        except (OSError, subprocess.TimeoutExpired):
            return False
        if reply.returncode:
            return bool(
                re.search("invalid job id|unknown job|has finished", reply.stderr + reply.stdout, re.IGNORECASE)
            )
        return not reply.stdout.strip() or bool(_ENDED.search(reply.stdout))


def _log_of(job: Any) -> str:
    folder = Path(job.log_directory or ".")
    named = re.compile(rf"(?<![0-9]){re.escape(job.job_id)}(?![0-9])")
    for path in sorted(folder.glob("*"), key=lambda path: not re.search(r"\.(err|e\d+|ER)$", path.name)):
        with suppress(OSError):
            if named.search(path.name) and (text := path.read_bytes()[-_LOG_BYTES:].decode(errors="replace").strip()):
                return f"The log of the last, {path}, ends:\n{text}"
    return f"The last, {job.job_id}, left no log in {folder.resolve()}"
