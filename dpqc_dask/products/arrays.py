"""Volumes for the products from stacks, trees or a store's path, as tasks of a dask graph."""

import math
import os
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from ..model.errors import UsageError
from ..model.fields import FIELDS
from ..model.selection import Selection
from ..model.volume import PPI_MODES, variable_attrs
from ..stacks.form import CHECKSUM, TALLY
from ..stacks.from_store import _Locations
from ..stacks.graphs import OnDemand, extraction_of
from ..stacks.slices import Slab, Slices
from ..stacks.unstacking import Form, Unstacker, Values, sweep_of, volume_of
from .beams import FLAGS, RAIN, RAIN_INPUTS, Beams, OpenVolume, Position, blind_sweeps
from .options import Choosing
from .sources import Entry, Source, in_field_order, joined
from .stored import StoredPart, StoreOpener, store_source

_LABELS = {
    "latitude": math.nan, "longitude": math.nan, "altitude": math.nan, "source": "", "settings": "",
    "wavelength": math.nan, "melting_level": math.nan,
}  # fmt: skip


class Layer(NamedTuple):
    """Tasks with the keys (name, number), and all that they depend on."""

    name: str
    graph: HighLevelGraph

    def result(self, number: int) -> TaskRef:
        return TaskRef((self.name, number))


def new_layer(
    title: str, counts: tuple[int, ...], task: Callable[[Any], Task], graph: HighLevelGraph, below: Collection[str]
) -> Layer:
    """`task` makes the task of a key when it is first asked for, so a year of volumes costs nothing to lay out."""
    name = f"{title}-{uuid.uuid4().hex}"
    layers = {**graph.layers, name: OnDemand(name, counts, task)}
    return Layer(name, HighLevelGraph(layers, {**graph.dependencies, name: set(below)}))


def mapped(title: str, count: int, function: Callable[[Any], Any], below: Layer) -> Layer:
    return new_layer(title, (count,), lambda key: Task(key, function, below.result(key[1])), below.graph, [below.name])


def opened_volumes(source: Source, names: Collection[str]) -> Layer:
    """An OpenVolume for each entry, which can give these fields."""
    opener, entries = source.opener, source.entries
    if isinstance(opener, ArrayOpener):
        return opener.layer(entries, names)

    def task(key: Any) -> Task:
        return Task(key, partial(opener.open, entries[key[1]]))

    name = f"open-{opener.listing}"  # all fields share it
    return Layer(name, HighLevelGraph({name: OnDemand(name, (len(entries),), task)}, {name: set()}))


@dataclass
class ArrayOpener:
    slabs: list[Slab]

    def layer(self, entries: Sequence[Entry], names: Collection[str]) -> Layer:
        unstackers, forms = {}, {}
        for number in {number for entry in entries for number, _ in entry.parts}:
            slab, needed = self.slabs[number], {*names}
            if RAIN in names:
                needed |= {FLAGS, *(() if RAIN in slab.form.fields else RAIN_INPUTS)}
            forms[number] = replace(slab.form, fields={n: own for n, own in slab.form.fields.items() if n in needed})
            # A checksum would read every field.
            data = slab.data.drop_vars([CHECKSUM, TALLY], errors="ignore")
            facts = {name: value for name, value in slab.facts.items() if name not in (CHECKSUM, TALLY)}
            unstackers[number] = Unstacker(data, forms[number], facts)
        graphs = [unstacker.graph() for unstacker in unstackers.values()]

        def task(key: Any) -> Task:
            entry = entries[key[1]]
            parts = (unstackers[n].task(None, place, range(unstackers[n].sweeps)) for n, place in entry.parts)
            return Task(key, partial(_opened, entry, [forms[number] for number, _ in entry.parts]), *parts)

        below = {name for _, own in graphs for name in own}
        return new_layer("open", (len(entries),), task, HighLevelGraph.merge(*(own for own, _ in graphs)), below)


def _opened(entry: Entry, forms: list[Form], *parts: list[Values]) -> OpenVolume:
    found = [
        (values, form, own)
        for form, sweeps in zip(forms, parts, strict=True)
        for values in sweeps
        if (own := sweep_of(values, form, entry.time))
    ]
    if not found:  # padding, as for a file that could not be read
        return OpenVolume(entry.position, math.nan, [])
    volume, sweeps = volume_of(entry.site, entry.time, found), []
    recorded = [int(np.nan_to_num(values.get("recorded_fields") or 0)) for values, _, _ in found]
    for (_, form, own), bits, is_blind in zip(found, recorded, blind_sweeps(recorded), strict=True):
        sweep, tests = own.sweep, form.tests
        # A field without any value is dropped from a sweep, unless the sweep is known to have recorded it.
        names = {*sweep.fields, *(name for name in form.fields if not (bits and name in FIELDS))}
        computes_rain = RAIN not in form.fields and {"CZ", FLAGS} <= names
        tested = "CZ" if computes_rain else RAIN
        if tested in names and FLAGS in sweep.fields and not sweep.values(FLAGS).all():
            is_blind |= tested not in sweep.fields or bool(np.isnan(sweep.values(tested)).all())
        names |= {RAIN} if computes_rain else set()
        sweeps.append(Beams(replace(volume, further_tests=tests), sweep, names - {"CZ", RAIN} if is_blind else names))
        sweeps[-1].computes_rain = computes_rain
    if len(parts) > 1:
        sweeps.sort(key=lambda beams: beams.sweep.number)
    own_position = Position(volume.latitude, volume.longitude, volume.altitude)
    if own_position.is_near(entry.position):
        own_position = entry.position._replace(altitude=volume.altitude)
    position = own_position if math.isfinite(sum(own_position)) else entry.position
    return OpenVolume(position, volume.beam_width_v, sweeps)


