"""The dispatcher's tasks on dask workers."""

import os
from concurrent.futures import CancelledError
from typing import Any

from distributed import KilledWorker, WorkerPlugin, get_worker

from ..store.locks import machine_id
from .batches import Job, Results, Sealed, run_batch


class WorkerLost(Exception):
    pass


class JobHolder(WorkerPlugin):
    """Brings the job to every worker, also to those that join later, without tying tasks to any."""

    def __init__(self, job: Job) -> None:
        self.job = job


def _job(name: str) -> Job:
    holder: Any = get_worker().plugins[name]
    return holder.job


def process_batch(name: str, items: Sealed, timeout: float, driver: str) -> Results:
    # An overdue item ends the process, which must never be the driver's own.
    in_driver = driver == f"{machine_id()} {os.getpid()}"
    results = run_batch(_job(name), items.contents, None if in_driver else timeout)
    results.worker = get_worker().address
    return results


def follow_up(name: str, action: Any, results: Results, argument: Sealed) -> Results:
    return Results(action(_job(name), results, argument.contents), 0.0)


def outcome(future: Any) -> Results:
    try:
        results: Results = future.result()
    except KilledWorker as error:
        raise WorkerLost from error
    except CancelledError as error:
        if future.client.status == "running" and getattr(error, "reason", None) != "scheduler-connection-lost":
            raise WorkerLost from error
        raise ConnectionError("the connection to the scheduler was lost") from None
    return results
