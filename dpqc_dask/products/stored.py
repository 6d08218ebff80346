"""Volumes for the products, straight from a store. Only the chunks that a product looks at are read."""

import uuid
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..files.storage import Folder, Options, PathLike
from ..model.errors import UsageError, warn
from ..model.fields import FIELDS, field_names
from ..model.flags import widened
from ..model.selection import Selection
from ..model.volume import PPI_MODES, VOLUME_NUMBERS, Gates, Sweep, Volume, variable_attrs
from ..store.layout import MASK_PREFIX, Stack, bulk_names
from ..store.metadata import require, site_names
from ..store.packed_volume import array_names, further_steps
from ..store.table import Rows, selected_rows
from ..store.tile_reader import TileReader
from ..store.volumes import StoredVolume, nothing_selected, unpacked
from .beams import FLAGS, HIDDEN, HIDING_TESTS, RAIN, Beams, OpenVolume, Position, blind_sweeps
from .sources import Entry, Source, in_field_order, joined

_LISTED = (
    *Position._fields, "n_gates", "source", "settings", "wavelength", "melting_level", "stored_arrays",
    "further_arrays",
)  # fmt: skip
_OPENED = (
    "n_sweeps", "n_rays", "n_gates", "fixed_angle", "sweep_number", "is_repeat", "recorded_fields", "stored_arrays",
    "further_arrays", "further_steps", "settings", "qc_height", "wavelength", "phase_period", "beam_width_v",
    "source_format",
)  # fmt: skip


class StoredPart(NamedTuple):
    stack: Stack
    slot: int
    content_id: int
    sweeps: tuple[int, ...] | None = None  # places along `sweep`; None for all


class _StoredBeams(Beams):
    def __init__(
        self, volume: Volume, sweep: Sweep, names: Collection[str], reader: TileReader, index: int, masks: list[str]
    ) -> None:
        """`masks` are the further tests that the volume has an array for."""
        super().__init__(volume, sweep, names)
        self.reader, self.index, self.masks = reader, index, masks

    def _packed(self, name: str, tiles: np.ndarray) -> np.ndarray:
        return self.reader.gates(name, self.index, (self.sweep.rays, self.sweep.gates), tiles)

    def _masks(self, tests: Collection[str], tiles: np.ndarray) -> dict[str, np.ndarray]:
        held = (t for t in self.masks if t in tests and self.reader.holds_any(MASK_PREFIX + t, self.index, tiles))
        return {test: self._packed(MASK_PREFIX + test, tiles) != 0 for test in held}

    def confirm(self) -> None:
        self.reader.confirm()

    def ray_times(self) -> np.ndarray:
        return self.reader.rays("ray_time", self.index, self.sweep.rays).view("M8[ms]")

    def read(self, name: str, tiles: np.ndarray) -> Gates:
        values, tests = self._packed(name, tiles), self.volume.further_tests
        return widened(values, tests, self._masks(tests, tiles)) if name == FLAGS else unpacked(name, values)

    def rain_flags(self, tiles: np.ndarray) -> np.ndarray:
        flags = self._packed(FLAGS, tiles)
        for mask in self._masks(HIDING_TESTS, tiles).values():
            flags[mask] = HIDDEN
        return flags


