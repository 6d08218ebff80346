"""The CPU time of the driver, with its scheduler, for each tiny volume on many worker processes.

python benchmarks/many_workers.py [WORKERS [VOLUMES]]

By default 64 workers and 40,000 volumes. Leave the machine idle meanwhile.
"""

import sys
import tempfile
import time
import warnings
from pathlib import Path

import psutil
from common import show

from dpqc_dask.workers.allocator import keep_freed_memory
from dpqc_dask.workers.fork_server import prestart_workers

IDLE_SECONDS = 15


def measure(work, count, volumes):
    from series import tiny_volumes

    from dpqc_dask import reprocess
    from dpqc_dask.workers.clusters import Compute

    files = sorted(tiny_volumes(work / "tiny", volumes).iterdir())
    with Compute(workers=count).start(1) as workers:
        reprocess(files[: 8 * count], work / "warm.zarr", client=workers.client)

        def costs(action):
            cpu, wall = time.process_time(), time.perf_counter()
            action()
            return time.process_time() - cpu, time.perf_counter() - wall

        idle, _ = costs(lambda: time.sleep(IDLE_SECONDS))
        summaries = []
        cpu, wall = costs(lambda: summaries.append(reprocess(work / "tiny", work / "run.zarr", client=workers.client)))
        if summaries[0].processed != volumes:
            raise SystemExit(f"only {summaries[0].processed} of {volumes} volumes were processed")
        family = [psutil.Process(), *psutil.Process().children(recursive=True)]
        memory = sum(process.memory_full_info().pss for process in family)
    upkeep = idle / IDLE_SECONDS
    show(f"driver and scheduler CPU per tiny volume on {count} workers, ms", 1000 * cpu / volumes, f"in {wall:.0f} s")
    # Workers that share few cores take longer, and dask's upkeep goes by the clock.
    show("the same without the upkeep of an idle cluster, ms", 1000 * (cpu - upkeep * wall) / volumes)
    show("that upkeep, % of a core", 100 * upkeep)
    show("memory of all processes, MB", memory / 2**20)


if __name__ == "__main__":
    keep_freed_memory()  # these two as in the dpqc command
    prestart_workers()
    warnings.simplefilter("ignore")
    given = [int(word) for word in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        measure(Path(folder), *given, *(64, 40_000)[len(given) :])
