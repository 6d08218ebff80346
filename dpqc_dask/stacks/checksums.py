"""The checksum that travels with each sweep of a stack, and the edits that it reveals."""

import json
import zlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT
from ..model.volume import PROVENANCE, SWEEP_NUMBERS, VOLUME_NUMBERS, Sweep, Volume

UNKNOWN = "it could not be compared with its source, since it has no qc_checksum"
_MOVED = "rays or gates are left out or moved, and the values may differ too"
_EMPTY = "0"  # the checksum of a field without any value
_UNTOUCHED = ""  # stands for the checksum of a field that cannot have changed, and so is not worked out
# Not the source, so that two copies of one volume still compare as equal.
_OF_THE_QC = {name: PROVENANCE[name] for name in ("settings", "settings_id", "qc_height", "melting_level", "sounding")}
_KINDS = ("changed", "added", "left out")


class Extent(TypedDict):
    """The extent of the whole volume that a sweep came from."""

    site: str
    stacks: int
    sweeps: int  # in this sweep's stack


class Checksum(TypedDict):
    whole: Extent
    rays: str
    fields: dict[str, str]
    labels: dict[str, str]
    tests: list[str]  # the further ones, in the order of their bits
    edits: list[str]  # made before the QC


@jit
def _hash(values: np.ndarray, bits: np.ndarray, blank: Any) -> np.uint64:
    """Hash the values and positions of the gates that are neither blank nor NaN. The inner loop is vectorised."""
    total = np.uint64(0)
    for ray in range(values.shape[0]):
        row, words, summed = values[ray], bits[ray], np.uint32(0)
        for gate in range(row.size):
            word = np.uint32(np.uint32(words[gate]) ^ np.uint32(np.uint64(words[gate]) >> np.uint64(32)))
            word = np.uint32((word ^ np.uint32(np.uint32(gate + 1) * np.uint32(0x9E3779B1))) * np.uint32(0x85EBCA6B))
            word = np.uint32(np.uint32(word ^ (word >> np.uint32(15))) * np.uint32(0xC2B2AE35))
            summed = np.uint32(summed + (word if (row[gate] == row[gate]) & (row[gate] != blank) else np.uint32(0)))
        total = total * np.uint64(0x100000001B3) + np.uint64(summed)
    return total


def _of_field(name: str, values: np.ndarray) -> str:
    values = np.ascontiguousarray(values)
    if values.dtype.kind == "f":
        return f"{_hash(values, values.view(np.uint32), np.float32('nan')):x}"
    return f"{_hash(values, values, values.dtype.type(BIT['no_echo'] * (name == 'qc_flags'))):x}"


def _of_rays(sweep: Sweep) -> str:
    arrays = (sweep.azimuth.astype("<f4"), sweep.elevation.astype("<f4"), sweep.time.astype("<M8[ms]"))
    grid = f"{sweep.grid.mode} {sweep.grid.first_gate:.2f} {sweep.grid.gate_spacing:.3f} {sweep.gates}"
    return f"{zlib.crc32(b''.join([grid.encode(), *(array.tobytes() for array in arrays)])):x}"


def _of_labels(volume: Volume, sweep: Sweep) -> dict[str, str]:
    labels: dict[str, Any] = {name: type(none)(volume.attrs.get(name, none)) for name, none in _OF_THE_QC.items()}
    labels |= {name: float(getattr(volume, name)) for name in VOLUME_NUMBERS}
    labels |= {name: float(np.float32(getattr(sweep, name))) for name in (*SWEEP_NUMBERS, "fixed_angle")}
    labels |= {
        "time": volume.time, "scan_name": volume.scan_name, "source_format": volume.source_format,
        "partial": bool(volume.partial), "corrections": volume.corrections, "unused_fields": sorted(volume.unused),
        "sweep_number": sweep.number, "is_repeat": bool(sweep.repeat), "skipped_tests": sweep.skipped_tests,
        "ray_nyquist": None if sweep.ray_nyquist is None else np.nan_to_num(sweep.ray_nyquist.astype("f4")).tolist(),
    }  # fmt: skip
    return {name: f"{zlib.crc32(str(value).encode('utf-8', 'replace')):x}" for name, value in labels.items()}


