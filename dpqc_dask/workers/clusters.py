"""Where the work runs: this process, a local cluster, a scheduler, or jobs in a queue."""

import logging
import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

from ..files.storage import PathLike
from ..model.errors import UsageError, cause_of, redact
from .fork_server import WORKER_ENVIRONMENT
from .queues import load_cluster_file, queue_cluster

_MEMORY_PER_WORKER = 1 << 30
_FEWEST_FOR_DASHBOARD = 20
SCHEDULER_SECONDS = 600.0  # on Kubernetes, its pod may need a new node and its image first
_ATTEMPT_SECONDS = 20.0
# With few workers, dask's own upkeep would be most of the driver's work.
LIGHT_UPKEEP = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "2s",
    "distributed.worker.memory.monitor-interval": "500ms",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.low-level-log-length": 100,
}
_DASK_CONFIG = LIGHT_UPKEEP | {
    # The dispatcher tries again by itself, and knows how to find the file that is to blame.
    "distributed.scheduler.allowed-failures": 0,
    # A stolen write task would have to decode its volumes again.
    "distributed.scheduler.work-stealing": False,
}
_CONFIGURING = threading.Lock()  # dask's configuration is global, so overlapping changes would undo each other
log = logging.getLogger(__name__)


@dataclass
class Workers:
    client: Any = None  # None for this process
    waiting: int = 0  # items not yet done, which a queue cluster scales by
    failure: str | None = None  # why no worker will come
    local: bool = False  # started by us on this machine, so that they see the files that we see


@dataclass
class Compute:
    """A user's choice of where to run. At most one of the first four may be set."""

    client: Any = None
    workers: int | None = None
    scheduler: str | None = None
    cluster: PathLike | None = None
    timeout: float = 300.0  # for one volume

    def __post_init__(self) -> None:
        if sum(choice is not None for choice in (self.client, self.workers, self.scheduler, self.cluster)) > 1:
            raise UsageError("give only one of workers, scheduler, cluster and client")
        if (self.workers or 0) < 0 or not self.timeout > 0:
            raise UsageError("workers cannot be negative, and timeout must be above 0")
        self._file = None if self.cluster is None else load_cluster_file(self.cluster)

    @contextmanager
    def start(self, items: int) -> Iterator[Workers]:
        if self.client is not None or self.workers == 0 or not items:
            yield Workers(self.client)
            return
        import dask
        import distributed

        workers = Workers(waiting=items)
        with ExitStack() as stack:
            if self.scheduler:
                workers.client = stack.enter_context(_connect(self.scheduler))
            elif self.workers is None and self._file is None and (current := _current_client()):
                workers.client = current
            else:
                starting = (
                    queue_cluster(self._file, str(self.cluster), workers)
                    if self._file
                    else _local_cluster(self.workers, items)
                )
                with _CONFIGURING, dask.config.set(_DASK_CONFIG):  # a cluster reads it as it starts
                    cluster = stack.enter_context(starting)
                workers.local = self._file is None
                workers.client = stack.enter_context(distributed.Client(cluster, set_as_default=False))
                if items >= _FEWEST_FOR_DASHBOARD:
                    log.info("dashboard: %s", cluster.dashboard_link)
            yield workers


def _connect(address: str) -> Any:
    """Connect in short attempts. A client would use a long timeout also for a scheduler that it has lost."""
    import distributed

    try:
        patience = float(os.environ.get("DPQC_SCHEDULER_SECONDS", SCHEDULER_SECONDS))
    except ValueError:
        patience = math.nan
    if not patience > 0:
        raise UsageError("DPQC_SCHEDULER_SECONDS must be a number above 0")
    deadline, told = time.monotonic() + patience, False
    while True:
        try:
            return distributed.Client(address, timeout=min(_ATTEMPT_SECONDS, patience), set_as_default=False)
        except (OSError, ValueError) as error:
            if isinstance(error, ValueError) or time.monotonic() >= deadline:
                raise UsageError(f"no scheduler answers at {redact(address)}: {cause_of(error)}") from None
        if not told:
            log.warning("waiting up to %g s for a scheduler at %s (DPQC_SCHEDULER_SECONDS)", patience, redact(address))
            told = True
        time.sleep(1)


def _current_client() -> Any:
    import distributed

    try:
        return distributed.default_client()
    except ValueError:
        return None


def local_resources() -> tuple[int, int]:
    """Cores and bytes of memory, within the limits of affinity, cgroups and a SLURM job."""
    from dask.system import cpu_count
    from distributed.system import memory_limit

    def slurm(name: str) -> float:
        value = os.environ.get(f"SLURM_{name}", "")
        return (int(value) or math.inf) if value.isdigit() else math.inf

    cores = min(cpu_count(), slurm("CPUS_PER_TASK"), slurm("CPUS_ON_NODE"))
    megabytes = min(slurm("MEM_PER_NODE"), slurm("MEM_PER_CPU") * cores)
    return int(cores), int(min(memory_limit(), megabytes * 2**20))


def default_workers() -> int:
    cores, memory = local_resources()
    return max(1, min(cores, memory // _MEMORY_PER_WORKER))


@contextmanager
def _local_cluster(count: int | None, items: int) -> Iterator[Any]:
    import dask

    from .nanny import PatientCluster, TidyNanny

    count = count or min(default_workers(), items)
    environment = "distributed.nanny.pre-spawn-environ"
    with dask.config.set({environment: dask.config.get(environment) | WORKER_ENVIRONMENT}):
        cluster = PatientCluster(
            n_workers=count,
            worker_class=TidyNanny,
            threads_per_worker=1,
            memory_limit=local_resources()[1] // count,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            # Loading the dashboard takes as long as a handful of volumes.
            scheduler_kwargs={"dashboard": items >= _FEWEST_FOR_DASHBOARD},
            silence_logs=logging.CRITICAL,
            preload=[f"{__package__}.preload", *dask.config.get("distributed.worker.preload")],
        )
    with cluster:
        yield cluster
