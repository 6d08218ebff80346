"""Any slice of stacks, or a single volume, taken apart into volumes that workers compute one at a time."""

import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any

import dask
import numpy as np
import xarray as xr

from ..model.errors import UsageError
from ..model.fields import FIELDS
from ..model.selection import Selection
from ..model.sites import site_id
from ..model.times import iso
from ..model.volume import Grid, Volume
from ..read.conform import conformed, source_format
from ..run.given import Given
from ..store.layout import COLUMNS, Stack, stack_name
from ..store.packed_volume import Row, describe
from ..workers.clusters import Compute
from .origin import Origin, StoreOrigin, origin_of
from .sources import FileOrigin
from .unstacking import FLAGS, further_fields, given_volume, grid_of, gridded, mode_of, sweeps_of_stack

_FEW = 4  # volumes, for which starting workers takes longer than the work


@dataclass
class Slab:
    """A stack with its dimension of time, or one sweep of a single volume."""

    data: xr.Dataset
    stack: Stack
    origin: Origin | None
    untouched: bool = False
    facts: dict[str, Any] | None = None  # from the root, for a single volume
    per_sweep: xr.Dataset | None = None  # the columns that a slice by field has lost, for all sweeps

    @property
    def is_judged(self) -> bool:
        if isinstance(self.origin, StoreOrigin) and not self.origin.raw:
            return True
        return "qc_flags" in self.data or (isinstance(self.origin, FileOrigin) and self.origin.judged)


@dataclass(frozen=True)
class SlicedVolume:
    """Stands where a StoredVolume would, with `Slices` in the place of the store."""

    site: str
    time: datetime
    source: str
    parts: tuple[tuple[int, int], ...]  # a slab, and the place in time within it
    places: tuple[tuple[Stack, int], ...]
    content_id: int = 0

    @property
    def name(self) -> str:
        return f"{self.site} {iso(self.time)}"

    def rows(self, slices: "Slices") -> list[Row]:
        volume, rows = slices.given(self).volume, []
        by_grid, lowest, further = volume.by_grid(), volume.lowest_ppi(), " ".join(volume.further_fields)
        for stack, _ in self.places:
            sweeps = by_grid.get(stack.grid, [])
            rain_sweep = next((place for place, sweep in enumerate(sweeps) if sweep is lowest), -1)
            rows.append(describe(volume, sweeps) | {"further_arrays": further, "rain_sweep": rain_sweep})
        return rows

    def load(self, slices: "Slices", names: Collection[str], sweeps: Collection[int], rows: object = None) -> Volume:
        volume = slices.given(self).volume
        chosen = (sweep for sweep in volume.sweeps if sweep.number in sweeps)
        return replace(
            volume, sweeps=[replace(s, fields={n: s.fields[n] for n in names if n in s.fields}) for s in chosen]
        )


