"""A product as Zarr, with a chunk for each step of time.

`fingerprint` holds, for each finished step, a digest of its inputs and settings. A command that is typed again
computes only the steps whose digest differs.
"""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.storage import Folder
from ..model.errors import AccessError, DamageError, UsageError
from ..store.chunks import decode, encode
from ..store.layout import _COMPRESSED, _LITTLE_ENDIAN, Array, _array_metadata, chunk_key, group_metadata
from ..store.metadata import NODE, as_json
from .layout import TIME_UNITS, Field, Layout, Variable
from .outputs import STAMP_KEY, UNFINISHED, digest, names_in, stamp, stamp_in

FINGERPRINT = "fingerprint"
_FINGERPRINT_ATTRS = {"long_name": "digest of the inputs and settings of this step; 0 if it is not finished"}
_ARRAYS_KEY, _GROUPS_KEY = "dpqc_arrays", "dpqc_groups"
_SECONDS_BETWEEN_MARKS = 2.0


def as_stored(variable: Variable) -> Variable:
    if variable.values.dtype.kind != "M":
        return variable
    attrs = variable.attrs | {"units": TIME_UNITS, "calendar": "proleptic_gregorian"}
    return Variable(variable.dims, variable.values.astype("M8[s]").astype(np.int64), attrs)


def field_attrs(layout: Layout, field: Field) -> dict[str, Any]:
    return field.attrs | {"coordinates": " ".join(n for n in ("latitude", "longitude") if n in layout.coords)}


def file_attrs(layout: Layout, identity: str) -> dict[str, Any]:
    others = [name for name, one in layout.coords.items() if one.dims != (name,)]
    return {STAMP_KEY: stamp(layout.product, identity)} | layout.attrs | {"coordinates": " ".join(others)}


def _node(dims: tuple[str, ...], dtype: np.dtype, fill: Any, attrs: Any, sizes: Any, chunk: Sequence[int]) -> Any:
    is_text = dtype.kind == "O"
    codecs = [{"name": "vlen-utf8", "configuration": {}} if is_text else _LITTLE_ENDIAN, *_COMPRESSED]
    return _array_metadata(Array(dims, "string" if is_text else dtype.name, fill, attrs), sizes, tuple(chunk), codecs)


def read_root(folder: Folder, product: str) -> dict[str, Any] | None:
    """The metadata of our earlier output here, or None where nothing is. Anything else is refused."""
    data = None if folder.is_file() else folder.read(NODE)
    if data is None and not (folder.is_file() or names_in(folder)):
        return None
    try:
        root: dict[str, Any] = json.loads(data or b"")
        if (stamp_in(root["attributes"][STAMP_KEY].encode()) or ("",))[0] == product:
            return root
    except (ValueError, KeyError, TypeError, AttributeError):
        pass
    raise AccessError(f"{folder} is not an output of dpqc {product}, and was left untouched; choose another name")


def groups_of(root: Mapping[str, Any] | None) -> list[str]:
    return list(root["attributes"].get(_GROUPS_KEY, "").split()) if root else []


def remove(folder: Folder, product: str) -> None:
    """Only what we wrote there. The root goes last, so that an interruption leaves a folder that is still ours."""
    if root := read_root(folder, product):
        for group in groups_of(root):
            remove(folder / group, product)
        for name in (FINGERPRINT, *root["attributes"].get(_ARRAYS_KEY, "").split()):
            (folder / name).delete((folder / name).names())
        folder.prune()
        folder.delete([NODE])


def write_parent(folder: Folder, product: str, groups: Sequence[str]) -> None:
    """The root of an output that has a group for each site or region."""
    members: dict[str, Any] = {}
    for group in groups:
        if root := read_root(folder / group, product):
            inner = root["consolidated_metadata"]["metadata"]
            members |= {group: group_metadata(root["attributes"], {})}
            members |= {f"{group}/{name}": node for name, node in inner.items()}
    attrs = {
        STAMP_KEY: stamp(product, "groups"), _GROUPS_KEY: " ".join(groups),
        "how_to_open": f"The data are in the groups {', '.join(groups)}: xr.open_zarr(path, group='{groups[0]}')",
    }  # fmt: skip
    folder.write({NODE: as_json(group_metadata(attrs, members))}, durable=True)


@dataclass(frozen=True)
class StepWriter:
    """Small enough to send to workers."""

    folder: Folder
    fields: dict[str, Field]

    def key(self, name: str, step: int) -> str:
        return chunk_key(name, step, *[0] * len(self.fields[name].dims))

    def write(self, step: int, values: Mapping[str, np.ndarray]) -> None:
        packed = {name: own.astype(self.fields[name].dtype.newbyteorder("<")) for name, own in values.items()}
        self.folder.write({self.key(name, step): encode(own) for name, own in packed.items()}, durable=True)

    def read(self, name: str, step: int, shape: tuple[int, ...]) -> np.ndarray | None:
        """None for a step without data."""
        field, key = self.fields[name], self.key(name, step)
        if (data := self.folder.read(key)) is None:
            return None
        try:
            return decode(data, Array(field.dims, field.dtype.name, field.fill), shape, key)
        except DamageError:
            raise AccessError(f"{self.folder}/{key} is damaged; --force makes the output again") from None


