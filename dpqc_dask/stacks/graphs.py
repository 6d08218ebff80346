"""The dask graphs of lazy stacks: a layer of pieces that hold volumes, and a layer for each variable that pads them.

Tasks exist only once they are asked for. dask's own layers list all their keys before any slice is computed: a million,
for a year of one radar.
"""

from collections.abc import Callable, Collection, Iterator, Sequence, Set
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple, Protocol

import dask.array
import numpy as np
from dask.highlevelgraph import HighLevelGraph, Layer, MaterializedLayer
from dask.task_spec import Task, TaskRef

from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE
from ..model.volume import Grid, Sweep, Volume, dense
from ..store.packed_volume import describe, ray_values
from .checksums import Extent, as_text, checksum_of
from .form import CHECKSUM, TALLY, array_of, decoded_dtype, padding


class Place(NamedTuple):
    """Where a sweep lies in a stack."""

    grid: Grid
    volume: int
    sweep: int


class Piece(Protocol):
    """What a task gives, from which variables are taken."""

    def value(self, name: str, place: Place, untouched: Collection[str] = ()) -> Any:
        """Without padding, or None if it has none. A checksum need not cover the `untouched` fields."""


class Held(NamedTuple):
    """A sweep in memory, with what its checksum and tally need."""

    sweep: Sweep
    whole: Extent
    edits: Sequence[str] = ()
    tally: str = ""


@dataclass
class VolumePiece:
    """A volume in memory. Without one it reads as padding."""

    volume: Volume | None = None
    sweeps: dict[tuple[Grid, int], Held] = field(default_factory=dict)  # by their place along `sweep`
    _values: dict[tuple[Grid, int], dict[str, Any]] = field(default_factory=dict)

    def value(self, name: str, place: Place, untouched: Collection[str] = ()) -> Any:
        if self.volume is None or (held := self.sweeps.get((place.grid, place.sweep))) is None:
            return None
        volume, sweep = self.volume, held.sweep
        if name == CHECKSUM:
            return as_text(checksum_of(volume, sweep, held.whole, held.edits, untouched))
        if (key := (place.grid, place.sweep)) not in self._values:
            row = {name: own[0] if isinstance(own, list) else own for name, own in describe(volume, [sweep]).items()}
            row |= {TALLY: held.tally, "skipped_tests": sweep.skipped_tests, DEALIAS_SKIPPED: sweep.dealias_skipped}
            row[FOLD_CONFIDENCE] = sweep.fold_confidence
            row["n_sweeps"] = sum(grid == place.grid for grid, _ in self.sweeps)
            self._values[key] = volume.attrs | row | ray_values(sweep) | sweep.fields
        return self._values[key].get(name)

    def __sizeof__(self) -> int:
        """So that dask's workers know what they hold. Most fields take one or two bytes a gate."""
        return sum(2 * held.sweep.rays * held.sweep.gates * len(held.sweep.fields) for held in self.sweeps.values())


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


class OnDemand(Layer):
    """Tasks with the keys (name, *index), for each index below `counts`."""

    has_legacy_tasks = False

    def __init__(self, name: str, counts: tuple[int, ...], task: Callable[[Any], Task]) -> None:
        super().__init__()
        self.name, self.counts, self.task = name, counts, task

    def is_materialized(self) -> bool:
        return False

    def get_output_keys(self) -> Set[Any]:
        return _Keys(self)

    def __contains__(self, key: Any) -> bool:
        return isinstance(key, tuple) and key[:1] == (self.name,)

    def __getitem__(self, key: Any) -> Any:
        if key not in self:
            raise KeyError(key)
        return self.task(key)

    def __iter__(self) -> Iterator[Any]:
        return product([self.name], *map(range, self.counts))

    def __len__(self) -> int:
        return int(np.prod(self.counts))

    def cull(self, keys: Any, all_hlg_keys: Any) -> tuple[Layer, dict[Any, Any]]:
        tasks = {key: self[key] for key in keys if key in self}
        return MaterializedLayer(tasks, self.annotations), {key: task.dependencies for key, task in tasks.items()}


@dataclass(frozen=True, eq=False)
class Pieces:
    """Where the sweeps of one stack come from."""

    name: str  # of the layer
    graph: HighLevelGraph
    grid: Grid
    keys: Sequence[Any] | None = None  # of each volume's piece; None for (name, volume, chunk along sweep)
    by_sweep: bool = False  # whether a chunk is a sweep, or a volume

    def key(self, volume: int, sweep: int) -> Any:
        return (self.name, volume, sweep * self.by_sweep) if self.keys is None else self.keys[volume]

    def array(self, name: str, sizes: dict[str, int], tests: Sequence[str] = ()) -> dask.array.Array:
        """One variable of the stack. `tests` are the further ones."""
        dims, split = array_of(name).dims, ("time", "sweep")[: 1 + self.by_sweep]
        chunks = tuple((1,) * sizes[dim] if dim in split else (sizes[dim],) for dim in dims)
        extraction = Extraction(self, name, tuple(own[0] for own in chunks), decoded_dtype(name, tests))
        layer = OnDemand(f"{name}-{self.name}", tuple(map(len, chunks)), extraction)
        graph = HighLevelGraph(
            {**self.graph.layers, layer.name: layer}, {**self.graph.dependencies, layer.name: {self.name}}
        )
        return dask.array.Array(graph, layer.name, chunks, meta=np.empty((0,) * len(dims), extraction.dtype))


@dataclass(frozen=True)
class Extraction:
    """Makes the tasks that take one variable from the pieces."""

    pieces: Pieces
    name: str
    shape: tuple[int, ...]  # of a chunk
    dtype: np.dtype

    def __call__(self, key: Any) -> Task:
        first = Place(self.pieces.grid, key[1], key[2] if len(key) > 2 else 0)
        piece = TaskRef(self.pieces.key(first.volume, first.sweep))
        return Task(key, padded, piece, self.name, first, self.shape, self.dtype)


def extraction_of(array: Any) -> Extraction | None:
    """If the array is a variable just as its pieces give it, so that it can be had without padding."""
    layer = getattr(array.dask, "layers", {}).get(array.name)
    return layer.task if isinstance(layer, OnDemand) and isinstance(layer.task, Extraction) else None


class _Texts(np.ndarray):
    """dask takes a single text out of a chunk as a str, on which xr.concat's next task would fail."""

    def __getitem__(self, index: Any) -> Any:
        values = super().__getitem__(index)
        return np.asarray(values, object) if isinstance(index, tuple) and isinstance(values, str) else values


def padded(piece: Piece, name: str, first: Place, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """One chunk of a variable."""
    values = padding(name, shape, dtype)
    by_sweep = values[0] if len(shape) > 1 else values
    for offset in range(len(by_sweep)):
        if (own := piece.value(name, Place(first.grid, first.volume, first.sweep + offset))) is not None:
            own = dense(own) if len(shape) == 4 else own
            corner: Any = (offset, *map(slice, np.shape(own)))
            by_sweep[corner] = own
    return values.view(_Texts) if dtype.kind == "O" else values