@dataclass
class Slices:
    slabs: list[Slab]
    _last: dict[Any, Given] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any) -> "Slices":
        if isinstance(data, xr.DataArray):
            if data.name is None:
                raise UsageError("a single field needs a name; give it one with .rename('CZ')")
            data = data.to_dataset()
        if not isinstance(data, xr.Dataset | xr.DataTree):
            raise UsageError(f"expected a store's path, a stack, a slice of one or a volume, not {type(data).__name__}")
        root = data.root.to_dataset() if isinstance(data, xr.DataTree) else xr.Dataset()
        found = [node.to_dataset() for node in data.subtree] if isinstance(data, xr.DataTree) else [data]
        slabs = [_slab(own, root) for own in found if "range" in own.variables and own.data_vars]
        if not slabs:
            raise UsageError("the data hold no sweep with azimuth, elevation and range")
        return cls(slabs)

    @property
    def further_names(self) -> list[str]:
        return list(dict.fromkeys(name for slab in self.slabs for name in slab.stack.further))

    def is_untouched(self, volume: SlicedVolume) -> bool:
        return all(self.slabs[number].untouched for number, _ in volume.parts)

    def keep_fields(self, names: Collection[str]) -> None:
        """So that no other is computed."""
        if absent := [name for name in names if not any(name in slab.data for slab in self.slabs)]:
            raise UsageError(f"the slice has no field {', '.join(absent)}")
        for slab in self.slabs:
            slab.data = slab.data.drop_vars(set(gridded(slab.data)) - {*names, *FLAGS})

    def volumes(self, selection: Selection) -> list[SlicedVolume]:
        parts: dict[tuple[str, datetime, str], list[tuple[int, int]]] = {}
        for number, slab in enumerate(self.slabs):
            for place, (time, source) in enumerate(self.identities(slab)):
                if selection.has(slab.stack.site, time):
                    own = parts.setdefault((slab.stack.site, time, source), [])
                    if all(number != other for other, _ in own):
                        own.append((number, place))
        if not parts:
            raise UsageError("no volume of the data fits the selection")
        volumes = []
        for key in sorted(parts):
            stacks = {self.slabs[number].stack.grid: self.slabs[number].stack for number, _ in parts[key]}
            volumes.append(SlicedVolume(*key, tuple(parts[key]), tuple((stack, 0) for stack in stacks.values())))
        return volumes

    def identities(self, slab: Slab) -> Iterator[tuple[datetime, str]]:
        if slab.facts is not None:
            said = str(slab.facts.get("time_coverage_start", "")).strip("b'Z ") if "site" in slab.facts else ""
            first = min(np.nanmin(own.data["time"].values) for own in self.slabs if own.facts is not None)
            yield np.datetime64(said or first, "s").item(), str(slab.facts.get("source", "") * ("site" in slab.facts))
            return
        times = slab.data["time"].values.astype("M8[s]").tolist()
        known = "source" in slab.data.variables and slab.data["source"].ndim < 2
        sources = np.broadcast_to(slab.data["source"].values, len(times)) if known else [""] * len(times)
        yield from zip(times, map(str, sources), strict=True)

    def compute(self, compute: Compute, volumes: int) -> Compute:
        """Data in memory stay in this process, and so do few volumes, unless the user has said where to run."""
        chosen = (compute.client, compute.workers, compute.scheduler, compute.cluster)
        lazy = any(slab.data.__dask_graph__() is not None for slab in self.slabs)
        here = self._holds_futures or (all(one is None for one in chosen) and (volumes <= _FEW or not lazy))
        return Compute(workers=0, timeout=compute.timeout) if here else compute

    @cached_property
    def _holds_futures(self) -> bool:
        distributed = sys.modules.get("distributed")
        layers = (layer for slab in self.slabs for layer in getattr(slab.data.__dask_graph__(), "layers", {}).values())
        # A persisted array is a layer of futures alone.
        return bool(distributed) and any(
            layer.is_materialized() and type(next(iter(layer.values()), None)).__name__ == "Future" for layer in layers
        )

    def given(self, volume: SlicedVolume, *, packable: bool = True) -> Given:
        if (given := self._last.get(volume.parts)) is None:
            self._last.clear()
            slabs = [self.slabs[number] for number, _ in volume.parts]
            lazy = [
                s.data if s.facts is not None else s.data.isel(time=p)
                for s, (_, p) in zip(slabs, volume.parts, strict=True)
            ]
            lost = [s.per_sweep and s.per_sweep.isel(time=p) for s, (_, p) in zip(slabs, volume.parts, strict=True)]
            computed = dask.compute(*lazy, *lost, scheduler=None if self._holds_futures else "synchronous")
            sweeps = [
                (_with_own_columns(sweep, columns), slab.stack.grid)
                for slab, data, columns in zip(slabs, computed, computed[len(slabs) :], strict=False)
                for sweep in (sweeps_of_stack(data) if slab.facts is None else [data])
            ]
            given = given_volume(volume.site, volume.time, sweeps, slabs[0].facts or {})
            if not any(slab.is_judged for slab in slabs):
                given.volume.attrs["settings"] = ""  # it carries those that it would get
            if packable:
                given.require_packable()
            self._last[volume.parts] = given
        return given


