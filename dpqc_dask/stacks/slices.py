"""Any slice of stacks, or a single volume, taken apart into volumes that workers compute one at a time."""

import re
import sys
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from dask.base import get_scheduler
from dask.highlevelgraph import HighLevelGraph
from dask.optimization import cull

from ..model.errors import DpqcError, UsageError, warn
from ..model.fields import FIELDS
from ..model.selection import Selection
from ..model.sites import site_id
from ..model.text import counted
from ..model.times import iso
from ..model.volume import Volume
from ..read.conform import conformed, source_format
from ..store.layout import Stack, stack_name
from ..store.packed_volume import Row, describe
from ..workers.clusters import Compute
from ..workers.places import Sample, input_samples, store_sample
from .checksums import Checksum
from .form import CHECKSUM, FIELD_NAMES, FLAGS, TALLY
from .trees import facts_of, mode_of, start_of
from .unstacking import Form, Unstacker, sweep_of, volume_of

_FEW = 4  # volumes, for which starting workers takes longer than the work
_FILES, _STORE = (re.compile(f"{name}-[0-9a-f]{{32}}") for name in ("decode", "locations"))  # layers that read
_SATURATING = ("KD", "SD")  # noise takes these beyond their packing, and a run clips them too


@dataclass
class Slab:
    """A stack, or one sweep of a single volume."""

    data: xr.Dataset
    stack: Stack
    form: Form
    facts: dict[str, Any]  # labels for which the data have no variable

    @cached_property
    def unstacker(self) -> Unstacker:
        return Unstacker(self.data, self.form, self.facts)

    @property
    def left_out(self) -> list[str]:
        """Fields that the stack had before it was sliced."""
        return [name for name in self.data["range"].attrs.get(FIELD_NAMES, "").split() if name not in self.data]

    @property
    def is_judged(self) -> bool:
        return "qc_flags" in (*self.data.variables, *self.left_out) or TALLY in self.facts


class Computed(NamedTuple):
    """A volume as the user has left it, with the checksum and tally of each of its sweeps."""

    volume: Volume
    checksums: list[Checksum | None]
    tallies: list[dict[str, Any]]

    @property
    def origins(self) -> dict[str, str]:
        """The origin of each further step that ran on the volume."""
        return {name: origin for tally in self.tallies for name, origin in tally.get("steps", {}).items()}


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
        volume, rows = slices.computed(self).volume, []
        by_grid, lowest, further = volume.by_grid(), volume.lowest_ppi(), " ".join(volume.further_fields)
        for stack, _ in self.places:
            sweeps = by_grid.get(stack.grid, [])
            rain_sweep = next((place for place, sweep in enumerate(sweeps) if sweep is lowest), -1)
            rows.append(describe(volume, sweeps) | {"further_arrays": further, "rain_sweep": rain_sweep})
        return rows

    def load(self, slices: "Slices", names: Collection[str], sweeps: Collection[int], rows: object = None) -> Volume:
        volume = slices.computed(self).volume
        if not slices.slabs[self.parts[0][0]].is_judged:  # it carries the settings that it would get
            volume = replace(volume, attrs=volume.attrs | {"settings": "", "settings_id": "", "qc_height": np.nan})
        chosen = (sweep for sweep in volume.sweeps if sweep.number in sweeps)
        return replace(
            volume, sweeps=[replace(s, fields={n: s.fields[n] for n in names if n in s.fields}) for s in chosen]
        )


