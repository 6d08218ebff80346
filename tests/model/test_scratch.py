"""Memory that is used again never changes an array that is still in use."""

from dpqc_dask.model import scratch


def test_memory_is_used_again_unless_an_array_outlives_its_sweep():
    memory, kept, places = scratch.Scratch(100), [], []
    for value in range(5):
        with memory.sweep():
            arrays = [scratch.empty((10, 10), dtype) for dtype in ("f4", "?", "u2", *["f8"] * 30)]
        for number, array in enumerate(arrays):
            array[:] = value + number
        assert [array.max() for array in arrays[2:]] == list(range(value + 2, value + len(arrays)))
        places.append(arrays[0].ctypes.data)
        kept += [arrays[0][3:, ::2].T] * (value == 2)
        del arrays, array
    assert places[0] == places[1] == places[2] != places[3] == places[4]
    assert (kept[0] == 2).all()
