"""Workers with other code, or another disk, get no work."""

import os
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster
from slurm_daemons import wait_until
from support import DPQC, ROOT, assert_same_stores, dpqc, objects_of, write_series

from dpqc_dask import (
    DpqcWarning,
    export_uf,
    ingest,
    open_campaign,
    open_store,
    plot_store,
    repair_store,
    reprocess,
    survey,
    verify_store,
    whatif,
    write_store,
)
from dpqc_dask.catalog.inputs import Request, gather
from dpqc_dask.errors import UsageError
from dpqc_dask.files.storage import Folder
from dpqc_dask.upkeep.verification import _Checking
from dpqc_dask.workers.admission import Admission
from dpqc_dask.workers.clusters import LIGHT_UPKEEP
from dpqc_dask.workers.code import DIGESTS
from dpqc_dask.workers.places import Places, marked, oddities
from dpqc_dask.workers.remote import Greeting

HERE = Path("/proc/self/cwd")  # one path, and another folder for each process
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not HERE.exists(), reason="it needs Linux's /proc")]


@pytest.fixture
def disks(client, series, filled_store, tmp_path, monkeypatch):
    """The driver's, with `radar` and `out.zarr`, and the workers', which is empty."""
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for folder in (ours, theirs):
        folder.mkdir()
    for path in (series, filled_store):
        path.rename(ours / path.name)
    monkeypatch.chdir(ours)
    client.run(os.chdir, theirs)
    yield ours, theirs
    client.run(os.chdir, ROOT)


CALLS = {
    "run from": lambda shared, **on: reprocess(HERE / "radar", shared / "new.zarr", **on),
    "run into": lambda shared, **on: reprocess(shared / "ours/radar", HERE / "out.zarr", force=True, **on),
    "ingest": lambda shared, **on: ingest(HERE / "radar", shared / "new.zarr", **on),
    "write_store from files": lambda shared, **on: write_store(
        open_campaign(HERE / "radar"), shared / "new.zarr", **on
    ),
    "write_store from a store": lambda shared, **on: write_store(
        open_store(HERE / "out.zarr"), shared / "new.zarr", **on
    ),
    "write_store into": lambda shared, **on: write_store(open_store(shared / "ours/out.zarr"), HERE / "new.zarr", **on),
    "export from": lambda shared, **on: export_uf(HERE / "out.zarr", shared / "uf", **on),
    "export into": lambda shared, **on: export_uf(shared / "ours/out.zarr", HERE / "new/uf", **on),
    "plot": lambda shared, **on: plot_store(shared / "ours/out.zarr", HERE / "plots", **on),
    "repair": lambda shared, **on: repair_store(HERE / "out.zarr", **on),
    "whatif": lambda shared, **on: whatif(HERE / "radar", "rh.min=0.7:0.9:0.1", **on),
    "survey": lambda shared, **on: survey(HERE / "radar", shared / "survey.parquet", **on),
}


@pytest.mark.parametrize("call", CALLS)
def test_workers_with_another_disk_do_nothing(call, disks, client, tmp_path):
    ours, theirs = disks
    before = objects_of(ours / "out.zarr")
    with pytest.raises(UsageError, match=r"no worker can be used.*does not see the driver's /proc/self/cwd/"):
        CALLS[call](tmp_path, client=client)
    assert not list(theirs.iterdir())
    assert objects_of(ours / "out.zarr") == before
    assert {path.name for path in ours.iterdir()} <= {"radar", "out.zarr", "new.zarr"}
    assert not list(tmp_path.rglob("*dpqc-mark*"))


def test_the_run_goes_on_with_the_workers_that_see(disks, client):
    client.run(os.chdir, disks[0], workers=[min(client.nthreads())])
    with pytest.warns(DpqcWarning, match="gets no work"):
        assert len(export_uf(HERE / "out.zarr", HERE / "uf", client=client).written) == 6
    assert len(list(disks[0].rglob("*.uf.gz"))) == 6
    assert not list(disks[1].iterdir())


