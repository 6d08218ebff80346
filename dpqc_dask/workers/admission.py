"""No worker works before it has shown that it has the driver's code, and sees its inputs and outputs.

Dask gives tasks to any worker, at any time. So each task goes through a gate, and carries only bytes, which any
worker and scheduler can unpack. A new worker sends a greeting back instead of results. The driver judges that, and
sends the task again with the names of those that it has admitted.
"""

import logging
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import KilledWorker, WorkerPlugin
from distributed.protocol.pickle import dumps

from ..model.errors import DpqcError, UsageError, cause_of, redact, warn
from ..model.version import package_version
from .batches import Job, Results
from .code import DIGESTS
from .places import ABSENT, UNREADABLE, Places, marked
from .remote import Greeting
from .stranded import rescuing

_LEAVING_SECONDS = 5.0
_SHOWN_FILES = 3
_SAME_CODE = "install the same dpqc-dask for the driver and all workers, and start them anew"
_SAME_PATHS = "workers must reach the inputs and outputs by the same paths as the driver"
log = logging.getLogger(__name__)


class WorkerLost(Exception):
    pass


class TurnedBack(Exception):
    """A task that came to a worker which was not admitted, or no longer is."""


def _make_gate() -> Callable[..., Any]:
    """A nested function travels by value. It may use no global name, nor our package before it has compared that."""

    def gate(name: str, order: bytes, *earlier: Any) -> Any:
        import sys
        from importlib import import_module

        from distributed import get_worker

        worker = get_worker()
        parcel: Any = worker.plugins[name]
        try:
            digests, error = import_module("dpqc_dask.workers.code").DIGESTS, ""
        except Exception as caught:
            digests, error = None, str(caught)
        if digests != parcel.digests:
            version = getattr(sys.modules.get("dpqc_dask"), "__version__", None)
            return {"worker": worker.address, "version": version, "digests": digests, "error": error}
        return import_module("dpqc_dask.workers.remote").perform(worker, parcel, order, *earlier)

    return gate


