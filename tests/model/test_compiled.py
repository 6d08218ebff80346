"""numba's disk cache never stands between a user and a run."""

import os
import subprocess
import sys

import pytest

KERNELS = """
import numpy as np
import pytest
from dpqc_dask.model.compiled import gufunc, jit

@jit
def twice(value):
    return 2 * value

def doubled(values, out):
    out[:] = twice(values)

print(gufunc(doubled, "f8[::1], f8[::1]", "(n)->(n)")(np.ones(2)).sum())
"""


def run(folder, before=""):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")}
    script = f"{before}\nimport kernels"
    return subprocess.check_output([sys.executable, "-c", script], cwd=folder, env=environment, text=True)


def test_broken_cache_files_are_compiled_again(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    assert run(tmp_path) == "4.0\n"
    for pattern, keep in (("*.nbi", 0), ("*.nbc", 100)):
        files = list(tmp_path.rglob(pattern))
        assert len(files) >= 2
        for path in files:
            os.truncate(path, keep)
        assert run(tmp_path) == "4.0\n"
        assert all(path.stat().st_size > keep for path in tmp_path.rglob(pattern))


@pytest.mark.quick
def test_other_internals_mean_no_cache(tmp_path):
    (tmp_path / "kernels.py").write_text(KERNELS)
    assert run(tmp_path, "from numba.core import caching; del caching.IndexDataCacheFile._data_name") == "4.0\n"
    assert not list(tmp_path.rglob("*.nb?"))


COMPILING = """
import time
from dpqc_dask.model.compiled import jit
from dpqc_dask.model.first_compilation import compiling_in_turn

@jit
def twice(value):
    return 2 * value

with compiling_in_turn():
    print(twice(2), flush=True)
    input()
"""


def test_one_process_compiles_and_says_why_while_the_others_wait(tmp_path):
    (tmp_path / "kernels.py").write_text(COMPILING)

    def start(cache):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / cache)}
        return subprocess.Popen([sys.executable, "kernels.py"], cwd=tmp_path, env=environment, text=True, **pipes)

    first = start("one")
    assert first.stdout.readline() == "4\n"
    assert start("one").communicate("\n") == ("4\n", "")  # it finds all in the cache, and does not wait
    second = start("other")
    with pytest.raises(subprocess.TimeoutExpired):
        second.communicate("\n", timeout=3)
    assert "compiling" in first.communicate("\n")[1]
    assert second.communicate() == ("4\n", "")