def test_copies_of_the_inputs_will_do_unless_any_differs(disks, client, tmp_path):
    ours, theirs = disks
    write_series(ours / "radar", 12, rays=24, gates=30)
    shutil.copytree(ours / "radar", theirs / "radar", copy_function=shutil.copyfile)
    assert reprocess(HERE / "radar", tmp_path / "a.zarr", client=client).processed == 12
    unsampled = sorted((theirs / "radar").iterdir())[2]
    unsampled.write_bytes((data := unsampled.read_bytes())[:-20] + b"\1\1" + data[-18:])
    with pytest.raises(UsageError, match=f"{unsampled.name} .it has another file of that name"):
        reprocess(HERE / "radar", tmp_path / "b.zarr", client=client)


def test_a_file_that_changes_for_all_is_no_fault_of_a_worker(series):
    items = gather(series, Request()).items
    assert oddities(items) == []  # or every file would be read three times
    Path(items[0].source.url).write_bytes(b"more is coming")
    (odd,) = oddities(items)
    Path(items[0].source.url).write_bytes(b"and here it is")
    assert not odd.is_another_file()


def test_a_whole_copy_does_not_pass_for_a_damaged_store(disks, client):
    shutil.copytree(disks[0] / "out.zarr", disks[1] / "out.zarr")
    sorted(disks[0].glob("out.zarr/*/*/RH/c.*"))[2].unlink()
    with pytest.raises(UsageError, match="another file of that name"):
        verify_store(HERE / "out.zarr", client=client)


def test_repair_marks_only_what_the_driver_finds_damaged(disks, client, monkeypatch):
    monkeypatch.setattr(_Checking, "places", lambda *_: Places())  # as if the disk went after their admission
    sorted(disks[0].glob("out.zarr/*/*/RH/c.*"))[2].unlink()
    with pytest.warns(DpqcWarning, match="5 volumes that the driver finds whole"):
        assert len(repair_store(HERE / "out.zarr", client=client).problems) == 1
    assert verify_store(HERE / "out.zarr", workers=0).volumes == 5


def test_a_store_that_is_read_is_not_written_to(filled_store, client, tmp_path):
    def times():
        return {path: path.stat().st_ctime_ns for path in (filled_store, *filled_store.rglob("*"))}

    before = times()
    assert verify_store(filled_store, client=client).whole
    assert len(export_uf(filled_store, tmp_path / "uf", client=client).written) == 6
    assert times() == before
    assert [path.name for path in (tmp_path / "uf").iterdir()] == ["SIMA"]


def test_a_worker_whose_writes_do_not_come_back(client, tmp_path):
    """As on an overlay, it reads the mark, and its answer stays with it."""
    admission = Admission(client, Places(output=Folder(tmp_path)))
    with admission.offering(None, list):
        assert "without the driver seeing it" in admission._fault(Greeting("tcp://127.0.0.1:1", "one"))


def test_only_the_marks_of_dead_drivers_are_cleared_away(tmp_path):
    killed = f"with marked(Folder({str(tmp_path)!r})): os.kill(os.getpid(), 9)"
    subprocess.run([sys.executable, "-c", f"from dpqc_dask.workers.places import *\n{killed}"])
    assert len(os.listdir(tmp_path)) == 1
    with marked(Folder(tmp_path)) as living:
        with marked(Folder(tmp_path)):
            pass
        assert os.listdir(tmp_path) == [living]


def test_the_digests_cover_all_that_is_shipped():
    files = (
        path
        for path in (ROOT / "dpqc_dask").rglob("[!.]*")
        if path.is_file() and path.suffix not in (".pyc", ".nbi", ".nbc")
    )
    assert {str(path.relative_to(ROOT / "dpqc_dask")) for path in files} - DIGESTS.keys() <= {"py.typed", "_version.py"}


@pytest.fixture
def scheduler():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_kwargs": {"dashboard": False}}
    with dask.config.set(LIGHT_UPKEEP):
        cluster = LocalCluster(n_workers=0, **options)
    with cluster, Client(cluster, set_as_default=False) as own:
        yield own