@dataclass(frozen=True)
class StoreOpener:
    store: Folder
    tests: tuple[str, ...]  # the further ones, in the order of their bits
    listing: str = field(default_factory=lambda: uuid.uuid4().hex)

    def open(self, entry: Entry) -> OpenVolume:
        sweeps = [beams for part in entry.parts for beams in self._sweeps(entry, part)]
        if len(entry.parts) > 1:
            sweeps.sort(key=lambda beams: beams.sweep.number)
        return OpenVolume(entry.position, sweeps[0].volume.beam_width_v, sweeps)

    def _sweeps(self, entry: Entry, part: StoredPart) -> Iterator[Beams]:
        stack, stored = part.stack, StoredVolume(entry.site, entry.time, part.content_id, ((part.stack, part.slot),))
        (row,) = stored.rows(self.store, self.listing, _OPENED)
        reader, arrays = TileReader(self.store / stack.path, part.slot, part.content_id), array_names(row)
        steps, masks = further_steps(row["further_steps"]), [t for t in self.tests if MASK_PREFIX + t in arrays]
        volume = Volume(
            entry.site, row["source_format"], [], *entry.position, further_tests=self.tests,
            attrs={"settings": row["settings"], "qc_height": row["qc_height"]},
        )  # fmt: skip
        for name in VOLUME_NUMBERS.keys() & row.keys():
            setattr(volume, name, float(row[name]))
        blind = blind_sweeps(row["recorded_fields"][: row["n_sweeps"]].tolist())
        computes_rain = RAIN not in arrays and FLAGS in arrays
        for index in range(row["n_sweeps"]) if part.sweeps is None else part.sweeps:
            rays = int(row["n_rays"][index])
            sweep = Sweep(
                stack.grid, float(row["fixed_angle"][index]), reader.rays("azimuth", index, rays),
                reader.rays("elevation", index, rays), np.zeros(rays, "M8[ms]"), int(row["n_gates"][index]), {},
                int(row["sweep_number"][index]), bool(row["is_repeat"][index]),
            )  # fmt: skip
            derived = (n for n in stack.further_fields if index not in steps.get(n, {}).get("skipped", ()))
            names = {*field_names(int(row["recorded_fields"][index])), *derived, FLAGS}.intersection(arrays)
            names |= {RAIN} if computes_rain and "CZ" in names else set()
            beams = _StoredBeams(volume, sweep, names - {"CZ", RAIN} if blind[index] else names, reader, index, masks)
            beams.computes_rain = computes_rain
            yield beams


def _entries(rows: Rows) -> Iterator[Entry]:
    stack, modes = rows.stack, frozenset([rows.stack.grid.mode])
    columns = {name: values.tolist() for name, values in rows.columns.items() if values.ndim == 1}
    reach = (stack.grid.first_gate + stack.grid.gate_spacing * (rows.columns["n_gates"].max(1) - 0.5)).tolist()
    for place, (time, slot) in enumerate(zip(rows.times, rows.slots.tolist(), strict=True)):
        own = {name: values[place] for name, values in columns.items()}
        yield Entry(
            stack.site, time, Position(*(own[name] for name in Position._fields)),
            (StoredPart(stack, slot, own["content_id"]),), modes, own["n_sweeps"] * (stack.grid.mode in PPI_MODES),
            reach[place], own["source"], own["settings"], own["wavelength"], own["melting_level"], (own["content_id"],),
        )  # fmt: skip


def store_source(store: PathLike, selection: Selection, options: Options = None) -> Source:
    folder = require(Folder(store, options))
    if absent := sorted((selection.sites or set()) - set(held := site_names(folder))):
        message = f"{folder} has no site {', '.join(absent)}; its sites are {', '.join(held) or 'none yet'}"
        if len(absent) == len(selection.sites or ()):
            raise UsageError(message)
        warn(message)
    parts, names, further, tests = list[Entry](), set[str](), dict[str, dict[str, str]](), dict[str, None]()
    for rows in selected_rows(folder, selection, _LISTED):
        parts += _entries(rows)
        names |= {*bulk_names(int(np.bitwise_or.reduce(rows.columns["stored_arrays"])))} & {*FIELDS, FLAGS}
        arrays = {name for text in set(rows.columns["further_arrays"]) for name in text.split()}
        further |= {name: attrs for name, attrs in rows.stack.further_fields.items() if name in arrays}
        tests |= {test: None for test in rows.stack.further_tests if MASK_PREFIX + test in arrays}
    if not parts:
        raise nothing_selected(folder)
    fields = {name: variable_attrs(name, tuple(tests), further) for name in (*further, *sorted(names))}
    return Source(str(folder), joined(parts), in_field_order(fields), StoreOpener(folder, tuple(tests)))