def _label(slab: Slab, name: str, count: int) -> list[Any]:
    """For each volume. Where a label needs the files decoded, that of the first volume stands for all."""
    variable = slab.data.variables.get(name)
    if variable is None:
        return [slab.facts.get(name, _LABELS[name])] * count
    variable = variable.isel({dim: 0 for dim in variable.dims if dim != "time" or not slab.form.is_padded})
    if variable.chunks is None:
        return list(np.broadcast_to(variable.values, count).tolist())
    if name not in Position._fields:
        return [slab.facts.get(name, _LABELS[name])] * count
    firsts = (variable[place] if variable.ndim else variable for place in range(count))
    return [next((value for one in firsts if math.isfinite(value := float(one.values))), math.nan)] * count


def _stored_behind(slab: Slab) -> _Locations | None:
    """Where a stack's volumes lie in a store, if its gates and rays are just as `open_store` gave them."""
    found = set()
    for name in (*slab.form.fields, "azimuth", "elevation"):
        variable = slab.data.variables[name]
        own = extraction_of(variable.data) if variable.chunks is not None and variable.dims[0] == "time" else None
        if own is None or own.name != name or not own.pieces.name.startswith("locations-"):
            return None
        found.add(own.pieces)
    pieces = found.pop()
    if found or pieces.grid != slab.form.grid or FLAGS not in slab.form.fields:
        return None
    locations: _Locations = pieces.graph.layers[pieces.name][pieces.name].value
    # A stack that lacks fields must not get them from the store.
    return None if slab.left_out else locations


def _entries(
    slab: Slab, number: int, times: list[datetime], selection: Selection, stored: _Locations | None
) -> Iterator[Entry]:
    labels = {name: _label(slab, name, len(times)) for name in _LABELS}
    grid, sweeps = slab.form.grid, slab.data.sizes.get("sweep", 1) if slab.form.is_padded else 1
    modes, reach = frozenset([grid.mode]), grid.first_gate + grid.gate_spacing * (slab.form.gates - 0.5)
    for place, time in enumerate(times):
        if not selection.has(slab.stack.site, time):
            continue
        part: Any = (number, place)
        if stored:
            picks = None if stored.sweeps is None else tuple(n for n in stored.sweeps[place].tolist() if n >= 0)
            content_id = int(stored.rows.columns["content_id"][place])
            part = StoredPart(stored.rows.stack, int(stored.rows.slots[place]), content_id, picks)
        own = {name: values[place] for name, values in labels.items()}
        position = Position(*(float(own.pop(name)) for name in Position._fields))
        own |= {name: own[name] if isinstance(own[name], str) else "" for name in ("source", "settings")}
        yield Entry(slab.stack.site, time, position, (part,), modes, sweeps * (grid.mode in PPI_MODES), reach, **own)


def source_of(data: Any, choice: Choosing, selection: Selection | None = None) -> Source:
    """`selection` overrules that of the choice."""
    selection = selection or choice.selection
    if isinstance(data, str | os.PathLike):
        return store_source(data, selection, choice.storage_options)
    slices = Slices.of(data)
    slabs, stored = slices.slabs, [_stored_behind(slab) for slab in slices.slabs]
    from_store = all(stored) and len({own.store.url for own in stored if own}) == 1
    parts: list[Entry] = []
    for number, slab in enumerate(slabs):
        times = [time for time, _ in slices.identities(slab)]
        parts += _entries(slab, number, times, selection, stored[number] if from_store else None)
    if not parts:
        raise UsageError("no volume of the data fits the selection")
    entries = joined(parts)
    entries = entries if from_store else [_without_copies(entry, slabs) for entry in entries]
    used = [slab for slab in slabs if selection.has_site(slab.stack.site)]
    tests = tuple(dict.fromkeys(test for slab in used for test in slab.form.tests))
    fields = {
        name: variable_attrs(name, tests, slab.form.further_fields)
        for slab in used
        for name in slab.form.fields
        if name != "qc_restored"
    }
    classes = {
        name
        for slab in used
        for name in slab.form.fields
        if slab.data[name].dtype.kind in "iub" or "flag_values" in slab.data[name].attrs
    }
    if from_store and stored[0]:
        store = stored[0].store
        return Source(str(store), entries, in_field_order(fields), StoreOpener(store, tests), classes)
    if len({slab.form.tests for slab in used}) > 1 and FLAGS in fields:
        fields[FLAGS] = {"long_name": fields[FLAGS]["long_name"]}  # the further bits differ from stack to stack
    return Source("the data", entries, in_field_order(fields), ArrayOpener(slabs), classes)


def _without_copies(entry: Entry, slabs: list[Slab]) -> Entry:
    """A stack may hold a time twice, as after a concat of overlapping stacks. The first counts."""
    parts = tuple(reversed(dict(reversed(entry.parts)).items()))
    if len(parts) == len(entry.parts):
        return entry
    ppis = sum(slabs[n].data.sizes.get("sweep", 1) for n, _ in parts if slabs[n].form.grid.mode in PPI_MODES)
    return replace(entry, parts=parts, ppis=ppis)