def _described(data: xr.Dataset, origin: Origin | None) -> tuple[xr.Dataset, xr.Dataset | None]:
    """With the columns per volume that a slice has lost or that `where` has spread; and apart, those per sweep."""
    whole = origin.handed_out if origin else None
    known = whole is not None and bool(data.indexes["time"].isin(whole.indexes["time"]).all())
    spread = [name for name in data.data_vars if name in COLUMNS and {"ray", "azimuth", "range"} & {*data[name].dims}]
    data = data.drop_vars([name for name in spread if known or data[name].dtype.kind not in "fiub"])
    if whole is None or not known or not (lost := [n for n in whole.data_vars if n in COLUMNS and n not in data]):
        return data, None
    whole = whole.sel(time=data["time"].values)
    per_sweep = [name for name in lost if "sweep" in COLUMNS[str(name)].dims]
    data = data.assign({name: whole[name].variable for name in lost if name not in per_sweep})
    names = [*per_sweep, "ray_time", "elevation"]
    return data, xr.Dataset({name: whole[name].variable for name in names}) if per_sweep else None


def _with_own_columns(sweep: xr.Dataset, columns: xr.Dataset | None) -> xr.Dataset:
    """Those of the sweep that has its first ray."""
    if columns is None or "ray_time" not in sweep.variables:
        return sweep
    times, angles = (np.ravel(sweep[name].values) for name in ("ray_time", "elevation"))
    first = int(np.argmax(np.isfinite(angles)))
    for own in sweeps_of_stack(columns):
        if ((own["ray_time"].values == times[first]) & (own["elevation"].values == angles[first])).any():
            return sweep.assign({name: own[name].variable for name in own if name in COLUMNS})
    return sweep


def _slab(data: xr.Dataset, root: xr.Dataset) -> Slab:
    if missing := [name for name in ("time", "azimuth", "elevation") if name not in data.variables]:
        raise UsageError(
            f"the data have no {missing[0]}, so they are not made of sweeps; to_netcdf writes such results"
        )
    if 0 in data.sizes.values():
        raise UsageError(f"the slice is empty along {next(dim for dim, size in data.sizes.items() if not size)}")
    origin, per_sweep = origin_of(data), None
    attrs = {**(origin.attrs if origin else {}), **data.attrs}
    rays = {*data["azimuth"].dims, *data["elevation"].dims}
    if "site" in attrs and "sweep_mode" in attrs and (data["time"].dims in ((), ("time",))):
        untouched = origin is not None and origin.is_untouched(data)
        data = data if "time" in data.dims else data.expand_dims("time")
        site, mode, facts = attrs["site"], attrs["sweep_mode"], None
    elif len(rays) == 1:
        facts = (
            dict(origin.attrs if origin else {})
            | dict(root.attrs)
            | {str(n): v.values[()] for n, v in root.variables.items() if not v.ndim}
        )
        site = facts.get("site") or facts.get("instrument_name") or attrs.get("site") or ""
        if not (site := site_id(str(site).replace("None", ""))):
            raise UsageError("the volume does not name its radar; give its root the attribute 'site'")
        mode, untouched = mode_of(data), False
        if "source_format" not in attrs and "qc_flags" not in data:
            data = conformed(data, {}, source_format(data, root.attrs))
    else:
        raise UsageError("the stack has lost its attributes 'site' and 'sweep_mode'; give them back with assign_attrs")
    if facts is None:
        data, per_sweep = _described(data, origin)
    if not set(gridded(data)) - set(FLAGS) and "qc_flags" not in data:
        raise UsageError(f"the slice holds no field, such as {', '.join(list(FIELDS)[:3])}")
    grid: Grid = grid_of(data, mode)
    return Slab(
        data,
        Stack(site_id(site), stack_name(grid, ()), grid, further=further_fields(data)),
        origin,
        untouched,
        facts,
        per_sweep,
    )