class Admission:
    """The driver's side, for one job."""

    def __init__(self, client: Any, places: Places) -> None:
        self.client, self.places, self._id = client, places, uuid.uuid4().hex[:12]
        self._name, self._mark, self._gate = f"dpqc-{self._id}", "", _make_gate()
        self._sights = [sample.look() for sample in places.inputs]
        self._admitted: set[str] = set()
        self._untold: dict[str, str] = {}  # by address, the identities of those that may not know of their admission
        self._refused: dict[str, str] = {}  # by address, why
        self._others: list[str] = []  # than the refused
        self._warned = self._has_lost_one = False

    @contextmanager
    def offering(self, job: Job, unfinished: Callable[[], list[Any]]) -> Iterator[None]:
        """Brings the job to every worker, also to those that join later, without tying tasks to any."""
        with ExitStack() as stack:
            if self.places.output is not None:
                self._mark = stack.enter_context(marked(self.places.output))
            parcel = WorkerPlugin()  # not a class of ours, which a worker might not have
            vars(parcel).update(
                digests=DIGESTS,
                contents=dumps((job, self.places, self._mark)),
                greeting=None,
                admitted=self.places == Places(),
            )
            stack.callback(self._withdraw, unfinished)
            try:
                self.client.register_plugin(parcel, name=self._name)
            except OSError as error:
                raise DpqcError(f"the cluster failed: {cause_of(error)}") from error
            stack.enter_context(rescuing(self.client, self._id, lambda: self._has_lost_one or bool(self._refused)))
            yield

    def _withdraw(self, unfinished: Callable[[], list[Any]]) -> None:
        def withdraw(futures: list[Any]) -> None:
            with suppress(Exception):  # the cluster may be what failed
                self.client.cancel(futures)
                self.client.unregister_worker_plugin(self._name)

        if self.client.status == "running":
            # Dask waits for every worker's answer, and one that hangs would keep the driver from stopping.
            (thread := threading.Thread(target=withdraw, args=[unfinished()], daemon=True)).start()
            thread.join(_LEAVING_SECONDS)

    def submit(self, task: Callable[..., Results], arguments: tuple[Any, ...], *earlier: Any, **where: Any) -> Any:
        """Run `task(job, *earlier, *arguments)`, where `earlier` may be the future of another task."""
        if self._refused:
            where = {"workers": self._others, "allow_other_workers": True} | where
        order = dumps((list(self._untold.values()), dumps((task, arguments))))
        key = f"{task.__name__}-{self._id}{uuid.uuid4().hex[12:]}"  # dask drops 32 hex digits to name the kind of task
        return self.client.submit(self._gate, self._name, order, *earlier, key=key, **where)

    def outcome(self, future: Any) -> Results:
        try:
            answer = future.result()
        except KilledWorker as error:
            self._has_lost_one = True
            raise WorkerLost from error
        except CancelledError as error:
            if self.client.status == "running" and getattr(error, "reason", None) != "scheduler-connection-lost":
                raise WorkerLost from error
            raise ConnectionError("the connection to the scheduler was lost") from None
        if isinstance(answer, Results):
            self._untold.pop(address := str(answer.worker), None)
            odd = next((one for one in answer.oddities if one.is_another_file()), None)
            if odd is None:
                return answer
            self._refuse(address, _unseen(odd.url, odd.contents))
        elif not isinstance(answer, Greeting):
            self._refuse(answer["worker"], f"{_other_code(answer)}; {_SAME_CODE}")
        elif answer.identity not in self._admitted:
            if fault := self._refused.get(answer.worker) or self._fault(answer):
                self._refuse(answer.worker, fault)
            else:
                self._admitted.add(answer.identity)
                self._untold[answer.worker] = answer.identity
        else:
            self._untold[answer.worker] = answer.identity
        raise TurnedBack

    def note_present(self, addresses: list[str]) -> None:
        self._others = [address for address in addresses if address not in self._refused]
        self._untold = {address: self._untold[address] for address in addresses if address in self._untold}

    def _fault(self, greeting: Greeting) -> str | None:
        if greeting.refusal:
            return f"{greeting.refusal}; {_SAME_PATHS if greeting.sights or self._mark else _SAME_CODE}"
        for sample, ours, theirs in zip(self.places.inputs, self._sights, greeting.sights, strict=True):
            # The file may have changed since. One that the driver cannot read fails in its turn, if it must.
            if theirs != ours and theirs != (now := sample.look()) and not now.startswith(UNREADABLE):
                return _unseen(sample.url, theirs)
        output = self.places.output
        if output is not None and output.read(f"{self._mark}.{greeting.identity}") is None:
            return f"writes into {output} without the driver seeing it; {_SAME_PATHS}"
        return None

    def _refuse(self, address: str, fault: str) -> None:
        self._refused[address] = fault
        self.note_present(list(self.client.nthreads()))
        if not self._others:
            raise UsageError(f"no worker can be used: the one at {address} {fault}")
        log.debug("the worker at %s %s", address, fault)
        if not self._warned:
            self._warned = True
            warn(f"the worker at {address} gets no work, nor will others with the same fault: it {fault}")


def _unseen(url: str, sight: str) -> str:
    what = sight if sight.startswith((ABSENT, UNREADABLE)) else "it has another file of that name"
    return f"does not see the driver's {redact(url)} ({what}); {_SAME_PATHS}"


def _other_code(answer: dict[str, Any]) -> str:
    theirs, version = answer["digests"], answer["version"]
    if version is None:
        return f"cannot import dpqc-dask ({answer['error']})"
    if theirs is None:
        return (
            f"has another release of dpqc-dask ({version}, where the driver has {package_version()}; {answer['error']})"
        )
    names = sorted(name for name in {*theirs, *DIGESTS} if theirs.get(name) != DIGESTS.get(name))
    more = f" and {len(names) - _SHOWN_FILES} more" if len(names) > _SHOWN_FILES else ""
    return (
        f"has other code than the driver in {', '.join(names[:_SHOWN_FILES])}{more} "
        f"(dpqc-dask {version}, where the driver has {package_version()})"
    )
