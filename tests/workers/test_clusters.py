"""Cluster files, and with DPQC_TEST_SLURM=1 a real SLURM on this machine."""

import ctypes
import getpass
import os
import platform
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import dask_jobqueue
import pytest
from support import DPQC, ROOT, assert_same_stores, dpqc, write_series

from dpqc_dask import reprocess
from dpqc_dask.model.errors import UsageError
from dpqc_dask.workers.clusters import Compute, default_workers, local_resources
from dpqc_dask.workers.queues import load_cluster_file

SLURM_CONF = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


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


def wait_until(condition, what, pause=0.3):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, what
        time.sleep(pause)


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


QUEUE = {
    "sbatch": """
count=$(($(cat count 2>/dev/null) + 1)); echo $count > count
if [ $count -le $DEATHS ]; then echo "python: command not found" > dpqc-logs/dpqc-$count.err
else setsid bash -c "$(cat "$1")" >/dev/null 2>&1 & echo $! > $count.pid; fi
echo "Submitted batch job $count"
""",
    "squeue": 'if [ -e "${@: -1}.pid" ]; then echo RUNNING; else echo "Invalid job id specified" >&2; exit 1; fi',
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


@pytest.fixture
def slurm(monkeypatch):
    if not os.environ.get("DPQC_TEST_SLURM"):
        pytest.skip("set DPQC_TEST_SLURM=1, as root, with slurmctld, slurmd, slurm-client and munge installed")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)
        host = socket.gethostname().split(".")[0]
        (folder / "slurm.conf").write_text(
            SLURM_CONF.format(folder=folder, host=host, user=getpass.getuser(), ports=[free_port(), free_port()])
        )
        (folder / "key").write_bytes(os.urandom(128))
        (folder / "key").chmod(0o600)
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command))
            stack.callback(daemon.terminate)

        files = (
            f"--{option}={folder}/{name}"
            for option, name in (
                ("key-file", "key"),
                ("socket", "munge.socket"),
                ("pid-file", "munge.pid"),
                ("seed-file", "seed"),
            )
        )
        start("munged", "--foreground", "--force", *files)
        wait_until((folder / "munge.socket").exists, "munged did not start")
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == "idle", "the node did not come up")
        yield
        wait_until(lambda: not output_of("squeue", "-h"), "jobs were left behind")


def test_on_real_slurm(slurm, tmp_path):
    series = write_series(write_series(tmp_path / "radar", 30), 30, "SIMB")
    reprocess(series, tmp_path / "local.zarr", workers=0)
    small = (ROOT / "cluster/slurm.toml").read_text().replace("cores = 8", "cores = 1").replace("12GB", "2GB")
    small += '\ninterface = "lo"\n[scheduler]\ninterface = "lo"\n'
    (tmp_path / "slurm.toml").write_text(small)
    dpqc("run", series, "-o", "queue.zarr", "--cluster", "slurm.toml", cwd=tmp_path)
    assert_same_stores(tmp_path / "queue.zarr", tmp_path / "local.zarr")
    assert len(list((tmp_path / "dpqc-logs").glob("*.err"))) >= 2  # it scaled up from one job

    (tmp_path / "slurm.toml").write_text(small.replace('# queue = "normal"', 'queue = "absent"'))
    assert (
        "partition" in dpqc("run", series, "-o", "never.zarr", "--cluster", "slurm.toml", cwd=tmp_path, status=2).stderr
    )

    # A job of several workers ends, as at its time limit, and must be replaced.
    (tmp_path / "slurm.toml").write_text(
        small.replace("cores = 1", "cores = 2").replace("maximum_jobs = 20", "maximum_jobs = 1")
    )
    with subprocess.Popen([*DPQC, "run", series, "-o", "cut.zarr", "--cluster", "slurm.toml"], cwd=tmp_path) as run:
        try:
            wait_until(lambda: any(tmp_path.glob("cut.zarr/*/*/CZ/c.*")), "no volume was written", 0.01)
            subprocess.run(["scancel", "--signal=KILL", "--full", "--name=dpqc"], check=True)
            assert run.wait(90) == 0
        finally:
            run.kill()
    assert_same_stores(tmp_path / "cut.zarr", tmp_path / "local.zarr")

    environment = os.environ | {"SITES": "SIMA SIMB", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    array = [
        "sbatch",
        "--wait",
        "--array=0-1",
        "--cpus-per-task=1",
        ROOT / "cluster/run.sbatch",
        series,
        "-o",
        "array.zarr",
    ]
    subprocess.run(array, cwd=tmp_path, env=environment, check=True, timeout=300)
    assert_same_stores(tmp_path / "array.zarr", tmp_path / "local.zarr")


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
