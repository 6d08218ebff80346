"""A volume that is ready to be stored, and the writing of its shards."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from ..model.fields import field_bits
from ..model.volume import SWEEP_NUMBERS, VOLUME_NUMBERS, Grid, Sweep, Volume
from ..steps.registry import BUILT_IN
from .chunks import Index, build_shard, encode, head_bytes, shard_cells
from .fence import Fence
from .layout import COLUMNS, TABLES, bulk_array, bulk_bits, bulk_names, chunk_key

Row = dict[str, Any]  # a value for each of the COLUMNS; from a worker, also the attributes of further arrays
EXTENT = ("stored_arrays", "further_arrays", "n_sweeps", "n_rays", "n_gates")  # the columns that tell its shards
_LABELS = [name for name in COLUMNS if name not in (*TABLES, "package_version")]


@dataclass
class Part:
    """What a volume adds to one stack."""

    grid: Grid
    row: Row


class Remarks(NamedTuple):
    """What a run's summary says about a volume. It is not stored."""

    unmatched_names: tuple[str, ...] = ()
    spare_files: int = 0
    slow_decoder: bool = False
    lost_rain: str = ""  # the test that removed almost all of its sure precipitation
    cautions: tuple[str, ...] = ()  # on its band and melting level


@dataclass
class PackedVolume:
    site: str
    time: datetime
    parts: list[Part]
    tiles: list[dict[str, dict[Index, bytes]]] | None  # for each part and array
    remarks: Remarks = field(default_factory=Remarks)

    def __reduce__(self) -> Any:
        # The driver needs only the rows, so the gates stay on the worker that made them.
        return PackedVolume, (self.site, self.time, self.parts, None, self.remarks)

    @property
    def row(self) -> Row:
        """For the columns that all parts share."""
        return self.parts[0].row

    def header(self) -> "PackedVolume":
        return replace(self, tiles=None)


@dataclass(frozen=True)
class Slot:
    """Where the driver wants one part, and what an earlier result left there."""

    path: str
    index: int
    leftovers: tuple[str, ...] = ()
    backups: Mapping[str, str] = field(default_factory=dict)  # where each shard of the result before is to be kept


def describe(volume: Volume, sweeps: list[Sweep]) -> Row:
    """The columns that follow from the source alone."""
    return {
        "time": np.datetime64(volume.time, "s").astype(np.int64).item(),
        "n_sweeps": len(sweeps),
        "partial": volume.partial,
        "source_format": volume.source_format,
        "scan_name": volume.scan_name,
        "corrections": "\n".join(volume.corrections),
        "unused_fields": " ".join(sorted(volume.unused)),
        **{name: getattr(volume, name) for name in VOLUME_NUMBERS},
        "sweep_number": [sweep.number for sweep in sweeps],
        "fixed_angle": [sweep.fixed_angle for sweep in sweeps],
        "n_rays": [sweep.rays for sweep in sweeps],
        "n_gates": [sweep.gates for sweep in sweeps],
        "is_repeat": [sweep.repeat for sweep in sweeps],
        "recorded_fields": [field_bits(sweep.fields) for sweep in sweeps],
        **{name: [getattr(sweep, name) for sweep in sweeps] for name in SWEEP_NUMBERS},
    }


def ray_values(sweep: Sweep) -> dict[str, np.ndarray]:
    values = {"azimuth": sweep.azimuth, "elevation": sweep.elevation, "ray_time": sweep.time}
    return values if sweep.ray_nyquist is None else values | {"ray_nyquist": sweep.ray_nyquist}


def ray_tiles(sweeps: list[Sweep]) -> dict[str, dict[Index, bytes]]:
    tiles: dict[str, dict[Index, bytes]] = defaultdict(dict)
    by_sweep = [ray_values(sweep) for sweep in sweeps]
    for name in dict.fromkeys(name for values in by_sweep for name in values):
        array = bulk_array(name)
        height, width = array.tile
        for cell in shard_cells(array, (len(sweeps), max(sweep.rays for sweep in sweeps))):
            tile = np.full(array.tile, array.fill, array.numpy_dtype)
            for row, values in zip(tile, by_sweep[cell[0] * height :], strict=False):
                piece = values.get(name, row[:0])[cell[1] * width :][:width]
                row[: len(piece)] = piece.view(np.int64) if name == "ray_time" else piece
            tiles[name][cell] = encode(tile)
    return tiles