@dataclass
class Slices:
    slabs: list[Slab]
    _last: dict[Any, Computed] = field(default_factory=dict)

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

    def warn_of_lost_provenance(self) -> None:
        if any(slab.left_out and "settings" not in (*slab.data.variables, *slab.facts) for slab in self.slabs):
            warn(
                "the slice has lost the variables that hold its source and settings, so those are not recorded; "
                "to keep them, leave fields out with drop_vars, or name the fields to export in fields="
            )

    def keep_fields(self, names: Collection[str]) -> None:
        """Drop all other fields, so that they are never computed."""
        if absent := [name for name in names if not any(name in slab.data for slab in self.slabs)]:
            raise UsageError(f"the slice has no field {', '.join(absent)}")
        for place, slab in enumerate(self.slabs):
            fields = {name: attrs for name, attrs in slab.form.fields.items() if name in (*names, *FLAGS)}
            self.slabs[place] = replace(slab, form=replace(slab.form, fields=fields))

    def volumes(self, selection: Selection) -> list[SlicedVolume]:
        parts: dict[tuple[str, datetime, str], list[tuple[int, int]]] = {}
        repeats = 0
        for number, slab in enumerate(self.slabs):
            for place, (time, source) in enumerate(self.identities(slab)):
                if selection.has(slab.stack.site, time):
                    own = parts.setdefault((slab.stack.site, time, source), [])
                    if any(number == other for other, _ in own):
                        repeats += 1
                    else:
                        own.append((number, place))
        if not parts:
            raise UsageError("no volume of the data fits the selection")
        if repeats:
            warn(f"left out {counted(repeats, 'volume')} with the time and source of an earlier one in the same stack")
        volumes = []
        for key in sorted(parts):
            stacks = {self.slabs[number].stack.grid: self.slabs[number].stack for number, _ in parts[key]}
            volumes.append(SlicedVolume(*key, tuple(parts[key]), tuple((stack, 0) for stack in stacks.values())))
        return volumes

    def identities(self, slab: Slab) -> Iterator[tuple[datetime, str]]:
        if not slab.form.is_padded:
            sweeps = [own.data for own in self.slabs if not own.form.is_padded]
            yield start_of(slab.facts, sweeps), str(slab.facts.get("source", ""))
            return
        times, source = (
            np.atleast_1d(slab.data["time"].values).astype("M8[s]").tolist(),
            slab.data.variables.get("source"),
        )
        known = source is not None and source.dims in ((), ("time",)) and source.chunks is None
        sources = np.broadcast_to(slab.data["source"].values if known else "", len(times))
        yield from zip(times, map(str, sources), strict=True)

    def compute(self, compute: Compute, volumes: int) -> Compute:
        """Data in memory stay in this process, and so do few volumes, unless the user has said where to run."""
        chosen = (compute.client, compute.workers, compute.scheduler, compute.cluster)
        lazy = any(slab.unstacker.is_lazy for slab in self.slabs)
        here = self._holds_futures or (all(one is None for one in chosen) and (volumes <= _FEW or not lazy))
        return Compute(workers=0, timeout=compute.timeout) if here else compute

    def samples(self) -> list[Sample]:
        """Samples of the files and stores that the lazy variables come from."""
        layers = self._graph.layers.items()
        decodings = (task.func for name, own in layers if _FILES.fullmatch(str(name)) for task in own.values())
        locations = (node.value for name, own in layers if _STORE.fullmatch(str(name)) for node in own.values())
        return list({*input_samples(one.item for one in decodings), *(store_sample(one.store) for one in locations)})

    @cached_property
    def _graph(self) -> HighLevelGraph:
        return HighLevelGraph.merge(*(slab.unstacker.graph()[0] for slab in self.slabs))

    @cached_property
    def _holds_futures(self) -> bool:
        # A persisted array is a layer of futures alone.
        return "distributed" in sys.modules and any(
            layer.is_materialized() and type(next(iter(layer.values()), None)).__name__ == "Future"
            for layer in self._graph.layers.values()
        )

    def computed(self, volume: SlicedVolume, *, packable: bool = True) -> Computed:
        if (last := self._last.get(volume.parts)) is not None:
            return last
        self._last.clear()
        slabs = [self.slabs[number] for number, _ in volume.parts]
        tasks = {
            (key := f"unstack-{id(self):x}-{number}-{place}"): slab.unstacker.task(
                key, place, range(slab.unstacker.sweeps)
            )
            for slab, (number, place) in zip(slabs, volume.parts, strict=True)
        }
        needed, _ = cull(self._graph, list({key for task in tasks.values() for key in task.dependencies}))
        get = (self._holds_futures and get_scheduler()) or dask.get
        found = [
            (values, slab.form, own)
            for slab, sweeps in zip(slabs, get(needed | tasks, list(tasks)), strict=True)
            for values in sweeps
            if (own := sweep_of(values, slab.form, volume.time))
        ]
        if not found:
            raise UsageError("the slice holds no gate of this volume")
        whole = volume_of(volume.site, volume.time, found)
        ordered = sorted((own for _, _, own in found), key=lambda own: own.sweep.number)
        whole.sweeps = [own.sweep for own in ordered]
        result = Computed(whole, [own.checksum for own in ordered], [own.tally for own in ordered])
        _require_own_site(result, slabs[0])
        if packable:
            _require_packable(whole)
        self._last[volume.parts] = result
        return result

    def forget(self) -> None:
        """The last volume, which is kept for a caller that asks for it piece by piece."""
        self._last.clear()


