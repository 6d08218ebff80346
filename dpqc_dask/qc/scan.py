"""What the tests need of one sweep, or of a whole stack of them."""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import or_
from typing import Any

import xarray as xr

from ..fields import FIELDS, REFLECTIVITIES, field_bits
from ..volume import Sweep, Volume
from . import ufuncs
from .ufuncs import is_lazy

STARTS_FROM_ZT = ("sigmet", "uf")


@dataclass
class Scan:
    """xarray variables that broadcast against each other; they may be lazy."""

    fields: dict[str, xr.Variable]
    rays: str  # the name of that dimension
    range: xr.Variable
    azimuth: xr.Variable
    elevation: xr.Variable
    altitude: Any
    sweep_number: Any
    phase_period: Any
    prefers_zt: Any
    is_rhi: Any
    recorded_bits: Any = None  # of a stack, in which every sweep has every field, if only as padding
    _has: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_sweep(cls, volume: Volume, sweep: Sweep) -> "Scan":
        return cls(
            {name: xr.Variable(("ray", "range"), sweep.values(name)) for name in sweep.fields if name in FIELDS},
            "ray",
            xr.Variable("range", sweep.range),
            xr.Variable("ray", sweep.azimuth),
            xr.Variable("ray", sweep.elevation),
            volume.altitude,
            sweep.number,
            volume.phase_period,
            volume.source_format in STARTS_FROM_ZT,
            sweep.grid.mode == "rhi",
        )

    def has(self, name: str) -> Any:
        """For each sweep, whether the field holds any value. One that is all missing was not recorded."""
        if name not in self._has:
            values = self.fields.get(name)
            found = False if values is None else ufuncs.has_data(values, rays=self.rays)
            self._has[name] = bool(found) if getattr(found, "shape", ()) == () and not is_lazy(found) else found
        return self._has[name]

    def records(self, name: str) -> Any:
        """For each sweep, whether the radar measured the field, even if it found no echo."""
        if name not in self.fields or self.recorded_bits is None:
            return name in self.fields and (self.has(name) if "sweep" in self.fields[name].dims else True)
        return self.recorded_bits & field_bits([name]) != 0

    @cached_property
    def is_blind(self) -> Any:
        """For each sweep, whether it has fields but no reflectivity to judge them by."""
        sees = self.records("DZ") | self.records("ZT")
        if sees is True:
            return False
        others = (self.has(name) for name in self.fields if name not in REFLECTIVITIES)
        return ((sees | self.has("CZ")) ^ True) & reduce(or_, others, False)

    @property
    def geometry(self) -> tuple[Any, ...]:
        return self.range, self.azimuth, self.elevation, self.altitude

    @cached_property
    def scan_angle(self) -> xr.Variable:
        """The angle that changes from ray to ray."""
        return choose(self.is_rhi, self.elevation, self.azimuth)


def choose(condition: Any, where_true: xr.Variable, otherwise: xr.Variable) -> xr.Variable:
    """`xr.where`, without the copy where the answer is the same everywhere."""
    if isinstance(condition, bool):
        return where_true if condition else otherwise
    if not is_lazy(condition) and (condition.all() or not condition.any()):
        return where_true if condition.all() else otherwise
    return where_true.where(condition, otherwise)
