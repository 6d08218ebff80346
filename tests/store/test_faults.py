"""Real processes, disturbed. After each fault a rerun must give the store of an undisturbed run."""

import inspect
import json
import os
import resource
import signal
import subprocess
import sys
import threading
import time
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path

import psutil
import pytest
import xarray as xr
from support import (
    DPQC,
    START,
    assert_plain_xarray_agrees,
    assert_same_stores,
    dpqc,
    objects_of,
    stacks_of,
    write_series,
)

from dpqc_dask import open_store, reprocess, stats, store_status
from dpqc_dask.model.errors import StorageError, StoreError
from dpqc_dask.store import locks
from dpqc_dask.store.fence import Fence

HERE = Path(__file__).parents[1]
COUNT = 320


def assert_only_whole_volumes(store, *wholes):
    """Each volume that the store shows equals its version in one of the undisturbed stores."""
    for path, stack in stacks_of(open_store(store)).items():
        versions = [open_store(whole)[path].to_dataset() for whole in wholes if path in open_store(whole).groups]
        for place in range(stack.sizes["time"]):
            volume = stack.isel(time=place).compute()
            same = (v.sel(time=volume["time"]) for v in versions if volume["time"].values in v["time"].values)
            version = next(one for one in same if one["settings_id"] == volume["settings_id"])
            for name in volume.data_vars.keys() & version.data_vars.keys():
                assert volume[name].equals(version[name].compute()), name


def files_of(store):
    """Without drafts outside the sites, which stay because they could be another run's."""
    files = {path.relative_to(store) for path in store.rglob("*") if path.is_file()}
    return {path for path in files if not (path.suffix == ".tmp" and path.parts[0].startswith("."))}


@pytest.mark.parametrize("replacing", [False, True])
def test_sigkill_before_any_write(tmp_path, replacing):
    shape = {"rays": 24, "gates": 30}
    source, before, kept = write_series(tmp_path / "radar", 2, **shape), tmp_path / "before.zarr", tmp_path / "stores"
    if replacing:
        reprocess(source, before, overrides=["profile=enhanced"], workers=0)
        write_series(source, 1, start=START - timedelta(days=1), **shape)
    listed = subprocess.check_output(
        [sys.executable, HERE / "killed_runs.py", source, before, kept, "rh.min=0.9"], text=True
    )
    moments = dict(line.split() for line in listed.splitlines())
    assert {"zarr.json", "SIMA/zarr.json", "SIMA/ppi_500m/finished/c.0"} <= set(moments.values())
    for name in moments:
        store = kept / name
        if (store / "zarr.json").exists():
            assert_only_whole_volumes(store, kept / "undisturbed", *[before] * replacing)
        reprocess(source, store, overrides=["rh.min=0.9"], workers=0)
        assert_same_stores(store, kept / "undisturbed")
        assert files_of(store) == files_of(kept / "undisturbed"), moments[name]
        assert (store / "zarr.json").read_bytes() == (kept / "undisturbed/zarr.json").read_bytes()


@pytest.fixture(scope="module")
def long_series(tmp_path_factory):
    """Enough volumes to act while a run is under way, and their undisturbed store."""
    folder = tmp_path_factory.mktemp("long")
    write_series(folder / "radar", COUNT, elevations=(0.5, 1.5, 2.5), rays=72, gates=20)
    reprocess(folder / "radar", folder / "calm.zarr", workers=0)
    return folder / "radar", folder / "calm.zarr"


def finished(store):
    return store_status(store)["volumes"] if (store / "zarr.json").exists() else 0


def preloading(name):
    return os.environ | {"DASK_DISTRIBUTED__WORKER__PRELOAD": json.dumps([str(HERE / name)])}


@contextmanager
def under_way(source, store):
    """A run that has finished some volumes, and is frozen there; and a file that holds its last volume back.

    Without that, a fast machine could finish the whole run between two commits.
    """
    command = [*DPQC, "run", source, "-o", store, "--workers", "2"]
    (hold := store.with_name(f"{max(source.iterdir()).name}.hold")).touch()
    environment = preloading("held_back.py") | {"HELD_BACK": str(hold)}
    with psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True, env=environment
    ) as run:
        try:
            deadline = time.monotonic() + 200
            while not any(store.glob("*/*/finished/c.0")):
                assert run.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.01)
            run.suspend()
            assert 0 < finished(store) < COUNT
            yield run, hold
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, signal.SIGKILL)


