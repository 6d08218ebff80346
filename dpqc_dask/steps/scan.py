"""What the steps work on: one sweep or a whole stack of them, and the verdict on it so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import or_
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.fields import FIELDS, REFLECTIVITIES, field_bits, is_masked
from ..model.flags import BIT
from ..model.volume import STARTS_FROM_ZT, Sweep, Volume
from .gates import blank_removed, flag_further, has_data, holds_any, keep_passed
from .kernel import is_lazy, variable

if TYPE_CHECKING:
    import xarray as xr

_VOLUME_FACTS = ("latitude", "longitude", "wavelength")
FACTS = (*_VOLUME_FACTS, "sweep_fixed_angle", "nyquist_velocity", "melting_level", "n_gates")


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
    facts: dict[str, Any] = field(default_factory=dict)  # for each sweep, of those in FACTS that the data give
    ray_time: Any = None  # in ns since 1970
    ray_nyquist: Any = None  # NaN where it is the sweep's
    site: str = ""
    is_level2: Any = False
    scores: dict[Any, Any] = field(default_factory=dict)  # the last of the learnt test, by the settings behind them
    _has: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of_sweep(cls, volume: Volume, sweep: Sweep) -> Scan:
        return cls(
            {name: variable(("ray", "range"), sweep.values(name)) for name in sweep.fields if name in FIELDS},
            "ray",
            variable("range", sweep.range),
            variable("ray", sweep.azimuth),
            variable("ray", sweep.elevation),
            volume.altitude,
            sweep.number,
            volume.phase_period,
            volume.source_format in STARTS_FROM_ZT,
            sweep.grid.mode == "rhi",
            facts={name: getattr(volume, name) for name in _VOLUME_FACTS}
            | {"sweep_fixed_angle": sweep.fixed_angle, "nyquist_velocity": sweep.nyquist_velocity},
            ray_time=variable("ray", sweep.time.astype("M8[ns]").view(np.int64)),
            ray_nyquist=None if sweep.ray_nyquist is None else variable("ray", sweep.ray_nyquist),
            site=volume.site,
            is_level2=volume.source_format == "level2",
        )

    def has(self, name: str) -> Any:
        """For each sweep, whether the field holds any value. One that is all missing was not recorded."""
        if name not in self._has:
            values = self.fields.get(name)
            if values is not None and values.ndim == 2 and not is_lazy(values):  # xarray would cost more than the look
                self._has[name] = holds_any(np.ascontiguousarray(values.data, np.float32).ravel())
            else:
                self._has[name] = False if values is None else has_data(values=values, rays=self.rays)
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

    @cached_property
    def scan_angle(self) -> xr.Variable:
        """The angle that changes from ray to ray."""
        return choose(self.is_rhi, self.elevation, self.azimuth)


@dataclass
class Verdict:
    scan: Scan
    settings: Any
    qc_height_km: Any
    fields: dict[str, xr.Variable]  # calibrated and derived, but not yet masked
    flags: Any = None
    restored: Any = None
    score: Any = None  # of the learnt test
    skipped: Any = 0  # per sweep, the bits of the tests that lacked their field
    lacking: Any = False  # for each sweep, whether the step whose turn it is has to skip it
    derived: dict[str, Any] = field(default_factory=dict)  # for each sweep, whether it has that field
    further: dict[str, xr.Variable] = field(default_factory=dict)  # what each test without a bit of its own removed
    further_skipped: dict[str, Any] = field(default_factory=dict)  # by step, for each sweep
    declined: dict[str, Any] = field(default_factory=dict)  # by field, the sweeps whose data its step could not use
    fold_confidence: Any = math.nan  # for each sweep that was dealiased
    rain: dict[Any, Any] = field(default_factory=dict)  # what the rain steps share
    own_arrays: tuple[str, ...] = ()  # the fields that share no memory with the input

    def has(self, name: str) -> Any:
        return self.derived[name] if name in self.derived else self.scan.has(name)

    def skip(self, name: str, where: Any) -> None:
        if name in BIT:
            self.skipped = self.skipped | where * BIT[name]
        else:
            self.further_skipped[name] = where

    def remove(self, name: str, failed: xr.Variable) -> None:
        """Remove gates for a test that has no fixed bit. Such a test judges only gates that are still kept."""
        self.flags, self.further[name] = flag_further(flags=self.flags, failed=failed)
        if self.restored is not None:
            self.restored = self.restored * ~self.further[name]

    @property
    def wavelength_m(self) -> Any:
        """For each sweep; NaN if neither the settings nor the data give it."""
        given, recorded = self.settings.radar.wavelength_cm, self.scan.facts.get("wavelength")
        return given / 100 if given else math.nan if recorded is None else recorded

    @property
    def sd(self) -> xr.Variable:
        return self.fields["SD"] if "PH" in self.fields else self.fields["CZ"].where(False)

    def masked_fields(self, *, in_place: bool = False) -> dict[str, xr.Variable]:
        """`in_place` changes the verdict's own arrays, since filling new memory costs more than the QC."""
        fields = dict(self.fields)
        for name, values in fields.items():
            is_own = in_place and name in self.own_arrays and not (is_lazy(values) or is_lazy(self.flags))
            if is_own and values.dims == self.flags.dims and values.data.flags.c_contiguous:
                blank_removed(values.data.reshape(-1), self.flags.data.ravel())
            elif is_masked(name):
                fields[name] = keep_passed(values=values, flags=self.flags)
        return fields


def choose(condition: Any, where_true: xr.Variable, otherwise: xr.Variable) -> xr.Variable:
    """`xr.where`, without the copy where the answer is the same everywhere."""
    if isinstance(condition, bool):
        return where_true if condition else otherwise
    if not is_lazy(condition) and (condition.all() or not condition.any()):
        return where_true if condition.all() else otherwise
    return where_true.where(condition, otherwise)
