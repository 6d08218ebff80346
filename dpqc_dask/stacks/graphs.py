"""A dask array with a chunk for each sweep, whose tasks exist only once they are asked for.

dask's own layers list all their keys before any slice is computed: a million, for a year of one radar.
"""

from collections.abc import Callable, Iterator, Set
from itertools import product
from typing import Any

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import DataNode, Task, TaskRef

Reader = Callable[[str, tuple[int, ...], int, int], np.ndarray]  # name, the chunk's shape, volume and sweep


class _Keys(Set[Any]):
    def __init__(self, layer: Layer) -> None:
        self.layer = layer

    @classmethod
    def _from_iterable(cls, keys: Any) -> set[Any]:
        return set(keys)

    def __contains__(self, key: object) -> bool:
        return key in self.layer

    def __iter__(self) -> Iterator[Any]:
        return iter(self.layer)

    def __len__(self) -> int:
        return len(self.layer)


class _Sweeps(Layer):
    has_legacy_tasks = False

    def __init__(self, key: str, reader: Reader, name: str, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.key, self.name, self.shape = key, name, shape
        self.reader = DataNode(f"locations-{key}", reader)  # one copy for all tasks

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set[Any]:
        return _Keys(self)

    def __contains__(self, key: Any) -> bool:
        return key == self.reader.key or (isinstance(key, tuple) and key[0] == self.key)

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        if key == self.reader.key:
            return self.reader
        return Task(key, _read, TaskRef(self.reader.key), self.name, (1, 1, *self.shape[2:]), *key[1:3])

    def __iter__(self) -> Iterator[Any]:
        yield self.reader.key
        yield from product([self.key], *map(range, self.shape[:2]), *[[0]] * (len(self.shape) - 2))

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1] + 1

    def cull(self, keys: Any, all_hlg_keys: Any) -> tuple[Layer, dict[Any, Any]]:
        own = [key for key in keys if key in self]
        tasks = {key: self[key] for key in (*own, *[self.reader.key] * bool(own))}
        return MaterializedLayer(tasks, self.annotations), {key: task.dependencies for key, task in tasks.items()}


def _read(reader: Reader, *arguments: Any) -> np.ndarray:
    return reader(*arguments)


def chunked_array(key: str, reader: Reader, name: str, shape: tuple[int, ...], dtype: np.dtype) -> dask.array.Array:
    graph = HighLevelGraph({key: _Sweeps(key, reader, name, shape)}, {key: set()})
    chunks = ((1,) * shape[0], (1,) * shape[1], *((size,) for size in shape[2:]))
    return dask.array.Array(graph, key, chunks, meta=np.empty((0,) * len(shape), dtype))
