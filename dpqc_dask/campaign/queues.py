"""Workers from a SLURM or PBS queue, as a cluster file describes them."""

import logging
import math
import os
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..errors import UsageError, cause_of
from ..settings.strict import StrictModel, lower_keys
from ..storage import PathLike, read_text
from ..text import blaming, parse_toml
from .prestart import ONE_THREAD

_ITEMS_PER_WORKER = 20  # fewer would not pay for a job's start
_RESTART_SECONDS = 12.0  # in which a job brings a crashed worker back by itself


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
        exports = [f"export {name}={value}" for name, value in ONE_THREAD.items()]
        job = {"processes": self.job["cores"], "job_name": "dpqc"} | self.job
        job["job_script_prologue"] = [*exports, *job.get("job_script_prologue", [])]
        return job | {"scheduler_options": {"dashboard_address": "127.0.0.1:0"} | self.scheduler}


def load_cluster_file(path: PathLike) -> ClusterFile:
    text = read_text(path)
    with blaming(os.fspath(path)):
        return ClusterFile.checked(parse_toml(text))


@contextmanager
def queue_cluster(file: ClusterFile, name: str, items_waiting: Callable[[], int]) -> Iterator[Any]:
    import dask_jobqueue
    from distributed.deploy import Adaptive

    last_seen: dict[str, float] = {}

    class ByItemsWaiting(Adaptive):
        """Dask would see only the few tasks in flight, and never ask for more workers."""

        async def target(self) -> int:
            await _forget_ended_jobs(self.cluster, last_seen)
            return math.ceil(items_waiting() / _ITEMS_PER_WORKER)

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


async def _forget_ended_jobs(cluster: Any, last_seen: dict[str, float]) -> None:
    """Dask goes on counting a job that the queue has ended, and so never replaces it."""
    now, observed = time.monotonic(), cluster.observed
    for job, spec in list(cluster.worker_spec.items()):
        if any(f"{job}{suffix}" in observed for suffix in spec.get("group", [""])):
            last_seen[job] = now
        elif now - last_seen.get(job, now) > _RESTART_SECONDS:
            del cluster.worker_spec[job], last_seen[job]
            await cluster
