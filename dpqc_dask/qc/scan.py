"""What the tests need of one sweep, or of a whole stack of them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xarray as xr

from ..fields import FIELDS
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
