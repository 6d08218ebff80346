"""Runs on a real SLURM."""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from slurm_daemons import output_of, wait_until
from support import DPQC, ROOT, assert_same_stores, dpqc, write_series

from dpqc_dask import reprocess
from dpqc_dask.workers import scaling
from dpqc_dask.workers.clusters import Compute

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]


@pytest.fixture(scope="module")
def campaign(slurm_session, tmp_path_factory):
    """Enough volumes to want three workers, and their store as this process makes it."""
    folder = tmp_path_factory.mktemp("campaign")
    for site in ("SIMA", "SIMB"):
        write_series(folder / "radar", 22, site, rays=24, gates=30)
    reprocess(folder / "radar", folder / "local.zarr", workers=0)
    yield folder / "radar", folder / "local.zarr"
    shutil.rmtree(folder)


def cluster_file(folder, job="", cores=1, jobs=20):
    text = (ROOT / "cluster/slurm.toml").read_text().replace("cores = 8", f"cores = {cores}").replace("12GB", "2GB")
    text = text.replace("maximum_jobs = 20", f"maximum_jobs = {jobs}")
    (folder / "slurm.toml").write_text(f'{text}\n{job}\ninterface = "lo"\n[scheduler]\ninterface = "lo"\n')
    return "--cluster", "slurm.toml"


@contextmanager
def running(folder, *arguments):
    """The process, and a function that gives what it has said."""
    with open(folder / "said", "w") as said:
        run = subprocess.Popen([*DPQC, "run", *arguments], cwd=folder, stderr=said)
    try:
        yield run, (folder / "said").read_text
    except (AssertionError, subprocess.TimeoutExpired) as error:
        logs = [f"{path.name}:\n{path.read_text()[-1500:]}" for path in (folder / "said", *folder.glob("dpqc-logs/*"))]
        error.add_note("\n".join([output_of("squeue", "--states=all"), *logs]))
        raise
    finally:
        run.terminate()
        run.wait(60)


def jobs_in(state):
    return set(output_of("squeue", "-h", "-o", "%i", "--name=dpqc", f"--states={state}").split())


def test_on_a_busy_queue_jobs_keep_their_places_and_a_killed_one_is_replaced(campaign, tmp_path):
    """Three workers are wanted, which is no multiple of the two in a job."""
    earlier = jobs_in("all")
    blocker = output_of("sbatch", "--parsable", "--cpus-per-task=2", "--output=/dev/null", "--wrap=sleep 600")
    with running(tmp_path, campaign[0], "-o", "a.zarr", *cluster_file(tmp_path, cores=2)) as (run, said):
        wait_until(lambda: "waits in the queue: Resources" in said() and len(jobs_in("PENDING")) == 2, "no reason")
        first = min(pending := jobs_in("PENDING"), key=int)
        output_of("scontrol", "update", f"job={first}", "StartTime=now+6")
        wait_until(lambda: "waits in the queue: BeginTime" in said(), "the new reason is not shown")
        wait_until(lambda: output_of("squeue", "-h", "-o", "%r", "-j", first) != "BeginTime", "it is not eligible")
        assert jobs_in("all") - earlier == pending == jobs_in("PENDING")

        output_of("scancel", *pending - {first})
        output_of("scancel", blocker)
        wait_until(lambda: any(tmp_path.glob("a.zarr/*/*/CZ/c.*")), "no volume was written", 0.01)
        subprocess.run(["scancel", "--signal=KILL", "--full", first], check=True)
        assert run.wait(150) == 0, said()
    assert_same_stores(tmp_path / "a.zarr", campaign[1])


@pytest.mark.parametrize(
    ("job", "status", "words"),
    [
        ('queue = "absent"', 2, "nvalid partition"),
        ('queue = "short"', 1, "can never start; the queue says: PartitionTimeLimit"),
        ('queue = "private"\naccount = "ours"', 1, "can never start; the queue says: Job's account"),
    ],
)
def test_a_job_that_can_never_start_stops_the_run(job, status, words, campaign, tmp_path):
    where, filtered = cluster_file(tmp_path, job), os.environ | {"SQUEUE_PARTITION": "main"}
    assert words in dpqc("run", campaign[0], "-o", "a.zarr", *where, cwd=tmp_path, env=filtered, status=status).stderr


def test_a_stopped_run_cancels_its_pending_jobs(campaign, tmp_path):
    where = cluster_file(tmp_path, 'job_extra_directives = ["--begin=now+600"]')
    with running(tmp_path, campaign[0], "-o", "a.zarr", *where) as (run, _):
        wait_until(lambda: len(jobs_in("PENDING")) == 3, "it did not scale up")
        run.send_signal(signal.SIGTERM)
        assert run.wait(60) == 143
    assert not jobs_in("PENDING")
    assert not list(tmp_path.glob("a.zarr/.dpqc-mark*"))


def test_scaling_down_spares_the_job_that_works(tmp_path, monkeypatch):
    def work_until_there(path):
        while not path.exists():
            __import__("time").sleep(0.1)
        return os.environ["SLURM_JOB_ID"]

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(scaling, "_SURPLUS_SECONDS", 1.0)
    with Compute(cluster=cluster_file(tmp_path)[1]).start(60) as workers:
        workers.client.wait_for_workers(2, timeout=120)
        jobs = workers.client.run(os.getenv, "SLURM_JOB_ID")
        oldest = min(jobs, key=lambda address: int(jobs[address]))
        work = workers.client.submit(work_until_there, tmp_path / "done", workers=[oldest])
        wait_until(lambda: workers.client.processing()[oldest], "the work did not begin")
        workers.waiting = 1
        wait_until(lambda: jobs_in("PENDING,RUNNING") == {jobs[oldest]}, "the other jobs stay")
        (tmp_path / "done").touch()
        assert work.result(60) == jobs[oldest]


def test_a_job_array_with_a_site_for_each_task(campaign, tmp_path):
    environment = os.environ | {"SITES": "SIMA SIMB", "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    array = ["sbatch", "--parsable", "--array=0-1", "--cpus-per-task=1", ROOT / "cluster/run.sbatch"]
    subprocess.run([*array, campaign[0], "-o", "a.zarr"], cwd=tmp_path, env=environment, check=True)
    wait_until(lambda: not jobs_in("PENDING,RUNNING"), "the array does not end")
    assert_same_stores(tmp_path / "a.zarr", campaign[1])
