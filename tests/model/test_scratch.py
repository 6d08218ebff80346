"""Memory that is used again never changes an array that is still in use."""

import gc
import pickle
from collections import deque

import numpy as np
import psutil
from support import make_sweep

from dpqc_dask import apply_qc
from dpqc_dask.model import scratch
from dpqc_dask.model.large_pages import LargePages


def test_memory_is_used_again_unless_an_array_outlives_its_sweep(monkeypatch):
    monkeypatch.setattr(scratch, "_BLOCK", 5000)
    monkeypatch.setattr(scratch, "_spare", deque())
    kept, places = [], []
    for value in range(5):
        with scratch.reusing_memory():
            arrays = [scratch.empty((10, 10), dtype) for dtype in ("f4", "?", "u2", *["f8"] * 30)]
        for number, array in enumerate(arrays):
            array[:] = value + number
        assert [array.max() for array in arrays[2:]] == list(range(value + 2, value + len(arrays)))
        places.append({id(array.base.base.obj) for array in arrays})
        kept += [arrays[0][3:, ::2].T] * (value == 2)
        del arrays, array
    assert places[0] == places[1] == places[2]
    assert len(places[2] - places[3]) == 1
    assert places[3] == places[4]
    assert (kept[0] == 2).all()


def test_an_array_in_large_pages_keeps_its_values_when_its_neighbours_go():
    shape = (301, 333)  # not a whole number of pages
    with LargePages(30 << 20).in_use():
        arrays = [scratch.empty(shape, "f4") for _ in range(200)]
    for number, array in enumerate(arrays):
        array[:] = number + 1
    views = {number + 1: arrays[number].T[::-1] for number in range(0, 200, 3)}
    del arrays, array
    gc.collect()
    assert all((view == value).all() for value, view in views.items())
    assert (pickle.loads(pickle.dumps(views[1])) == 1).all()


def test_one_kept_field_does_not_hold_the_memory_of_the_others():
    process, sweep = psutil.Process(), make_sweep(DZ=np.full((2000, 2000), 30.0))
    apply_qc(sweep.isel(azimuth=[0, 1]))
    gc.collect()
    result = apply_qc(sweep)
    kept, with_all = result["CZ"].values, process.memory_info().rss
    del result
    gc.collect()
    assert with_all - process.memory_info().rss > 4 * kept.nbytes
    assert (kept == 30).all()
