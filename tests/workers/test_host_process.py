"""The library leaves a user's process as it found it, and tunes only those that it starts."""

import os
import platform
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support import ROOT, real_file

from dpqc_dask import read_volume, reprocess
from dpqc_dask.model.host import thread_warnings
from dpqc_dask.workers.allocator import KEEP_FREED_MEMORY
from dpqc_dask.workers.clusters import Compute

PADDED = f"__import__('runpy').run_path({str(ROOT / 'tests/heap.py')!r})['heap_is_padded']()"
glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")


def python(*arguments, env=None, **options):
    untuned = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "PYART_")) and "_THREADS" not in k}
    done = subprocess.run(
        [sys.executable, *arguments], capture_output=True, text=True, env=untuned | (env or {}), **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_users_process_is_left_unchanged(series, tmp_path):
    names = ("KVWX", "KLSX", "SUR210819000847", "MLL", "rix", "2013051000000600dBZ", "2014-08-10")
    (folder := tmp_path / "work").mkdir()
    assert python(ROOT / "tests/host_state.py", series, *map(real_file, names), cwd=folder) == ""


@glibc
def test_our_workers_are_tuned_and_a_users_are_not(series, store, client):
    assert reprocess(series, store, client=client).processed == 6
    assert set(client.run(eval, PADDED).values()) == {False}
    with Compute(workers=1).start(1) as workers:
        assert set(workers.client.run(eval, PADDED).values()) == {True}


@glibc
def test_the_command_and_queue_jobs_are_tuned():
    show = f"import atexit; atexit.register(lambda: print({PADDED}))"
    assert python("-c", show) == "False\n"
    assert python("-c", show, env=KEEP_FREED_MEMORY) == "True\n"
    assert python("-c", f"{show}; from dpqc_dask.cli import main; main()", "--version").endswith("True\n")


def test_silencing_one_thread_leaves_the_others_their_warnings():
    entered, leave = threading.Event(), threading.Event()

    def quiet():
        with thread_warnings("ignore"):
            entered.set()
            leave.wait()
            warnings.warn("silenced", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as shown, ThreadPoolExecutor() as threads:
        before, other = list(warnings.filters), threads.submit(quiet)
        entered.wait()
        warnings.warn("heard", stacklevel=1)
        with thread_warnings("ignore"):  # the two blocks end in the order in which they began
            leave.set()
            other.result()
        assert warnings.filters == before
    assert [str(warning.message) for warning in shown] == ["heard"]


def test_warning_past_pyarts_filter_leaves_it_in_place():
    script = """
import warnings
from dpqc_dask.model.errors import warn
warnings.showwarning = lambda message, *_: print(message)
warnings.filterwarnings("ignore", "unwanted")
import pyart
before = list(warnings.filters)
warn("unwanted"), warn("wanted")
print(warnings.filters == before)"""
    assert python("-c", script, env={"PYART_QUIET": "1"}) == "wanted\nTrue\n"


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_a_process_forked_after_reading_level2_can_read_it_too():
    script = f"""
import multiprocessing, dpqc_dask
def sweeps():
    return len(dpqc_dask.read_volume({str(real_file("KDMX"))!r}).children)
expected = sweeps()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(sweeps).get(120) == expected)"""
    assert python("-c", script) == "True\n"


# Each private name of another package has a test that it is still there, and one of the fallback. For numba's, see
# test_compiled.py.


@pytest.mark.skipif(sys.platform != "linux", reason="there is no fork server")
def test_the_fork_server_ends_with_the_command():
    script = """
import os
from multiprocessing import forkserver
from dpqc_dask.workers import fork_server
fork_server.prestart_workers()
fork_server._end_server()
print(os.waitid(os.P_ALL, 0, os.WEXITED).si_status)
del forkserver._forkserver
fork_server._end_server()"""
    assert python("-c", script, timeout=60) == "9\n"


def test_pyart_decodes_if_recast_radars_private_call_goes(monkeypatch):
    native = pytest.importorskip("recast_radar._native")
    expected = read_volume(real_file("KLSX"), level2_decoder="recast")
    monkeypatch.delattr(native, "_open_tree")
    assert read_volume(real_file("KLSX"))["sweep_0"]["DZ"].variable.equals(expected["sweep_0"]["DZ"].variable)


@pytest.mark.parametrize("has_cache", [True, False])
def test_xradars_files_are_closed(has_cache, monkeypatch):
    from xarray.backends import file_manager

    assert file_manager.FILE_CACHE is not None
    if not has_cache:
        monkeypatch.setattr("dpqc_dask.read.vendors.sys", type("sys", (), {"modules": {}}))
    before = psutil.Process().num_fds()
    read_volume(real_file("2014-08-10"))
    assert psutil.Process().num_fds() <= before