def assert_rerun_mends(source, store, calm):
    reprocess(source, store, workers=0)
    assert files_of(store) == files_of(calm)
    mended, undisturbed = (
        xr.open_datatree(one, engine="zarr", chunks=None)["SIMA/ppi_500m"].to_dataset() for one in (store, calm)
    )
    # A volume's content ID is a digest of all its gates, and each read below checks its shard against that.
    small = [name for name in mended.data_vars if "ray" not in mended[name].dims]
    xr.testing.assert_identical(
        *(
            stack[small].drop_vars(["azimuth", "elevation", "ray_time"], errors="ignore").sortby("time")
            for stack in (mended, undisturbed)
        )
    )
    assert (
        open_store(store)["SIMA/ppi_500m"]["CZ"]
        .variable[:, 0]
        .equals(open_store(calm)["SIMA/ppi_500m"]["CZ"].variable[:, 0])
    )


def test_a_signal_within_a_finaliser_is_not_lost():
    script = """
import signal, time
from dpqc_dask.cli import app, main

class Finalised:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)

@app.command()
def wait():
    Finalised()
    time.sleep(20)

main()
"""
    done = subprocess.run([sys.executable, "-c", script, "wait"], capture_output=True, text=True, timeout=60)
    assert (done.returncode, "Traceback" in done.stderr) == (143, False), done.stderr


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_a_signal_stops_the_run_and_keeps_finished_work(long_series, store, number):
    source, calm = long_series
    with under_way(source, store) as (run, _):
        done, family = finished(store), run.children(recursive=True)
        (os.killpg if number == signal.SIGINT else os.kill)(run.pid, number)
        run.resume()
        _, errors = run.communicate(timeout=30)
        assert not [p for p in psutil.wait_procs(family, timeout=3)[1] if p.status() != psutil.STATUS_ZOMBIE]
    if number != signal.SIGKILL:
        assert (run.returncode, "Traceback" in errors) == (128 + number, False), errors
    assert done <= finished(store) < COUNT
    assert_rerun_mends(source, store, calm)


def test_a_killed_worker_costs_nothing(long_series, store):
    source, calm = long_series
    with under_way(source, store) as (run, hold):
        max(run.children(recursive=True), key=lambda child: child.num_threads()).kill()
        hold.unlink()
        run.resume()
        output, errors = run.communicate(timeout=200)
    assert (run.returncode, f"{COUNT} volumes" in output, "Traceback" in errors) == (0, True, False), errors
    assert_rerun_mends(source, store, calm)


def test_a_file_that_kills_or_hangs_its_worker_fails_alone(series, filled_store, tmp_path):
    for name in ("sima-20130520-1207-crash", "sima-20130520-1217-hang"):
        (series / name).write_bytes(b"poison")
    poisoned = preloading("poison.py")
    done = dpqc("run", series, "-o", tmp_path / "poisoned.zarr", "--workers", 2, "--timeout", 4, status=1, env=poisoned)
    assert [note["source"].rsplit("-")[-1] for note in store_status(tmp_path / "poisoned.zarr")["failed"]] == [
        "crash",
        "hang",
    ]
    assert "took over 4 s" in done.stderr
    assert_same_stores(tmp_path / "poisoned.zarr", filled_store)


def test_runs_share_a_store_but_never_a_site(long_series, store, tmp_path):
    source, _ = long_series
    other = write_series(tmp_path / "other", 3, "SIMB")
    with under_way(source, store) as (run, hold):
        assert f"process {run.pid}" in dpqc("run", min(source.iterdir()), "-o", store, "--workers", 0, status=2).stderr
        run.resume()
        assert reprocess(other, store, workers=0).processed == 3
        hold.unlink()
        assert run.wait(200) == 0
    assert [stack.sizes["time"] for stack in xr.open_datatree(store, engine="zarr").leaves] == [COUNT, 3]


