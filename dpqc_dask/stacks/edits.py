"""A worker's side of `write_store`: packing a volume, and finding how it differs from its source."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np

from ..catalog.listing import Item
from ..files.storage import Folder
from ..model.errors import DpqcError, cause_of
from ..model.flags import FURTHER
from ..model.volume import SWEEP_NUMBERS, VOLUME_NUMBERS, Volume
from ..run.encoding import pack_given, pack_raw, pack_volume
from ..run.given import Given
from ..run.tasks import QcJob, source_columns
from ..store.layout import BLOCK, COLUMNS, EXACT_PREFIX, MASK_PREFIX, TABLES
from ..store.packed_volume import PackedVolume, Row, further_steps, seal
from ..store.raw import RawVolume, load_raw
from ..store.table import read_steadily
from ..store.volumes import StoredVolume
from .origin import StoreOrigin
from .slices import SlicedVolume, Slices
from .sources import FileOrigin

_PROVENANCE = (
    "source", "source_version", "source_files", "reader_revision", "package_version", "settings", "settings_id",
    "qc_height", "melting_level", "sounding", "edited",
)  # fmt: skip
_NUMBERS = (*VOLUME_NUMBERS, *SWEEP_NUMBERS, "fixed_angle")


@dataclass
class WriteJob(QcJob):
    slices: Slices
    volumes: dict[str, SlicedVolume]
    stored: dict[tuple[int, datetime], StoredVolume]
    mark: str  # stands for the source's version in an edited volume
    raw: bool

    def is_remote(self, item: Item) -> bool:
        return False

    def fetch(self, item: Item) -> Any:
        return None

    def process(self, item: Item, fetched: Any) -> PackedVolume:
        volume = self.volumes[item.name]
        if self.slices.is_untouched(volume):
            packed, edits = self._reference(volume, None)
        else:
            packed, edits = self._compared(item, volume)
        if edits:
            for part in packed.parts:
                lines = dict.fromkeys([*part.row["edited"].splitlines(), *edits])
                part.row |= {
                    "edited": "\n".join(lines),
                    "source": item.name,
                    "source_version": self.mark,
                    "source_files": "",
                }
        return seal(packed)

    def _compared(self, item: Item, volume: SlicedVolume) -> tuple[PackedVolume, list[str]]:
        given = self.slices.given(volume)
        known = given.volume.attrs
        columns = {
            name: known.get(name, COLUMNS[name].fill)
            for name in ("settings", "qc_height", "melting_level", "sounding", "edited")
        }
        columns |= {"settings": known["settings"] or "{}", "settings_id": known["settings_id"] or "unknown"}
        try:
            reference, edits = self._reference(volume, {sweep.number for sweep in given.volume.sweeps})
        except DpqcError as error:
            return self._packed(given, columns), [f"it could not be compared with its source ({cause_of(error)})"]
        given.origins = {name: done["origin"] for name, done in further_steps(reference.row["further_steps"]).items()}
        columns = {name: reference.row[name] for name in _PROVENANCE}
        if known["settings"] and isinstance(self.slices.slabs[volume.parts[0][0]].origin, StoreOrigin):
            columns["settings"] = known["settings"]  # QC may have been applied to what the store gave
        given.volume.attrs["settings"] = columns["settings"]
        packed = self._packed(given, columns)
        changes = list(_differences(packed, reference))
        return packed if changes else reference, [*edits, *changes]

    def _packed(self, given: Given, columns: Row) -> PackedVolume:
        if self.raw and given.volume.further_fields:
            raise DpqcError(
                f"a raw store holds only the radar's own fields, not {', '.join(given.volume.further_fields)}"
            )
        return pack_raw(given.volume, columns) if self.raw else pack_given(given, columns)

    def _reference(self, volume: SlicedVolume, numbers: set[int] | None) -> tuple[PackedVolume, list[str]]:
        """What the source gives for those sweeps, or for the ones that were opened."""
        first = volume.parts[0][0]
        origin = self.slices.slabs[first].origin

        def cut(whole: Volume) -> tuple[Volume, list[str]]:
            assert origin
            opened = [s for stack, _ in volume.places for s in origin.choice.among(whole.by_grid().get(stack.grid, []))]
            kept = [s for s in whole.sweeps if (s.number in numbers if numbers else any(s is one for one in opened))]
            if not kept:
                raise DpqcError("it has none of the sweeps")
            return replace(whole, sweeps=kept), ["sweeps are left out"] * (len(kept) < len(whole.sweeps))

        if isinstance(origin, FileOrigin) and volume.time in origin.sources:
            decoding, effective = origin.sources[volume.time], origin.effective(volume.time)
            loaded = replace(decoding, effective=effective).whole()
            (chosen, edits), columns = cut(loaded.volume), source_columns(decoding.item, loaded)
            if origin.judged:
                return pack_volume(chosen, effective, columns), edits
            return pack_raw(chosen, effective.resolved.raw_columns | columns), edits
        if not isinstance(origin, StoreOrigin) or (stored := self.stored.get((first, volume.time))) is None:
            raise DpqcError("that is not known, or has been replaced")
        rows = stored.rows(origin.store)
        columns = {name: np.asarray(rows[0][name]).item() for name in _PROVENANCE}
        if origin.raw:
            chosen, edits = cut(load_raw(RawVolume(origin.store, stored, self.run)))
            return pack_raw(chosen, columns), edits
        chosen, edits = cut(stored.load(origin.store, rows=rows))
        packed = pack_given(_as_given(chosen, rows), columns)
        if not edits:
            _copy_tables(origin.store, stored, packed)
        return packed, edits


def _as_given(volume: Volume, rows: list[Row]) -> Given:
    given = Given(volume)
    for row in rows:
        steps = further_steps(row["further_steps"])
        given.origins |= {name: done["origin"] for name, done in steps.items()}
        for place, number in enumerate(row["sweep_number"][: row["n_sweeps"]].tolist()):
            further = (
                FURTHER << bit for bit, name in enumerate(volume.further_tests) if place in steps[name]["skipped"]
            )
            given.skipped[number] = int(row["skipped_tests"][place]) & (FURTHER - 1) | sum(further)
    return given


def _copy_tables(store: Folder, stored: StoredVolume, packed: PackedVolume) -> None:
    """They were counted before the values were rounded."""
    for stack, slot in stored.places:
        block, place = divmod(slot, BLOCK)
        columns = read_steadily(store, stack, (*TABLES, "further_steps"), [block])
        row = next(part.row for part in packed.parts if part.grid == stack.grid)
        row |= {name: columns[name][place] for name in (*TABLES, "further_steps")}
        row["gate_counts"] = columns["gate_counts"][place, : row["n_sweeps"]]


def _differences(ours: PackedVolume, theirs: PackedVolume) -> Iterator[str]:
    assert ours.tiles is not None and theirs.tiles is not None

    def shapes(volume: PackedVolume) -> list[Any]:
        return [(part.grid, part.row["n_rays"], part.row["n_gates"]) for part in volume.parts]

    if ours.site != theirs.site:
        yield f"its site was {theirs.site}"
    if shapes(ours) != shapes(theirs):
        yield "rays or gates are left out or moved, and the values may differ too"
        return
    kinds: dict[str, dict[str, None]] = {"changed": {}, "added": {}, "left out": {}}
    for part, other, new, old in zip(ours.parts, theirs.parts, ours.tiles, theirs.tiles, strict=True):
        for name in {*new, *old}:
            if new.get(name, {}) != old.get(name, {}) and not name.startswith(EXACT_PREFIX):
                kind = "left out" if name not in new else "added" if name not in old else "changed"
                kinds[kind][name if name in COLUMNS or not name.startswith(MASK_PREFIX) else "qc_flags"] = None
        for name in _NUMBERS:
            if not np.allclose(part.row[name], other.row[name], 1e-6, 0, equal_nan=True):
                kinds["changed"][name] = None
    yield from (f"{kind}: {', '.join(sorted(names))}" for kind, names in kinds.items() if names)