def seal(volume: PackedVolume) -> PackedVolume:
    """Fill in the columns that tie the parts and their shards together."""
    assert volume.tiles is not None
    digest = hashlib.blake2b(f"{volume.site} {volume.row['settings_id']}".encode(), digest_size=8)
    for part, arrays in zip(volume.parts, volume.tiles, strict=True):
        if part.row["edited"]:  # then its gates may be all that it shares with another result
            digest.update(repr([np.asarray(part.row.get(name)).tolist() for name in _LABELS]).encode())
        part.row["stored_arrays"] = bulk_bits(arrays)
        part.row["further_arrays"] = " ".join(name for name in arrays if name in part.row["further_attrs"])
        heads = sum(head_bytes(bulk_array(name)) for name, _ in shard_keys(part.row, 0).values())
        part.row |= {
            "stored_bytes": heads + sum(len(data) for own in arrays.values() for data in own.values()),
            "damage": "",
        }
        # Each tile ends in its checksum.
        digest.update(b"".join(data[-4:] for name in sorted(arrays) for data in arrays[name].values()))
    for part in volume.parts:
        part.row |= {"n_stacks": len(volume.parts), "content_id": int.from_bytes(digest.digest(), signed=True)}
    return volume


def further_steps(text: str) -> dict[str, dict[str, Any]]:
    """By name: its `origin`, the sweeps that it `skipped`, and for a test its `gates`, `heavy` gates and `rain`."""
    return dict(json.loads(text)) if text else {}


def skipped_sweeps(steps: Mapping[str, Mapping[str, Any]]) -> dict[str, list[int]]:
    """By the name that users know each step by. One that can decline a sweep says so only where it did."""
    tables = {step.name: step.key for step in BUILT_IN}
    found: dict[str, list[int]] = {}
    for name, done in steps.items():
        if sweeps := done.get("declined", done["skipped"]):
            key = name if done["origin"] else tables.get(name, name)
            found[key] = sorted({*found.get(key, ()), *sweeps})
    return found


def fold_confidences(steps: Mapping[str, Mapping[str, Any]]) -> np.ndarray:
    """For each sweep, with NaN where no fold was chosen. Empty if none was recorded."""
    return np.array(steps.get("VC", {}).get("confidence", ()), float)


def array_names(row: Row) -> list[str]:
    return [*bulk_names(int(row["stored_arrays"])), *row["further_arrays"].split()]


def shard_keys(row: Row, slot: int) -> dict[str, tuple[str, Index]]:
    """The objects of a volume within its stack, with the array and cell of each."""
    extent = int(row["n_sweeps"]), int(max(row["n_rays"], default=0)), int(max(row["n_gates"], default=0))
    return {
        chunk_key(name, slot, *cell): (name, cell)
        for name in array_names(row)
        for cell in shard_cells(bulk_array(name), extent)
    }


def write_shards(fence: Fence, volumes: list[tuple[PackedVolume, list[Slot]]]) -> None:
    """Write the shards of volumes of one site. They are flushed together, and are durable on return."""
    shards = {}
    for volume, own in volumes:
        assert volume.tiles is not None
        for part, arrays, slot in zip(volume.parts, volume.tiles, own, strict=True):
            for key, (name, cell) in shard_keys(part.row, slot.index).items():
                shards[f"{slot.path}/{key}"] = build_shard(bulk_array(name), cell, arrays[name], part.row["content_id"])
    slots = [slot for _, own in volumes for slot in own]
    backups = {key: kept for slot in slots for key, kept in slot.backups.items()}
    # A backup that exists is from an earlier try, after which the shard in place may already be the new one.
    saved = fence.store.present(backups.values())
    fence.move(
        dict.fromkeys(key for slot in slots for key in slot.leftovers)
        | {key: None if kept in saved else kept for key, kept in backups.items()},
        rewritten=shards,
    )
    fence.write(shards, new=True)
