"""The dispatcher's tasks, on a dask worker that is known to have the driver's code."""

import os
import pickle
import threading
from dataclasses import dataclass
from typing import Any

from ..model.errors import DpqcError, cause_of
from ..store.locks import machine_id
from .batches import Job, Results, run_batch
from .places import Places, oddities

_GREETING = threading.Lock()


@dataclass
class Greeting:
    """What a worker returns in place of results until the driver has admitted it."""

    worker: str
    identity: str  # an address may be used again
    refusal: str | None = None
    sights: tuple[str, ...] = ()  # of the inputs


def perform(worker: Any, parcel: Any, order: bytes, *earlier: Any) -> Any:
    """`parcel` is this worker's copy of the plugin that `Admission` has sent."""
    with _GREETING:
        if parcel.greeting is None:
            parcel.greeting = _greet(worker, parcel)
    welcome, task = pickle.loads(order)
    parcel.admitted |= worker.id in welcome
    if parcel.greeting.refusal or not parcel.admitted:
        return parcel.greeting
    if earlier and not isinstance(earlier[0], Results):  # they were lost, and dask asked a stranger for them
        return earlier[0]
    function, arguments = pickle.loads(task)
    results = function(parcel.job, *earlier, *arguments)
    results.worker = worker.address
    return results


def _greet(worker: Any, parcel: Any) -> Greeting:
    greeting = Greeting(worker.address, worker.id)
    try:
        parcel.job, places, mark = pickle.loads(parcel.contents)
    except Exception as error:
        greeting.refusal = f"cannot load its work: {cause_of(error)}"
        return greeting
    parcel.contents = None
    greeting.refusal = _answer_mark(places, mark, worker.id)
    greeting.sights = tuple(sample.look() for sample in places.inputs)
    return greeting


def _answer_mark(places: Places, mark: str, identity: str) -> str | None:
    if places.output is None:
        return None
    try:
        if places.output.read(mark) is None:
            return f"does not see the driver's {places.output}"
        places.output.write({f"{mark}.{identity}": identity.encode()})
    except DpqcError as error:
        return f"cannot use {places.output}: {cause_of(error)}"
    return None


def process_batch(job: Job, items: list[Any], timeout: float, driver: str) -> Results:
    # An overdue item ends the process, which must never be the driver's own.
    in_driver = driver == f"{machine_id()} {os.getpid()}"
    odd = oddities(items)
    results = run_batch(job, items, None if in_driver else timeout)
    results.oddities = odd
    return results


def follow_up(job: Job, results: Results, action: Any, argument: Any) -> Results:
    return Results(action(job, results, argument), 0.0)