def _require_own_site(computed: Computed, slab: Slab) -> None:
    """xr.concat keeps the attributes of its first stack. A site that the user has renamed is no such mistake."""
    site = computed.volume.site
    sites = {checksum["whole"]["site"] for checksum in computed.checksums if checksum}
    if slab.form.is_padded and slab.data["range"].attrs.get("site") == site and sites - {site}:
        raise DpqcError(f"it is a volume of {min(sites - {site})} in a stack of {site}; keep sites apart in a tree")


def _require_packable(volume: Volume) -> None:
    for sweep in volume.sweeps:
        for name in sweep.fields.keys() & FIELDS.keys() - set(_SATURATING):
            if isinstance(values := sweep.fields[name], np.ndarray):  # the others are as a run would store them
                top = max(np.fmax.reduce(values, None, initial=0), -np.fmin.reduce(values, None, initial=0))
                if top > (most := 32767 * FIELDS[name].step) * 1.00001:
                    raise DpqcError(f"{name} reaches {top:g}, and holds at most {most:g}; give it another name")


def _slab(data: xr.Dataset, root: xr.Dataset) -> Slab:
    if missing := [name for name in ("time", "azimuth", "elevation") if name not in data.variables]:
        raise UsageError(
            f"the data have no {missing[0]}, so they are not made of sweeps; to_netcdf writes such results"
        )
    if 0 in data.sizes.values():
        raise UsageError(f"the slice is empty along {next(dim for dim, size in data.sizes.items() if not size)}")
    attrs = {**data["range"].attrs, **data.attrs}
    if is_padded := "site" in attrs and "sweep_mode" in attrs and data["time"].dims in ((), ("time",)):
        site, mode, facts = (
            attrs["site"],
            attrs["sweep_mode"],
            {"settings": attrs["settings"]} if "settings" in attrs else {},
        )
    elif len({*data["azimuth"].dims, *data["elevation"].dims}) == 1:
        facts, mode = facts_of(data, root), mode_of(data)
        if not (site := site_id(str(facts.get("site") or facts.get("instrument_name") or "").replace("None", ""))):
            raise UsageError("the volume does not name its radar; give its root the attribute 'site'")
        if "source_format" not in attrs and "qc_flags" not in data and CHECKSUM not in attrs:
            data = conformed(data, {}, source_format(data, root.attrs))
    else:
        raise UsageError("the stack has lost its attributes 'site' and 'sweep_mode'; give them back with assign_attrs")
    form = Form.of(data, mode, is_padded=is_padded)
    if not form.fields.keys() - set(FLAGS) and "qc_flags" not in data:
        raise UsageError(f"the slice holds no field, such as {', '.join(list(FIELDS)[:3])}")
    return Slab(
        data, Stack(site_id(site), stack_name(form.grid, ()), form.grid, further=form.further_fields), form, facts
    )
