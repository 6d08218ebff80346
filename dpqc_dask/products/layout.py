"""What a product holds, said once for both its lazy Dataset and its files."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

TIME_UNITS = "seconds since 1970-01-01 00:00:00"
HAS_PPI = "has_ppi"  # a coordinate of grids, so that totals can pass over volumes of RHIs
RAIN_TOTAL = {
    "long_name": "rain", "standard_name": "thickness_of_rainfall_amount", "units": "mm", "cell_methods": "time: sum",
    "comment": "the sum over the share of the period in coverage, not scaled up",
}  # fmt: skip
COVERAGE = {"long_name": "share of the period that volumes stand for", "units": "1"}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


class Field(NamedTuple):
    """A variable that is computed one step of time after another."""

    dims: tuple[str, ...]  # without time
    attrs: dict[str, Any]
    dtype: np.dtype = np.dtype(np.float32)
    fill: Any = np.nan


@dataclass
class Layout:
    product: str
    coords: dict[str, Variable]
    fields: dict[str, Field]
    attrs: dict[str, Any]
    other_sizes: dict[str, int] | None = None  # of dimensions without a coordinate

    @property
    def times(self) -> np.ndarray:
        return self.coords["time"].values

    @property
    def sizes(self) -> dict[str, int]:
        found = {dim: n for one in self.coords.values() for dim, n in zip(one.dims, one.values.shape, strict=True)}
        return found | (self.other_sizes or {})

    def step_shape(self, name: str) -> tuple[int, ...]:
        sizes = self.sizes
        return tuple(sizes[dim] for dim in self.fields[name].dims)


def volume_times(times: Any) -> Variable:
    return Variable(("time",), np.array(times, "M8[s]"), {"standard_name": "time", "long_name": "start of the volume"})


def heights_coordinate(heights: Any) -> Variable:
    attrs = {"standard_name": "altitude", "long_name": "height above sea level", "units": "m"}
    return Variable(("z",), np.array(heights, float), attrs | {"positive": "up", "axis": "Z"})
