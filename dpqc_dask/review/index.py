"""A site's volumes in the order of time, from the store's tables alone."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..analysis.statistics import table_blocks
from ..catalog.toml import Scope
from ..files.storage import Folder
from ..model.errors import StoreError
from ..model.fields import field_names
from ..model.flags import FURTHER, KEPT_ROW, MEASURES, RESTORED_ROW
from ..model.times import iso
from ..model.volume import PPI_MODES
from ..store.layout import BLOCK, COLUMNS, TABLES
from ..store.packed_volume import Row, further_steps, skipped_sweeps
from ..store.table import Columns, Rows, read_block, read_steadily, site_rows
from ..store.volumes import StoredVolume

_AS_THEY_ARE = ("time", "content_id", "settings", "melting_level", "partial", "scan_name", "lone_echo")
_SUMMED = ["kept", "removed", "heavy_kept", "heavy_removed", "gates", "rain"]
_SAME_ANGLE = 0.15
_MOST_TWINS = 100
_GATES, _HEAVY = MEASURES.index("gates"), MEASURES.index("gates_heavy")


def seconds_of(time: datetime) -> int:
    return int(np.datetime64(time, "s").astype(np.int64))


def time_of(seconds: Any) -> datetime:
    time: datetime = np.datetime64(int(seconds), "s").item()
    return time


@dataclass(frozen=True)
class Entry:
    """One volume, with its row in each stack."""

    key: tuple[str, int, int]  # site, time and content ID
    stored: StoredVolume = field(compare=False)
    rows: list[Row] = field(compare=False)
    place: int = field(compare=False)

    @property
    def row(self) -> Row:
        return self.rows[0]

    def sweeps(self) -> list[dict[str, Any]]:
        found = [
            {"number": int(number), "angle": round(float(angle), 2), "mode": stack.grid.mode}
            for (stack, _), row in zip(self.stored.places, self.rows, strict=True)
            for number, angle in zip(row["sweep_number"][: row["n_sweeps"]], row["fixed_angle"], strict=False)
        ]
        return sorted(found, key=lambda sweep: sweep["number"])  # type: ignore[arg-type, return-value]

    def sweep_number(self, number: int | None, angle: float | None) -> int:
        """Scan strategies change, so a step in time keeps the elevation rather than the number."""
        sweeps = self.sweeps()
        ppis = [sweep for sweep in sweeps if sweep["mode"] in PPI_MODES]
        same = next((sweep for sweep in sweeps if sweep["number"] == number), None)
        if same and (angle is None or same not in ppis or abs(same["angle"] - angle) <= _SAME_ANGLE):
            return int(same["number"])
        wanted = -90 if angle is None else angle
        return int(min(ppis, key=lambda sweep: round(abs(sweep["angle"] - wanted), 1), default=sweeps[0])["number"])

    def measured_fields(self, number: int) -> set[str]:
        """A sweep's fields, without those that the QC derives."""
        bits = (row["recorded_fields"][row["sweep_number"] == number] for row in self.rows)
        return {name for own in np.concatenate(list(bits)) for name in field_names(int(own))} - {"CZ", "SD", "KD"}

    def skipped(self, number: int) -> tuple[int, list[str]]:
        """The bits and the further steps that a sweep skipped."""
        for row in self.rows:
            for index in np.flatnonzero(row["sweep_number"] == number):
                further = skipped_sweeps(further_steps(row["further_steps"]))
                return int(row["skipped_tests"][index]), [name for name, own in further.items() if index in own]
        return 0, []


def _parts(store: Folder, rows: Rows, number: int) -> Iterator[pd.DataFrame]:
    for block in table_blocks(store, rows, (*_AS_THEY_ARE, "is_repeat", "n_rays", "n_gates")):
        # Without repeats, whose number changes from volume to volume.
        counted = ~block["is_repeat"] & (block["n_rays"] > 0)
        counts = np.einsum("vs,vsrm->vrm", counted.astype(np.uint32), block["gate_counts"][..., [_GATES, _HEAVY]])
        kept, removed = counts[:, KEPT_ROW].astype(np.int64), counts[:, 1:RESTORED_ROW].sum(1, np.int64)
        skipped = block["skipped_tests"]
        yield pd.DataFrame(
            {name: pd.Series(block[name], dtype=block[name].dtype) for name in _AS_THEY_ARE}
            | dict(zip(_SUMMED, (kept[:, 0], removed[:, 0], kept[:, 1], removed[:, 1]), strict=False))
            | {
                "gates": (counted * block["n_rays"].astype(np.int64) * block["n_gates"]).sum(1),
                "rain": block["rain"][:, KEPT_ROW],
                "skipped": np.bitwise_or.reduce(skipped, 1),
                "always_skipped": np.bitwise_and.reduce(np.where(counted, skipped, 2 * FURTHER - 1), 1),
                "angle": block["fixed_angle"][:, 0],
                "stack": number,
                "slot": rows.slots[np.searchsorted(rows.columns["time"], block["time"])],
            }
        )