def extent_of(volume: Volume, sweep: Sweep) -> Extent:
    by_grid = volume.by_grid()
    return Extent(site=volume.site, stacks=len(by_grid), sweeps=len(by_grid[sweep.grid]))


def checksum_of(
    volume: Volume, sweep: Sweep, whole: Extent, edits: Sequence[str] = (), untouched: Collection[str] = ()
) -> Checksum:
    """`untouched` fields are known to be the very arrays that it will be compared with."""
    fields = {name: _UNTOUCHED if name in untouched else _of_field(name, sweep.values(name)) for name in sweep.fields}
    labels, tests = _of_labels(volume, sweep), list(volume.further_tests)
    return Checksum(whole=whole, rays=_of_rays(sweep), fields=fields, labels=labels, tests=tests, edits=list(edits))


def as_text(record: Mapping[str, Any]) -> str:
    return json.dumps(record, separators=(",", ":"))


def from_text(text: Any) -> Any:
    """None unless it is the JSON of a table. xarray pads strings with NaN."""
    try:
        record = json.loads(text)
    except (TypeError, ValueError):
        return None
    return record if isinstance(record, dict) else None


def parsed_checksum(text: Any) -> Checksum | None:
    record = from_text(text)
    return record if record and record.keys() >= Checksum.__annotations__.keys() else None


def sweep_edits(volume: Volume, sweep: Sweep, was: Checksum, among: Collection[str] | None = None) -> list[str]:
    """How a sweep differs from its checksum, after the edits that the checksum lists. `among` limits the fields."""
    edits = [
        f"changed: {name}" for name, now in _of_labels(volume, sweep).items() if was["labels"].get(name, now) != now
    ]
    moved = _of_rays(sweep) != was["rays"]
    for name in dict.fromkeys([*sweep.fields, *was["fields"]]):
        before = was["fields"].get(name)
        if among is not None and name not in among:
            continue
        if name not in sweep.fields:
            edits += [f"left out: {name}"] * (before != _EMPTY)
        elif before is None:
            edits.append(f"added: {name}")
        elif not moved and before != _UNTOUCHED and before != _of_field(name, sweep.values(name)):
            edits.append(f"changed: {name}")
    return [*was["edits"], *[_MOVED] * moved, *edits]


def volume_edits(volume: Volume, checksums: Sequence[Checksum | None]) -> list[str]:
    """What was edited in a volume, given a checksum for each sweep."""
    edits = []
    for sweep, was in zip(volume.sweeps, checksums, strict=True):
        if was is None:
            edits.append(UNKNOWN)
            continue
        whole, here = was["whole"], extent_of(volume, sweep)
        edits += [f"its site was {whole['site']}"] * (whole["site"] != volume.site)
        edits += ["sweeps are left out"] * (here["stacks"] < whole["stacks"] or here["sweeps"] < whole["sweeps"])
        edits += ["sweeps are added"] * (here["stacks"] > whole["stacks"] or here["sweeps"] > whole["sweeps"])
        edits += sweep_edits(volume, sweep, was)
    return edits


def edits_text(edits: Sequence[str]) -> str:
    """For the column `edited`: a line for each kind of edit, with the names that it concerns."""
    names: dict[str, set[str]] = {kind: set() for kind in _KINDS}
    others: dict[str, None] = {}
    for edit in edits:
        kind, _, listed = edit.partition(": ")
        if kind in names:
            names[kind].update(listed.split(", "))
        else:
            others[edit] = None
    return "\n".join([*others, *(f"{kind}: {', '.join(sorted(own))}" for kind, own in names.items() if own)])


def leaves_gates_alone(edits: Sequence[str]) -> bool:
    """Whether what the QC counted still holds: only labels have changed, or fields have been added."""
    counted = {
        "CZ",
        "DZ",
        "ZT",
        "DR",
        "RH",
        "qc_flags",
        "qc_restored",
        "skipped_tests",
        "sweep_number",
        "fixed_angle",
        "is_repeat",
    }
    return all(edit.partition(": ")[0] in _KINDS and edit.partition(": ")[2] not in counted for edit in edits)
