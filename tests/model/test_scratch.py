"""Memory that is used again never changes an array that is still in use."""

from collections import deque

from dpqc_dask.model import scratch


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