@contextmanager
def worker_with(code, scheduler):
    """One that imports the package from that folder."""
    command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler.address, "--host", "127.0.0.1"]
    before = len(scheduler.nthreads())
    with subprocess.Popen(
        [*command, "--nthreads", "1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        cwd=code,
        env=os.environ | {"PYTHONPATH": str(code)},
    ) as worker:
        try:
            wait_until(lambda: len(scheduler.nthreads()) > before, "the worker does not join")
            yield worker
        finally:
            worker.kill()


def old_release(folder):
    (folder / "dpqc_dask").mkdir(parents=True)
    (folder / "dpqc_dask/__init__.py").write_text('__version__ = "0.0.7"')
    return folder


def other_weights(folder):
    shutil.copytree(ROOT / "dpqc_dask", folder / "dpqc_dask", ignore=shutil.ignore_patterns("__pycache__"))
    (path := folder / "dpqc_dask/steps/auto/weights_1.json").write_text(path.read_text().replace("1", "2", 1))
    return folder


@pytest.mark.parametrize(
    ("code", "words"),
    [(old_release, "another release of dpqc-dask (0.0.7"), (other_weights, "in steps/auto/weights_1.json (")],
)
def test_a_worker_with_other_code(code, words, scheduler, series, store, tmp_path):
    with worker_with(code(tmp_path / "code"), scheduler):
        assert words in dpqc("run", series, "-o", store, "--scheduler", scheduler.scheduler.address, status=2).stderr
        assert len(scheduler.nthreads()) == 1  # it is the user's, and lives on


def test_a_late_joiner_with_other_code_is_left_out(scheduler, filled_store, tmp_path):
    series = write_series(tmp_path / "more", 12, rays=24, gates=30)
    reprocess(series, tmp_path / "local.zarr", workers=0)
    with ExitStack() as workers:

        def join_once_at_work(done, total):
            if done == 1:
                workers.enter_context(worker_with(old_release(tmp_path / "code"), scheduler))

        workers.enter_context(worker_with(ROOT, scheduler))
        with pytest.warns(DpqcWarning, match="gets no work.*another release"):
            reprocess(series, tmp_path / "a.zarr", client=scheduler, progress=join_once_at_work)
    assert_same_stores(tmp_path / "a.zarr", tmp_path / "local.zarr")


def test_work_that_was_kept_from_a_stranger_goes_on_when_all_workers_are_replaced(scheduler, store, tmp_path):
    """Dask does not give a new worker the tasks that prefer workers who are gone."""
    series = write_series(tmp_path / "more", 40, rays=24, gates=30)
    with ExitStack() as first, ExitStack() as second, ThreadPoolExecutor() as threads:

        def replace_the_workers(done, total):
            if done == 20:
                first.close()
                wait_until(lambda: not scheduler.nthreads(), "the workers stay")
                second.enter_context(worker_with(ROOT, scheduler))

        for code in (ROOT, old_release(tmp_path / "code")):
            first.enter_context(worker_with(code, scheduler))
        run = threads.submit(reprocess, series, store, client=scheduler, progress=replace_the_workers)
        try:
            assert run.result(120).processed == 40
        finally:
            scheduler.close()  # which ends a run that hangs


def test_a_late_joiner_that_hangs_does_not_keep_the_driver_from_stopping(scheduler, series, store, tmp_path):
    def tasks():
        return scheduler.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    with subprocess.Popen([*DPQC, "run", series, "-o", store, "--scheduler", scheduler.scheduler.address]) as run:
        try:
            wait_until(tasks, "the run does not begin")
            run.send_signal(signal.SIGSTOP)  # so that it cannot refuse the worker first
            with worker_with(old_release(tmp_path / "code"), scheduler) as worker:
                worker.send_signal(signal.SIGSTOP)
                run.terminate()
                run.send_signal(signal.SIGCONT)
                assert run.wait(120) == 143
        finally:
            run.kill()
