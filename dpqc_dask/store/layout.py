"""Store format 1: which arrays a stack has, and their Zarr v3 metadata. docs/store.md describes it."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..model.fields import FIELDS
from ..model.flags import BIT, MEASURES, ROWS, flag_attrs
from ..model.volume import SWEEP_NUMBERS, VOLUME_NUMBERS, Grid, range_attrs, variable_attrs

FORMAT = 1
FORMAT_KEY = "dpqc_store_format"
PRIVATE = ".dpqc"  # locks and notes, which Zarr readers never look at

MISSING = -32768
NO_TIME = int(np.iinfo(np.int64).min)
BLOCK = 512  # volumes in a chunk of the tables
SWEEPS = 32  # in a shard, and in a chunk of the tables
TILE = (360, 256)  # rays and gates in an inner chunk
_SHARD = (SWEEPS, 3 * TILE[0], 8 * TILE[1])


@dataclass(frozen=True)
class Array:
    dims: tuple[str, ...]
    dtype: str
    fill: Any
    attrs: dict[str, Any] = field(default_factory=dict)

    @property
    def numpy_dtype(self) -> np.dtype:
        return np.dtype(object) if self.dtype == "string" else np.dtype(self.dtype).newbyteorder("<")

    @property
    def shard(self) -> tuple[int, ...]:
        """The shape of a shard of an array in BULK, without time."""
        return _SHARD[: len(self.dims) - 1]

    @property
    def tile(self) -> tuple[int, ...]:
        return (1, *TILE) if "range" in self.dims else self.shard

    @property
    def chunk(self) -> tuple[int, ...]:
        """The shape of a chunk of an array in COLUMNS."""
        return tuple((FIXED_SIZES | {"time": BLOCK, "sweep": SWEEPS})[dim] for dim in self.dims)


FIXED_SIZES = {"table_row": len(ROWS), "measure": len(MEASURES)}
_GATES, _RAYS = ("time", "sweep", "ray", "range"), ("time", "sweep", "ray")
_PER_SWEEP, _PER_VOLUME = ("time", "sweep"), ("time",)


def _float(dims: tuple[str, ...], units: str, dtype: str = "float64") -> Array:
    return Array(dims, dtype, math.nan, {"units": units})


def _time(dims: tuple[str, ...], unit: str) -> Array:
    attrs = {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian", "_FillValue": NO_TIME}
    return Array(dims, "int64", NO_TIME, attrs)


def _field(name: str) -> Array:
    packing = {"scale_factor": FIELDS[name].step, "_FillValue": MISSING}
    return Array(_GATES, "int16", MISSING, variable_attrs(name) | packing)


# Workers write these, in shards that hold one volume each. The order gives the bits of `stored_arrays`.
BULK = {name: _field(name) for name in FIELDS} | {
    "qc_flags": Array(_GATES, "uint16", BIT["no_echo"], variable_attrs("qc_flags")),
    "qc_restored": Array(_GATES, "uint16", 0, variable_attrs("qc_restored")),
    "azimuth": _float(_RAYS, "degrees", "float32"),
    "elevation": _float(_RAYS, "degrees", "float32"),
    "ray_time": _time(_RAYS, "milliseconds"),
    "ray_nyquist": _float(_RAYS, "m/s", "float32"),
}
RAY_COORDS = ("azimuth", "elevation", "ray_time")

_TEXTS = (
    "source", "source_version", "source_format", "scan_name", "settings", "settings_id", "sounding",
    "package_version",
)  # fmt: skip
_TABLE_LABELS = {"rows": " ".join(ROWS)}

# The driver writes these, in chunks of BLOCK volumes.
COLUMNS = {
    "time": _time(_PER_VOLUME, "seconds"),
    "finished": Array(_PER_VOLUME, "bool", False, {"long_name": "whether all of the volume is written"}),
    "content_id": Array(_PER_VOLUME, "int64", 0, {"long_name": "digest that each of its shards repeats"}),
    "n_stacks": Array(_PER_VOLUME, "int16", 0, {"long_name": "stacks that hold a part of the volume"}),
    "n_sweeps": Array(_PER_VOLUME, "int16", 0),
    "partial": Array(_PER_VOLUME, "bool", False, {"long_name": "whether the source ends early"}),
    "stored_arrays": Array(_PER_VOLUME, "int32", 0, {"bits": " ".join(BULK)}),
    "qc_height": _float(_PER_VOLUME, "km"),
    "melting_level": _float(_PER_VOLUME, "m"),
    **{name: _float(_PER_VOLUME, units) for name, units in VOLUME_NUMBERS.items()},
    **{name: Array(_PER_VOLUME, "string", "") for name in _TEXTS},
    "sweep_number": Array(_PER_SWEEP, "int16", -1, {"long_name": "place in the volume, from 0"}),
    "fixed_angle": _float(_PER_SWEEP, "degrees", "float32"),
    "n_rays": Array(_PER_SWEEP, "int16", 0),
    "n_gates": Array(_PER_SWEEP, "int16", 0),
    "is_repeat": Array(_PER_SWEEP, "bool", False, {"long_name": "repeats an earlier elevation"}),
    "recorded_fields": Array(_PER_SWEEP, "uint16", 0, {"bits": " ".join(FIELDS)}),
    "skipped_tests": Array(_PER_SWEEP, "uint16", 0, variable_attrs("skipped_tests")),
    **{name: _float(_PER_SWEEP, units, "float32") for name, units in SWEEP_NUMBERS.items()},
    "gate_counts": Array(
        (*_PER_SWEEP, "table_row", "measure"), "uint32", 0, _TABLE_LABELS | {"measures": " ".join(MEASURES)}
    ),
    "rain": Array(("time", "table_row"), "float64", 0.0, _TABLE_LABELS | {"units": "mm h-1 km2"}),
    "rain_sweep": Array(_PER_VOLUME, "int16", -1, {"long_name": "index along sweep that rain is summed on"}),
}
# A stack from before these columns reads as their fill, and gains them when it is next written to.
LATER_COLUMNS = {
    "corrections": Array(_PER_VOLUME, "string", "", {"long_name": "what was corrected at reading, a line each"}),
    "unused_fields": Array(_PER_VOLUME, "string", "", {"long_name": "fields of the source that were not read"}),
    "source_files": Array(_PER_VOLUME, "string", "", {"long_name": "JSON on the files that make the volume"}),
    "reader_revision": Array(_PER_VOLUME, "int16", 1),
    "stored_bytes": Array(_PER_VOLUME, "int64", 0, {"long_name": "size of all its shards in this stack; 0 if unknown"}),
    "further_arrays": Array(_PER_VOLUME, "string", "", {"long_name": "arrays of further steps that it has"}),
    "further_steps": Array(_PER_VOLUME, "string", "", {"long_name": "JSON on what each further step did"}),
    "edited": Array(_PER_VOLUME, "string", "", {"long_name": "how it differs from what its source gives"}),
    "codings": Array(_PER_VOLUME, "string", "", {"long_name": "in a raw store, JSON on each code's exact value"}),
    "dr_level": Array(_PER_VOLUME, "float32", math.nan, {"long_name": "DR of light precipitation", "units": "dB"}),
    "dr_gates": Array(_PER_VOLUME, "int32", 0, {"long_name": "gates that dr_level is from"}),
    "qc_rh": Array(_PER_VOLUME, "float32", math.nan, {"long_name": "RH in rain", "units": "1"}),
    "n_rh_gates": Array(_PER_VOLUME, "int32", 0, {"long_name": "gates that qc_rh is from"}),
    "lone_echo": Array(_PER_VOLUME, "string", "", {"long_name": "JSON on where kept echo stands alone"}),
    "damage": Array(_PER_VOLUME, "string", "", {"long_name": "why a repair has marked the volume to be redone"}),
}
COLUMNS |= LATER_COLUMNS
TABLES = ("gate_counts", "rain", "rain_sweep", "dr_level", "dr_gates", "qc_rh", "n_rh_gates", "lone_echo")

_LITTLE_ENDIAN = {"name": "bytes", "configuration": {"endian": "little"}}
_CHECKSUM = {"name": "crc32c"}
_COMPRESSED = [{"name": "zstd", "configuration": {"level": 1, "checksum": False}}, _CHECKSUM]


MASK_PREFIX = "qc_"  # before a further test's name, for the array of the gates that it removed
EXACT_PREFIX = "exact_"  # in a raw store, for a float copy of a field that its packing would blur
_FURTHER_MARK = "dpqc_further"


def bulk_array(name: str) -> Array:
    """Further fields are floats, so that a change to a step never has to fit the packing of an earlier run."""
    if name in BULK:
        return BULK[name]
    return Array(_GATES, "uint8", 0) if name.startswith(MASK_PREFIX) else Array(_GATES, "float32", math.nan)


def bulk_bits(names: Collection[str]) -> int:
    return sum(1 << bit for bit, name in enumerate(BULK) if name in names)


def bulk_names(bits: int) -> list[str]:
    return [name for bit, name in enumerate(BULK) if bits >> bit & 1]


def chunk_key(name: str, *index: int) -> str:
    # With dots, a chunk costs one inode; slashes would add three folders to each.
    return f"{name}/c." + ".".join(map(str, index))


def stack_name(grid: Grid, taken: Collection[str]) -> str:
    """Such as ppi_250m. A later grid that would share the name gets its first gate added."""
    plain = f"{grid.mode}_{grid.gate_spacing:.0f}m"
    longer = f"{plain}_from_{grid.first_gate:.0f}m".replace("-", "minus")
    names = (plain, longer, *(f"{longer}_{count}" for count in range(2, len(taken) + 3)))
    return next(name for name in names if name not in taken)


@dataclass
class Stack:
    """All that a stack's metadata says."""

    site: str
    name: str
    grid: Grid
    sizes: dict[str, int] = field(default_factory=lambda: {"time": 0, "sweep": 0, "ray": 0, "range": 0})
    arrays: int = 0  # bits of BULK
    lacks: frozenset[str] = frozenset()  # of LATER_COLUMNS
    further: dict[str, dict[str, str]] = field(default_factory=dict)  # the arrays of further steps, with attributes

    @property
    def array_names(self) -> list[str]:
        return [*bulk_names(self.arrays), *self.further]

    @property
    def further_tests(self) -> tuple[str, ...]:
        return tuple(name.removeprefix(MASK_PREFIX) for name in self.further if name.startswith(MASK_PREFIX))

    @property
    def further_fields(self) -> dict[str, dict[str, str]]:
        return {name: attrs for name, attrs in self.further.items() if not name.startswith((MASK_PREFIX, EXACT_PREFIX))}

    @property
    def is_raw(self) -> bool:
        return not self.arrays & bulk_bits(["qc_flags"])

    @property
    def path(self) -> str:
        return f"{self.site}/{self.name}"

    @property
    def blocks(self) -> range:
        return range(-(-self.sizes["time"] // BLOCK))

    @property
    def columns(self) -> list[str]:
        return [name for name in COLUMNS if name not in self.lacks]

    @property
    def attrs(self) -> dict[str, Any]:
        grid = self.grid
        return {
            "site": self.site,
            "sweep_mode": grid.mode,
            "first_gate": grid.first_gate,
            "gate_spacing": grid.gate_spacing,
        }

    def nodes(self) -> dict[str, dict[str, Any]]:
        """The metadata of the group and its arrays, by path within the site."""
        sizes = self.sizes | FIXED_SIZES
        ranges = Array(("range",), "float32", math.nan, range_attrs(self.grid))
        arrays = {"range": _array_metadata(ranges, sizes, (RANGE_CHUNK,), [_LITTLE_ENDIAN, *_COMPRESSED])}
        for name in self.columns:
            array = COLUMNS[name]
            serialiser = {"name": "vlen-utf8", "configuration": {}} if array.dtype == "string" else _LITTLE_ENDIAN
            arrays[name] = _array_metadata(array, sizes, array.chunk, [serialiser, *_COMPRESSED])
        tests = self.further_tests
        for name in self.array_names:
            array = bulk_array(name)
            if name in self.further:
                array = replace(array, attrs=self.further[name] | {_FURTHER_MARK: list(self.further).index(name)})
            elif name == "qc_flags" and tests:
                array = replace(array, attrs=flag_attrs(name, tests if len(tests) == 1 else ["further"]))
            sharding = {
                "chunk_shape": [1, *array.tile],
                "codecs": [_LITTLE_ENDIAN, *_COMPRESSED],
                "index_codecs": [_LITTLE_ENDIAN, _CHECKSUM],
                "index_location": "start",
            }
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
            arrays[name] = _array_metadata(array, sizes, (1, *array.shard), codecs)
        return {self.name: group_metadata(self.attrs)} | {f"{self.name}/{key}": node for key, node in arrays.items()}

    @classmethod
    def from_nodes(cls, site: str, name: str, nodes: dict[str, Any]) -> "Stack":
        attrs, rays = nodes[name]["attributes"], nodes[f"{name}/azimuth"]
        grid = Grid(attrs["sweep_mode"], attrs["first_gate"], attrs["gate_spacing"])
        arrays = bulk_bits([array for array in BULK if f"{name}/{array}" in nodes])
        lacks = frozenset(column for column in LATER_COLUMNS if f"{name}/{column}" not in nodes)
        own = {
            path.removeprefix(f"{name}/"): node["attributes"]
            for path, node in nodes.items()
            if path.startswith(f"{name}/")
        }
        marked = sorted((attrs[_FURTHER_MARK], key) for key, attrs in own.items() if _FURTHER_MARK in attrs)
        further = {
            key: {k: v for k, v in own[key].items() if k not in (_FURTHER_MARK, "coordinates")} for _, key in marked
        }
        sizes = dict(zip(_GATES, (*rays["shape"], *nodes[f"{name}/range"]["shape"]), strict=True))
        return cls(site, name, grid, sizes, arrays, lacks, further)


RANGE_CHUNK = 20480  # longer than any ray, so that it is written once


def _array_metadata(array: Array, sizes: dict[str, int], chunk: tuple[int, ...], codecs: list[Any]) -> dict[str, Any]:
    coordinates = {"coordinates": " ".join(RAY_COORDS)} if array.dims == _GATES else {}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [sizes[dim] for dim in array.dims],
        "data_type": array.dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunk)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if array.fill != array.fill else array.fill,
        "codecs": codecs,
        "attributes": array.attrs | coordinates,
        "dimension_names": list(array.dims),
    }


def group_metadata(attrs: dict[str, Any], members: dict[str, Any] | None = None) -> dict[str, Any]:
    node: dict[str, Any] = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
    if members is not None:
        node["consolidated_metadata"] = {"kind": "inline", "must_understand": False, "metadata": members}
    return node
