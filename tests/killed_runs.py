"""Run with SIGKILL just before one write after another, keeping the store that each leaves.

python killed_runs.py INPUT BEFORE FOLDER SETTING: BEFORE is the store to start from, if it exists.
"""

import math
import os
import shutil
import signal
import sys
import tempfile
from pathlib import Path

from dpqc_dask import reprocess
from dpqc_dask.run import runner


def killed_run(source, store, setting, fatal_write):
    """Whether the run died, and the paths that it wrote or was about to."""
    with tempfile.TemporaryFile("w+") as log:
        if not (pid := os.fork()):
            rename, written = os.replace, []

            def replace(draft, path):
                print(os.path.relpath(path, store), file=log, flush=True)
                if len(written) == fatal_write:
                    os.kill(os.getpid(), signal.SIGKILL)
                written.append(rename(draft, path))

            os.replace = replace
            reprocess(source, store, overrides=[setting], workers=0)
            os._exit(0)
        died = os.WIFSIGNALED(os.waitpid(pid, 0)[1])
        log.seek(0)
        return died, log.read().split()


def main(source, before, folder, setting):
    # A commit after every volume makes the order of writes the same in every run.
    runner._COMMIT_SECONDS, runner._COMMIT_SHARE = 0, math.inf

    def attempt(name, fatal_write):
        store = Path(folder, name)
        if os.path.exists(before):
            shutil.copytree(before, store)
        return killed_run(source, store, setting, fatal_write)

    reprocess(source, Path(folder, "warm"), overrides=[setting], workers=0)
    _, paths = attempt("undisturbed", None)
    # Every write that changes what the store shows, and a sample of the many in between.
    decisive = [n for n, path in enumerate(paths) if "finished/c" in path or path.count("/") < 2]
    for number in sorted({*decisive, *(n + 1 for n in decisive), *range(3, len(paths), 47)}):
        died, written = attempt(f"killed-{number}", number)
        if died:
            print(f"killed-{number}", written[-1])


if __name__ == "__main__":
    main(*sys.argv[1:])
