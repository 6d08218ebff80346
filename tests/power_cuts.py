"""Runs that add, replace and remove at random, with the power cut in some: python power_cuts.py FOLDER SEED STEPS

It goes on past STEPS until it has met each of WANTED, since any change to the order of writes moves the cuts.
To repeat a sequence, set PYTHONHASHSEED too.
"""

import json
import math
import os
import random
import re
import shutil
import sys
import threading
import traceback
import warnings
from datetime import timedelta
from pathlib import Path

from support import START, small_volume, write_uf

from dpqc_dask import open_volume, remove_volumes, repair_store, reprocess, verify_store
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import UsageError
from dpqc_dask.run import runner
from dpqc_dask.store.table import site_rows
from dpqc_dask.store.writer import SiteWriter

CUT = 77
LIMITS = (0.8, 0.9, 0.97)
WANTED = {"cut add", "cut replace", "cut remove", "hidden volume"}
MOST_STEPS = 400


class Disk:
    """What would be left of a store after a power cut: all that was flushed, and of the rest any part."""

    def __init__(self, store):
        self.store, self.mutex = store, threading.RLock()
        self.flushed = {self.identity(path) for path in store.rglob("*")}
        self.folders = {folder: self.entries(folder) for folder in (store, *store.rglob("*")) if folder.is_dir()}

    @staticmethod
    def identity(path):
        return (status := path.stat()).st_ino, status.st_mtime_ns, status.st_size

    def entries(self, folder):
        return {
            path.name: "folder" if path.is_dir() else path.read_bytes() if self.identity(path) in self.flushed else b""
            for path in folder.iterdir()
        }

    def flush(self, descriptor):
        with self.mutex:
            if (path := Path(os.readlink(f"/proc/self/fd/{descriptor}"))).is_dir():
                self.folders[path] = self.entries(path)
            else:
                self.flushed.add(self.identity(path))

    def survivors(self, folder, luck):
        """Each path has a draw of its own, so that the random names of locks and drafts do not shift the others'."""
        durable, now = self.folders.get(folder, {}), self.entries(folder) if folder.is_dir() else {}
        for name in sorted(durable.keys() | now.keys()):
            path = re.sub("[0-9a-f]{12,}", "", str((folder / name).relative_to(self.store)))
            entry = random.Random(f"{luck} {path}").choice([durable, now]).get(name)
            if entry == "folder":
                yield from self.survivors(folder / name, luck)
            elif entry is not None:
                yield folder / name, entry

    def cut(self, chance):
        left = list(self.survivors(self.store, chance.random()))
        shutil.rmtree(self.store)
        self.store.mkdir()
        for path, data in left:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        os._exit(CUT)


def shown(store):
    return {time.isoformat() for rows in site_rows(Folder(store), "SIMA") for time in rows.times}


def in_a_process(action, store, fatal_change, chance, log):
    """Whether the power was cut. Each volume that a commit finishes is added to the log."""
    if pid := os.fork():
        status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
        assert status in (0, CUT)
        return status == CUT
    disk, changes, commit = Disk(store), iter(range(10**6)), SiteWriter.commit

    def counted(change):
        def call(*arguments, **options):
            if next(changes) == fatal_change:
                disk.cut(chance)
            return change(*arguments, **options)

        return call

    def commit_and_report(writer):
        commit(writer)
        log.write_text(json.dumps(sorted({*json.loads(log.read_text()), *shown(store)})))

    os.fsync, os.replace, os.rename, SiteWriter.commit = (
        disk.flush,
        counted(os.replace),
        counted(os.rename),
        commit_and_report,
    )
    try:
        action()
    except UsageError:
        pass  # nothing to remove
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def main(folder, seed, steps):
    warnings.simplefilter("ignore")
    runner._COMMIT_SECONDS, runner._COMMIT_SHARE = 0, math.inf
    folder, chance, shape = Path(folder), random.Random(int(seed)), {"rays": 24, "gates": 30}
    store, log, files, flags = folder / "store.zarr", folder / "reported", {}, {}
    for number in range(6):
        volume = small_volume(time := START + timedelta(minutes=5 * number), **shape)
        if number % 3 == 1:
            volume.sweeps[1] = small_volume(time, gate_spacing=250.0, **shape).sweeps[1]
        files[time.isoformat()] = write_uf(folder / f"in/{number}.uf", volume)
    for limit in LIMITS:
        reprocess(folder / "in", folder / f"{limit}.zarr", {"rh.min": limit}, workers=0)
        flags[limit] = {
            time: open_volume(folder / f"{limit}.zarr", "SIMA", time)["sweep_1"]["qc_flags"] for time in files
        }
    reprocess(files[START.isoformat()], store, workers=0)
    reported, met = {START.isoformat()}, set()
    for number in range(MOST_STEPS):
        if number >= int(steps) and met >= WANTED:
            break
        step, limit = chance.choice(["add", "add", "replace", "replace", "remove", "repair"]), chance.choice(LIMITS)
        pool = sorted(files.keys() - reported if step == "add" else reported) or sorted(files)
        times = chance.sample(pool, min(len(pool), 1 if step == "remove" else 2))
        actions = {
            "remove": lambda: remove_volumes(store, start=times[0], end=times[0]),  # noqa: B023
            "repair": lambda: repair_store(store, workers=0),
            "add": lambda: reprocess([files[t] for t in times], store, {"rh.min": limit}, workers=0, force=True),  # noqa: B023
        }
        log.write_text("[]")
        fatal_change = chance.randrange(80 if step == "remove" else 170) if chance.random() < 0.8 else None
        was_cut = in_a_process(actions.get(step, actions["add"]), store, fatal_change, chance, log)
        reported = (reported | set(json.loads(log.read_text()))) - set(times if step == "remove" else ())
        there, problems = shown(store), verify_store(store, workers=0).problems
        print("cut" * was_cut, step, times, fatal_change, problems, flush=True)
        met |= {f"cut {step}"} if was_cut else set()
        met |= {"hidden volume" for problem in problems if "hidden" in problem.cause}
        assert reported - there <= {problem.time.isoformat() for problem in problems if problem.time}
        assert not there & {problem.time.isoformat() for problem in problems if problem.time}
        assert all(problem.time for problem in problems), "a cut alone damages no table or metadata"
        for time in there:
            stored = open_volume(store, "SIMA", time)
            assert stored["sweep_1"]["qc_flags"].equals(flags[json.loads(stored.attrs["settings"])["rh"]["min"]][time])
        assert was_cut or step == "remove" or reported <= there, "any run restores what is hidden, without its source"
    assert met >= WANTED, f"never met: {WANTED - met}"


if __name__ == "__main__":
    main(*sys.argv[1:])
