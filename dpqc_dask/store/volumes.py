"""Single volumes from a store, without their padding."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from datetime import datetime
from functools import cache
from typing import Any

import numpy as np

from ..files.storage import Folder
from ..model.errors import StoreError, UsageError
from ..model.fields import FIELDS, field_bits, field_names, is_masked
from ..model.flags import tests_in, widened
from ..model.selection import Selection
from ..model.times import iso
from ..model.volume import PROVENANCE, SWEEP_NUMBERS, VOLUME_NUMBERS, Coded, Gates, Sweep, Volume
from .chunks import Index, Tiles
from .layout import BLOCK, COLUMNS, EXACT_PREFIX, MASK_PREFIX, MISSING, TABLES, Stack
from .metadata import site_names
from .packed_volume import Row, array_names, fold_confidences, further_steps, skipped_sweeps
from .table import Columns, Rows, read_steadily, selected_rows, site_rows
from .tile_reader import TileReader

_LABELS = tuple(name for name in COLUMNS if name not in TABLES)
_BLOCKS: dict[tuple[object, ...], Columns] = {}  # the last few read, since a worker's volumes follow each other


@cache
def values_by_code(step: float) -> np.ndarray:
    codes = np.arange(1 << 16, dtype=np.uint16).view(np.int16)
    return np.where(codes == MISSING, np.nan, codes / round(1 / step)).astype(np.float32)


def unpacked(name: str, packed: np.ndarray, tiles: Tiles | None = None) -> Gates:
    if name in FIELDS:
        return Coded(packed.view(np.uint16), values_by_code(FIELDS[name].step), tiles)
    return packed.view("M8[ms]") if name == "ray_time" else packed


@dataclass(frozen=True)
class StoredVolume:
    """Enough to find a volume again, and small enough to send to a worker."""

    site: str
    time: datetime
    content_id: int
    places: tuple[tuple[Stack, int], ...]

    @property
    def name(self) -> str:
        return f"{self.site} {iso(self.time)}"

    def rows(
        self, store: Folder, listing: str | None = None, names: tuple[str, ...] = (*_LABELS, "rain_sweep")
    ) -> list[Row]:
        """Volumes that were found in one `listing` share what is read of the tables."""
        rows = []
        for stack, slot in self.places:
            block, place = divmod(slot, BLOCK)
            if (columns := _BLOCKS.get(key := (listing, stack.path, block, names))) is None:
                columns = read_steadily(store, stack, names, [block])
                if len(_BLOCKS) > 5:
                    _BLOCKS.clear()
                if listing:
                    _BLOCKS[key] = columns
            if not columns["finished"][place] or columns["content_id"][place] != self.content_id:
                raise StoreError(f"{self.name} is being replaced in {store}; try again")
            rows.append({name: values[place] for name, values in columns.items()})
        return rows

    def load(
        self,
        store: Folder,
        names: Collection[str] | None = None,
        sweeps: Collection[int] | None = None,
        rows: list[Row] | None = None,
        tests: tuple[str, ...] | None = None,
    ) -> Volume:
        """The chosen sweeps, with the chosen fields and flags as far as it has them.

        `tests` gives the bits of further tests, if they are not to follow the volume's own order.
        """
        rows = rows or self.rows(store)
        loaded, skipped = list[Sweep](), dict[str, None]()
        steps = {name: done for row in rows for name, done in further_steps(row["further_steps"]).items()}
        tests = tuple(name for name, done in steps.items() if "gates" in done) if tests is None else tests
        for (stack, slot), row in zip(self.places, rows, strict=True):
            own_steps = further_steps(row["further_steps"])
            reader = TileReader(store / stack.path, slot, self.content_id)
            for index in range(row["n_sweeps"]):
                if sweeps is None or row["sweep_number"][index] in sweeps:
                    lacking = [name for name, done in own_steps.items() if index in done["skipped"]]
                    loaded.append(sweep := self._sweep(reader, stack, row, index, names, lacking))
                    if "qc_flags" in sweep.fields:
                        masks = {n: sweep.fields.pop(MASK_PREFIX + n) for n in tests if MASK_PREFIX + n in sweep.fields}
                        sweep.fields["qc_flags"] = widened(sweep.fields["qc_flags"], tests, masks)
                    sweep.skipped_tests = int(widened(row["skipped_tests"][index], tests, dict.fromkeys(lacking, True)))
                    sweep.dealias_skipped = index in own_steps.get("VC", {}).get("declined", ())
                    if index < (sure := fold_confidences(own_steps)).size:
                        sweep.fold_confidence = float(sure[index])
                    said = [name for name, own in skipped_sweeps(own_steps).items() if index in own]
                    skipped |= dict.fromkeys([*tests_in(int(row["skipped_tests"][index])), *said])
            reader.confirm()
        row = rows[0]
        numbers: dict[str, Any] = {name: float(row[name]) for name in VOLUME_NUMBERS}
        attrs = {name: np.asarray(row[name]).item() for name in PROVENANCE} | {"skipped_tests": " ".join(skipped)}
        attrs |= (
            {"plugins": ", ".join(sorted(origins))} if (origins := {d["origin"] for d in steps.values()} - {""}) else {}
        )
        return Volume(
            self.site, row["source_format"], sorted(loaded, key=lambda sweep: sweep.number), **numbers,
            scan_name=row["scan_name"], partial=bool(row["partial"]), start=self.time, attrs=attrs, further_tests=tests,
            further_fields={n: own for s, _ in self.places for n, own in s.further_fields.items() if n in steps},
            corrections=row["corrections"].splitlines(), unused=dict.fromkeys(row["unused_fields"].split(), ""),
        )  # fmt: skip

    def _sweep(
        self, reader: TileReader, stack: Stack, row: Row, index: int, names: Collection[str] | None,
        skipped: Collection[str],
    ) -> Sweep:  # fmt: skip
        shape = int(row["n_rays"][index]), int(row["n_gates"][index])
        stored = array_names(row)
        gridded = field_names(int(row["recorded_fields"][index]))
        gridded += [
            name for name in stored if name not in skipped and (name.startswith("qc_") or name in stack.further)
        ]
        gridded = [name for name in gridded if not name.startswith(EXACT_PREFIX) or name in (names or ())]
        masks = [MASK_PREFIX + test for test in stack.further_tests if names and "qc_flags" in names]
        shapes: dict[str, tuple[int, ...]] = {n: shape for n in gridded if names is None or n in (*names, *masks)}
        shapes |= {name: shape[:1] for name in stored if name in ("azimuth", "elevation", "ray_time", "ray_nyquist")}

        def read(name: str) -> Gates:
            tiles = dict[Index, bytes]() if stack.is_raw and not is_masked(name) else None  # a run stores these again
            return unpacked(name, reader.sweep(name, index, shapes[name], tiles), tiles)

        arrays: dict[str, Any] = dict(zip(shapes, reader.stack.each(read, shapes), strict=True))
        numbers: dict[str, Any] = {name: float(row[name][index]) for name in SWEEP_NUMBERS}
        ray_nyquist = arrays.pop("ray_nyquist", np.array(np.nan))
        return Sweep(
            stack.grid, float(row["fixed_angle"][index]), arrays.pop("azimuth"), arrays.pop("elevation"),
            arrays.pop("ray_time"), shape[1], arrays, int(row["sweep_number"][index]), bool(row["is_repeat"][index]),
            **numbers, ray_nyquist=None if np.isnan(ray_nyquist).all() else ray_nyquist,
        )  # fmt: skip


def stored_volumes(found: Iterable[Rows]) -> list[StoredVolume]:
    """The volumes that these rows are parts of, by site and time."""
    places: dict[tuple[str, datetime, int], list[tuple[Stack, int]]] = {}
    for rows in found:
        for time, content_id, slot in zip(
            rows.times, rows.columns["content_id"].tolist(), rows.slots.tolist(), strict=True
        ):
            places.setdefault((rows.stack.site, time, content_id), []).append((rows.stack, slot))
    return [StoredVolume(*key, tuple(places[key])) for key in sorted(places)]


def find_volumes(
    store: Folder, selection: Selection, sweeps: Collection[int] | None = None, fields: Collection[str] | None = None
) -> list[StoredVolume]:
    """The chosen volumes that have any of those sweeps and fields, by site and time.

    An empty choice is refused with what the store does hold.
    """
    chosen = []
    most_sweeps, recorded, further = 0, 0, dict[str, None]()
    for rows in selected_rows(store, selection, ("sweep_number", "recorded_fields", "further_arrays")):
        further |= dict.fromkeys(rows.stack.further_fields)
        derived = np.array([bool({*names.split()} & {*(fields or ())}) for names in rows.columns["further_arrays"]])
        numbers, bits = rows.columns["sweep_number"], rows.columns["recorded_fields"]
        most_sweeps, recorded = max(most_sweeps, numbers.max() + 1), recorded | np.bitwise_or.reduce(bits, None)
        wanted = ((bits & field_bits(fields or FIELDS) != 0) | derived[:, None]) & (
            sweeps is None or np.isin(numbers, list(sweeps))
        )
        chosen.append(rows.where(wanted.any(1)))
    volumes = stored_volumes(chosen)
    lacking = [name for name in fields or () if name not in (*field_names(recorded), *further)]
    if most_sweeps and (lacking or not volumes):
        raise UsageError(
            f"the chosen volumes of {store} have no {'field ' + ', '.join(lacking) if lacking else 'such sweeps'}; "
            f"they hold sweeps 0 to {most_sweeps - 1} and the fields {', '.join([*field_names(recorded), *further])}"
        )
    if not volumes:
        raise nothing_selected(store)
    return volumes


def nothing_selected(store: Folder) -> UsageError:
    return UsageError(f"no volume in {store} fits the selection; it holds {contents_line(store)}")


def contents_line(store: Folder) -> str:
    spans = []
    for site in site_names(store):
        if times := sorted({time for rows in site_rows(store, site) for time in rows.times}):
            spans.append(f"{site} ({len(times)} from {iso(times[0])} to {iso(times[-1])})")
    return ", ".join(spans) or "no volumes"