def test_a_lock_from_another_machine_holds_only_while_it_is_renewed(series, filled_store, monkeypatch):
    monkeypatch.setenv("DPQC_LEASE_SECONDS", "1")
    claim, stop = filled_store / ".dpqc/locks/SIMA/far", threading.Event()

    def renew():
        text = {"host": "node7", "machine": "node7", "pid": 1, "started": 0, "renewed": time.time(), "abandoned": False}
        claim.with_name(".draft").write_text(json.dumps(text))
        claim.with_name(".draft").replace(claim)

    def keep_renewing():
        while not stop.wait(0.1):
            renew()

    renew()
    (thread := threading.Thread(target=keep_renewing)).start()
    try:
        with pytest.raises(StoreError, match="node7"):
            reprocess(series, filled_store, workers=0)
    finally:
        stop.set()
        thread.join()
    assert reprocess(series, filled_store, workers=0).up_to_date == 6
    assert not claim.exists()


def test_a_run_that_lost_its_lock_writes_no_more(series, store):
    def take_over(done, total):
        for claim in store.glob(".dpqc/locks/SIMA/*") if done == 2 else ():
            claim.unlink()

    with pytest.raises(StoreError, match="no longer holds"):
        reprocess(series, store, workers=0, progress=take_over)
    assert not (store / "SIMA/ppi_500m/CZ/c.4.0.0.0").exists()


@pytest.mark.parametrize("moment", ["make_way", "write_shards", "commit"])
@pytest.mark.slow
def test_a_run_that_is_stopped_past_its_lease_harms_nothing(series, filled_store, moment, monkeypatch):
    """It has just seen its claim when it stops, and another run does all its work before it goes on."""
    check, stopped = Fence.check, {}

    def check_then_stop(fence):
        if stopped.get("run") == fence.run:
            return  # as if this look had been made before the stop too
        check(fence)
        if not stopped and any(frame.function == moment for frame in inspect.stack(0)):
            stopped["run"] = fence.run
            locks._ALIVE_HERE.discard(fence.run)
            write_series(series, 3, start=START + timedelta(days=1))
            assert reprocess(series, filled_store, overrides=["rh.min=0.95"], workers=0).processed == 9
            stopped["store"] = objects_of(filled_store)

    monkeypatch.setattr(Fence, "check", check_then_stop)
    with pytest.raises(StoreError, match="no longer holds"):
        reprocess(series, filled_store, overrides=["rh.min=0.9"], workers=0)
    assert objects_of(filled_store) == stopped["store"]


def test_a_volume_whose_replacement_fails_is_restored_at_once(series, filled_store, monkeypatch):
    before, write = objects_of(filled_store), Fence.write

    def fill_the_disk(fence, objects, **options):
        if any("/CZ/c." in key for key in objects):
            raise StorageError("No space left on device")
        write(fence, objects, **options)

    monkeypatch.setattr(Fence, "write", fill_the_disk)
    with pytest.raises(StorageError):
        reprocess(series, filled_store, overrides=["rh.min=0.9"], workers=0)
    assert objects_of(filled_store) == before


@pytest.mark.parametrize("seed", [0, 1])
def test_no_volume_is_lost_unnoticed_whatever_comes_in_whatever_order(seed, tmp_path):
    command = [sys.executable, HERE / "power_cuts.py", tmp_path, str(seed), "40"]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PYTHONHASHSEED": str(seed)})
    assert done.returncode == 0, done.stdout + done.stderr
    assert all(f"cut {step}" in done.stdout for step in ("add", "replace", "remove")), done.stdout
    assert "hidden" in done.stdout, done.stdout


def test_a_file_size_limit_stops_the_run_cleanly(series, filled_store, tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (30_000, 30_000))

    done = dpqc("run", series, "-o", tmp_path / "tight.zarr", "--workers", 0, status=1, preexec_fn=limit)
    assert "File too large" in done.stderr
    reprocess(series, tmp_path / "tight.zarr", workers=0)
    assert_same_stores(tmp_path / "tight.zarr", filled_store)


def test_the_disk_fills(series, filled_store, tmp_path):
    (disk := tmp_path / "disk").mkdir()
    if subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1500k", "tmpfs", disk], capture_output=True).returncode:
        pytest.skip("mounting a small disk needs root")
    try:
        store = disk / "out.zarr"
        assert "No space left" in dpqc("run", series, "-o", store, "--workers", 2, status=1).stderr
        assert_only_whole_volumes(store, filled_store)
        subprocess.run(["mount", "-o", "remount,size=50m", disk], check=True)
        reprocess(series, store, workers=0)
        assert_same_stores(store, filled_store)
        assert_plain_xarray_agrees(store)
        assert stats(store).equals(stats(filled_store))
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)
