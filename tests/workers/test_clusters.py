"""Cluster files, local clusters and schedulers."""

import ctypes
import os
import platform
import signal
import socket
import time
from contextlib import ExitStack
from types import SimpleNamespace

import dask
import dask_jobqueue
import pytest
from distributed import LocalCluster
from slurm_daemons import free_ports, wait_until
from support import ROOT, dpqc

from dpqc_dask import reprocess
from dpqc_dask.model.errors import UsageError
from dpqc_dask.workers import clusters
from dpqc_dask.workers.clusters import Compute, default_workers, local_resources
from dpqc_dask.workers.queues import load_cluster_file


@pytest.mark.parametrize(
    ("name", "job", "directive"),
    [
        ("slurm", dask_jobqueue.slurm.SLURMJob, "#SBATCH -t 04:00:00"),
        ("pbs", dask_jobqueue.pbs.PBSJob, "#PBS -l walltime=04:00:00"),
    ],
)
def test_shipped_files_make_a_job_script(name, job, directive, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = load_cluster_file(ROOT / "cluster" / f"{name}.toml").options()
    del options["scheduler_options"]
    script = job("tcp://127.0.0.1:1", **options).job_script()
    for words in (directive, "--nthreads 1", "--nworkers 8", "export RAYON_NUM_THREADS=1"):
        assert words in script
    assert "export MALLOC_ARENA_MAX=1" in script
    assert "export MALLOC_TOP_PAD_=" in script


@pytest.mark.parametrize(
    ("change", "message"), [('queue = "a\\nrm -r x"', "line break"), ("[jobs]", "did you mean 'job'")]
)
def test_bad_cluster_files(change, message, tmp_path):
    (tmp_path / "c.toml").write_text((ROOT / "cluster/slurm.toml").read_text() + change)
    with pytest.raises(UsageError, match=message):
        load_cluster_file(tmp_path / "c.toml")


def test_the_local_cluster_fits_its_job(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1500")
    assert default_workers() == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert local_resources() == (1, 1500 << 20)


@pytest.mark.slow
def test_a_local_worker_is_started_again_however_long_it_was_away(series, store):
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "0s"}), Compute(workers=1).start(1) as workers:
        ((first, pid),) = workers.client.run(os.getpid).items()
        os.kill(pid, signal.SIGKILL)
        wait_until(lambda: workers.client.nthreads().keys() - {first}, "the worker does not come back")
        assert reprocess(series, store, client=workers.client).processed == 6


QUEUE = {
    "sbatch": """
count=$(($(cat count 2>/dev/null) + 1)); echo $count > count
if [ $count -le $DEATHS ]; then echo "python: command not found" > dpqc-logs/dpqc-$count.err
else setsid bash -c "$(cat "$1")" >/dev/null 2>&1 & echo $! > $count.pid; fi
echo "Submitted batch job $count"
""",
    "squeue": 'for job in $(tr , " " <<< "${@: -1}"); do [ ! -e $job.pid ] || echo "$job|RUNNING|main|None"; done',
    "scancel": 'kill -- -$(cat "$1.pid") || true',
}


@pytest.mark.parametrize("deaths", [1, 99])
def test_a_job_that_dies_before_its_worker_connects(deaths, series, tmp_path):
    """The queue is three scripts that run a job on this machine."""
    for name, script in QUEUE.items():
        (tmp_path / name).write_text(f"#!/bin/bash\n{script}")
        (tmp_path / name).chmod(0o755)
    small = (ROOT / "cluster/slurm.toml").read_text().replace("cores = 8", "cores = 1").replace("12GB", "2GB")
    (tmp_path / "slurm.toml").write_text(small + '\ninterface = "lo"\n[scheduler]\ninterface = "lo"\n')
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "DEATHS": str(deaths)}
    done = dpqc(
        "run", series, "-o", "a.zarr", "--cluster", "slurm.toml", cwd=tmp_path, env=environment, status=deaths > 1
    )
    assert "processed 6 volumes" in done.stdout if deaths == 1 else "python: command not found" in done.stderr


def test_a_scheduler_that_starts_late_is_waited_for(monkeypatch):
    (port,) = free_ports(1)
    with ExitStack() as stack:

        def start_scheduler(seconds):
            monkeypatch.setattr(clusters, "_ATTEMPT_SECONDS", 60)
            stack.enter_context(
                LocalCluster(n_workers=0, host="127.0.0.1", scheduler_port=port, dashboard_address="127.0.0.1:0")
            )

        monkeypatch.setattr(clusters, "_ATTEMPT_SECONDS", 0.2)
        monkeypatch.setattr(clusters, "time", SimpleNamespace(monotonic=time.monotonic, sleep=start_scheduler))
        with Compute(scheduler=f"tcp://127.0.0.1:{port}").start(1) as workers:
            assert workers.client.status == "running"


@pytest.mark.parametrize(("seconds", "message"), [("0.3", "no scheduler answers"), ("long", "must be a number")])
def test_the_wait_for_a_scheduler_ends(seconds, message, monkeypatch):
    monkeypatch.setenv("DPQC_SCHEDULER_SECONDS", seconds)
    with socket.socket() as unanswered:
        unanswered.bind(("127.0.0.1", 0))
        with (
            pytest.raises(UsageError, match=message),
            Compute(scheduler=f"127.0.0.1:{unanswered.getsockname()[1]}").start(1),
        ):
            pass


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc gives each thread a heap")
def test_a_workers_threads_share_one_heap(series, store, tmp_path, monkeypatch):
    """Or its memory grows through a long run."""

    def heaps(path):
        libc = ctypes.CDLL(None)
        libc.fopen.restype = ctypes.c_void_p
        libc.malloc_info(0, file := ctypes.c_void_p(libc.fopen(bytes(path), b"w")))
        libc.fclose(file)
        return path.read_text().count("<heap nr=")

    monkeypatch.delenv("MALLOC_ARENA_MAX", raising=False)
    with Compute(workers=1).start(1) as workers:
        assert reprocess(series, store, client=workers.client).processed == 6
        assert list(workers.client.run(heaps, tmp_path / "heaps.xml").values()) == [1]