class ZarrOutput:
    def __init__(self, folder: Folder, layout: Layout, inputs: Sequence[Any]) -> None:
        """`inputs` tells for each step what it is made of, and is empty for a step without data."""
        self.folder, self.layout, self.writer = folder, layout, StepWriter(folder, layout.fields)
        settings = digest(layout.attrs["settings"], layout.fields)
        times = as_stored(layout.coords["time"]).values.tolist()
        self.fingerprints = np.array([int(digest(settings, *own), 16) | 1 for own in zip(times, inputs, strict=True)])
        self.has_data = np.array([bool(own) for own in inputs])
        self.identity = digest(self.fingerprints.tolist())
        self.finished = np.zeros(len(inputs), bool)
        self._marked_at = time.monotonic()

    def _earlier(self, name: str) -> np.ndarray:
        try:
            data = self.folder.read(chunk_key(name, 0))
            return np.zeros(0, np.int64) if data is None else decode(data, Array(("time",), "int64", 0), (-1,), name)
        except DamageError:
            return np.zeros(0, np.int64)

    def refuse_to_lose(self) -> None:
        """An output that is updated in place keeps its settings and its times."""
        if (root := read_root(self.folder, self.layout.product)) is None:
            return
        theirs, ours = (json.loads(one.get("settings", "{}")) for one in (root["attributes"], self.layout.attrs))
        advice = "choose another name, or replace it with --force"
        if changed := [key for key in ours if theirs.get(key) != ours[key]]:
            told = ", ".join(f"{key} {theirs.get(key)}" for key in changed[:3])
            raise UsageError(f"{self.folder} was made with other settings ({told}); {advice}")
        times, marks = self._earlier("time"), self._earlier(FINGERPRINT)
        if times.size == marks.size:
            lost = np.setdiff1d(times[marks != 0], as_stored(self.layout.coords["time"]).values)
            if lost.size:
                first = lost[0].astype("M8[s]")
                raise UsageError(f"{self.folder} has {lost.size:,} times that would be lost, from {first} on; {advice}")

    def start(self, force: bool) -> None:
        """Keep what is current, and take away all else before the new times are laid out."""
        root = read_root(self.folder, self.layout.product)
        if root and (force or root["attributes"].get("settings") != self.layout.attrs["settings"]):
            remove(self.folder, self.layout.product)
        elif root:
            marks = self._earlier(FINGERPRINT)[: self.finished.size]
            self.finished[: marks.size] = marks == self.fingerprints[: marks.size]
        listed = {name: set((self.folder / name).names()) for name in self.layout.fields}
        for name, names in listed.items():  # a chunk that has gone missing would read as no data
            keys = (self.writer.key(name, step).partition("/")[2] for step in range(self.finished.size))
            self.finished &= np.array([key in names for key in keys]) | ~self.has_data
        if root is None or self.folder.read(NODE) is None:
            self._write_root(UNFINISHED)
        self._mark()
        for name, names in listed.items():
            kept = {self.writer.key(name, step) for step in np.flatnonzero(self.finished & self.has_data).tolist()}
            self.folder.delete({f"{name}/{own}" for own in names - {NODE}} - kept)
        self.finished |= ~self.has_data
        objects = {f"{name}/{NODE}": as_json(node) for name, node in self._nodes().items()}
        for name, variable in self.layout.coords.items():
            key = chunk_key(name, *[0] * len(variable.dims)).rstrip(".")
            objects[key] = encode(as_stored(variable).values)
        self.folder.write(objects, durable=True)
        self._write_root(UNFINISHED)

    def finish_step(self, step: int) -> None:
        self.finished[step] = True
        if time.monotonic() - self._marked_at > _SECONDS_BETWEEN_MARKS:
            self._mark()

    def close(self) -> None:
        self._mark()
        self._write_root(self.status)

    @property
    def status(self) -> str:
        return self.identity if self.finished.all() else UNFINISHED

    def _mark(self) -> None:
        marks = (self.fingerprints * self.finished).astype("<i8")
        self.folder.write({chunk_key(FINGERPRINT, 0): encode(marks)}, durable=True)
        self._marked_at = time.monotonic()

    def _nodes(self) -> dict[str, Any]:
        layout, sizes, nodes = self.layout, self.layout.sizes, {}
        marks = Variable(("time",), self.fingerprints, _FINGERPRINT_ATTRS)
        for name, variable in (layout.coords | {FINGERPRINT: marks}).items():
            dims, values, attrs = as_stored(variable)
            fill = {"O": "", "f": np.nan}.get(values.dtype.kind, 0)
            nodes[name] = _node(dims, values.dtype, fill, attrs, sizes, values.shape)
        for name, field in layout.fields.items():
            attrs, chunk = field_attrs(layout, field), (1, *layout.step_shape(name))
            nodes[name] = _node(("time", *field.dims), field.dtype, field.fill, attrs, sizes, chunk)
        return nodes

    def _write_root(self, identity: str) -> None:
        nodes, attrs = self._nodes(), file_attrs(self.layout, identity)
        attrs |= {_ARRAYS_KEY: " ".join(nodes), "coordinates": f"{attrs['coordinates']} {FINGERPRINT}"}
        self.folder.write({NODE: as_json(group_metadata(attrs, nodes))}, durable=True)