class SiteIndex:
    def __init__(self, store: Folder, site: str) -> None:
        self.store, self.site = store, site
        every = site_rows(store, site)
        self.stacks = [rows.stack for rows in every]
        self.unfinished = sum(rows.unfinished for rows in every)
        frames = [frame for number, rows in enumerate(every) for frame in _parts(store, rows, number)]
        self.parts = pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
        self.volumes = _joined(self.parts) if frames else pd.DataFrame({"time": np.empty(0, np.int64)})
        self.times: np.ndarray = self.volumes["time"].to_numpy()
        # These stay the same when a volume is reprocessed, or others are added.
        self.keys = self.times * _MOST_TWINS + np.arange(len(self.times)) - np.searchsorted(self.times, self.times)
        self._block = lru_cache(8)(self._read_block)

    def __len__(self) -> int:
        return len(self.times)

    def address(self, place: int) -> dict[str, Any]:
        """Two scans can start in the same second; `twin` tells them apart."""
        twin = int(place - np.searchsorted(self.times, self.times[place]))
        return {"site": self.site, "time": iso(time_of(self.times[place])), "twin": twin}

    def nearest(self, time: datetime | None, twin: int = 0) -> int:
        first = int(abs(self.times - seconds_of(time)).argmin()) if time else 0
        return min(first + twin, int(np.searchsorted(self.times, self.times[first], "right")) - 1)

    def stepped(self, place: int, steps: int, alike: bool) -> int:
        stacks = self.volumes["stack"].to_numpy()
        among = np.flatnonzero((stacks == stacks[place]) | (not alike))
        return int(among[np.clip(np.searchsorted(among, place) + steps, 0, len(among) - 1)])

    def between(self, start: datetime | None, end: datetime | None) -> range:
        first, last = seconds_of(start or datetime.min), seconds_of(end or datetime.max)
        return range(np.searchsorted(self.times, first), np.searchsorted(self.times, last, "right"))

    def within(self, scope: Scope) -> range:
        return self.between(scope.start, scope.end) if self.site in (scope.sites or [self.site]) else range(0)

    def require_current(self, place: int) -> None:
        """Caches would hide that a run has replaced the volume."""
        stack, slot, content_id = (self.volumes[name].iat[place] for name in ("stack", "slot", "content_id"))
        if read_block(self.store, self.stacks[stack], "content_id", slot // BLOCK)[slot % BLOCK] != content_id:
            raise StoreError("this volume is being replaced by a run; try again")

    def _read_block(self, stack: int, block: int) -> Columns:
        return read_steadily(self.store, self.stacks[stack], COLUMNS.keys() - set(TABLES), [block])

    def entry(self, place: int) -> Entry:
        time, content_id = self.times[place], self.volumes["content_id"].iat[place]
        own = self.parts[(self.parts["time"] == time) & (self.parts["content_id"] == content_id)]
        places = list(zip(own["stack"].tolist(), own["slot"].tolist(), strict=True))
        stored = StoredVolume(self.site, time_of(time), int(content_id), tuple((self.stacks[n], s) for n, s in places))
        rows = [{name: v[slot % BLOCK] for name, v in self._block(n, slot // BLOCK).items()} for n, slot in places]
        if not all(row["finished"] and row["content_id"] == content_id for row in rows):
            raise StoreError(f"{stored.name} is being replaced by a run; try again")
        return Entry((self.site, int(time), int(content_id)), stored, rows, place)

    def timeline(
        self, start: datetime | None, end: datetime | None, points: int, seen: Sequence[int] = ()
    ) -> dict[str, list[int]]:
        """Where there are more volumes than points, the one that keeps most stands for each stretch of time."""
        span = self.between(start, end)
        shown = self.volumes.iloc[span.start : span.stop][["time", "kept", "removed"]]
        shown = shown.assign(seen=np.isin(self.keys[span.start : span.stop], seen))
        if len(shown) > points:
            since = shown["time"] - shown["time"].iat[0]
            shown = shown.loc[shown.groupby(since * points // (since.iat[-1] + 1))["kept"].idxmax()]
        return {name: shown[name].tolist() for name in shown}


def _joined(parts: pd.DataFrame) -> pd.DataFrame:
    """A volume in several stacks goes by its largest part."""
    key = ["time", "content_id"]
    volumes = parts.sort_values("gates", ascending=False, kind="stable")
    if (spread := volumes.duplicated(key, keep=False)).any():
        groups = volumes[spread].groupby(key)
        volumes.loc[spread, _SUMMED] = groups[_SUMMED].transform("sum")
        volumes.loc[spread, "skipped"] = groups["skipped"].transform(lambda bits: np.bitwise_or.reduce(bits.to_numpy()))
        volumes.loc[spread, "lone_echo"] = groups["lone_echo"].transform(lambda texts: max(texts, key=len))
    return volumes.drop_duplicates(key).sort_values(["time", "stack"], ignore_index=True)
