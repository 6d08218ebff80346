"""Where an xarray object came from, so that `write_store` can tell what was edited.

It rides in the encoding of `range`, which slices, arithmetic and `compute` keep and which no file takes.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, Self

import numpy as np
import xarray as xr

from ..files.storage import Folder
from ..model.selection import SweepChoice

_KEY = "dpqc_origin"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Origin:
    choice: SweepChoice = field(default_factory=SweepChoice)
    attrs: Mapping[Any, Any] = field(default_factory=dict)  # of the stack, which a single field does not carry
    handed_out: xr.Dataset | None = None  # the stack, before anyone could change it
    vouched: bool = False  # whether that holds just what the origin gives; if not, its fields are left out

    def __deepcopy__(self, _: Any) -> Self:
        return self

    def is_untouched(self, stack: xr.Dataset) -> bool:
        """Whether the stack is the one handed out, or some of its times. Nothing is computed."""
        whole = self.handed_out
        if (
            whole is None
            or not self.vouched
            or stack.variables.keys() != whole.variables.keys()
            or stack.attrs != whole.attrs
        ):
            return False
        places = whole.indexes["time"].get_indexer(np.atleast_1d(stack["time"].values))
        if not places.size or places.min() < 0:
            return False
        return any(_is_same(stack, whole.isel(time=index)) for index in _spellings(places, stack["time"].ndim))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StoreOrigin(Origin):
    store: Folder
    site: str
    content_ids: Mapping[datetime, int]
    raw: bool


def _spellings(places: np.ndarray, ndim: int) -> Iterator[Any]:
    """dask names an array after the way that it was indexed."""
    if not ndim:
        yield int(places[0])
        return
    step = int(places[1] - places[0]) if places.size > 1 else 1
    if step > 0:
        yield slice(int(places[0]), int(places[-1]) + 1, step)
    yield places


def _is_same(one: xr.Dataset, other: xr.Dataset) -> bool:
    pairs = [(variable, other.variables[name]) for name, variable in one.variables.items()]
    lazy = [(a, b) for a, b in pairs if a.chunks is not None or b.chunks is not None]
    return all(a.dims == b.dims and a.chunks and b.chunks and a.data.name == b.data.name for a, b in lazy) and all(
        a.equals(b) for a, b in pairs if a.chunks is None and b.chunks is None
    )


def origin_of(data: xr.Dataset) -> Origin | None:
    found = data.variables["range"].encoding.get(_KEY) if "range" in data.variables else None
    return found if isinstance(found, Origin) else None


def marked(data: xr.Dataset, origin: Origin | None, *, vouched: bool = False) -> xr.Dataset:
    """A shallow copy with that origin. `vouched` says that its lazy values are just what the origin gives."""
    data = data.copy()
    ranges = data.variables["range"]
    ranges.encoding = {key: value for key, value in ranges.encoding.items() if key != _KEY}
    if origin:
        stack = data if "time" in data.dims or "ray" not in data.dims else data.expand_dims("time")
        fields = [] if vouched else [name for name in stack.data_vars if "range" in stack[name].dims]
        whole = stack.drop_vars(fields).copy(deep=True) if "ray" in data.dims and "time" in stack.indexes else None
        ranges.encoding[_KEY] = replace(origin, attrs={**origin.attrs, **data.attrs}, handed_out=whole, vouched=vouched)
    return data


def marked_tree(tree: xr.DataTree, origin: Origin) -> xr.DataTree:
    start = tree["time_coverage_start"].item()
    origin = replace(origin, attrs=dict(tree.attrs) | {"time_coverage_start": start})  # for a sweep that is taken out
    for node in tree.children.values():
        node.variables["range"].encoding[_KEY] = origin
    return tree
