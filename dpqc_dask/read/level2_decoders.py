"""The two libraries that decode Level II radials, behind one result."""

import bz2
import io
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np

from ..model.host import environment_default, import_pyart, thread_warnings
from ..model.volume import Coded
from .geometry import Moment
from .limits import check_shapes

_RECAST_NAMES = {"DZ": "DBZH", "DR": "ZDR", "RH": "RHOHV", "PH": "PHIDP", "VR": "VRADH", "SW": "WRADH"}
BLOCK_NAMES = {"DZ": "REF", "DR": "ZDR", "RH": "RHO", "PH": "PHI", "VR": "VEL", "SW": "SW"}
_DAY_ONE = np.datetime64("1969-12-31", "ms")

Position = tuple[float, float, float]


@dataclass
class Cut:
    """One turn of the antenna, in the order of acquisition."""

    azimuth: np.ndarray
    elevation: np.ndarray
    time: np.ndarray
    status: np.ndarray
    azimuth_number: np.ndarray
    nyquist: np.ndarray
    unambiguous_range: np.ndarray
    moments: dict[str, Moment]
    number: int | None  # in the coverage pattern, from 0
    angle: float = math.nan
    has_clutter_power: bool = False


def radial_time(day: Any, milliseconds: Any) -> np.ndarray:
    return _DAY_ONE + (np.asarray(day, np.int64) * 86_400_000 + milliseconds).astype("m8[ms]")


@lru_cache(64)
def _table(size: int, scale: np.float32, offset: np.float32) -> np.ndarray:
    table = (np.arange(size, dtype=np.float32) - offset) / scale
    table[:2] = np.nan  # below threshold, range folded
    return table


def _coded(codes: np.ndarray, scale: float, offset: float) -> Coded:
    return Coded(codes, _table(1 << 8 * codes.itemsize, np.float32(scale), np.float32(offset)))


@cache
def _recast() -> Any:
    """Load recast-radar with one thread. More would compete with dask, and hang any process that is forked later."""
    from recast_radar import _native

    record = bz2.compress(bytes(2432))
    # Its pool of threads starts at the first compressed records, here two empty ones.
    with environment_default("RAYON_NUM_THREADS", "1"), suppress(Exception):
        _native._open_tree(b"AR2V0006.001" + bytes(12) + 2 * (len(record).to_bytes(4) + record))
    return _native


def decode_with_recast(data: bytes) -> tuple[list[Cut], Position]:
    # The public `open` builds a DataTree from this at a quarter of the cost of decoding, and pads
    # every field; the version is pinned for this call. If the call fails, `level2.py` turns to Py-ART.
    root = _recast()._open_tree(data, first_dim="time")["tree"]
    cuts = [_recast_cut(group) for group in root["children"] if group["name"].startswith("sweep_")]
    scalars = {variable["name"]: variable["data"] for variable in root["variables"]}
    latitude, longitude, altitude = (scalars.get(key, math.nan) for key in ("latitude", "longitude", "altitude"))
    return cuts, (float(latitude), float(longitude), float(altitude))


def _recast_cut(group: dict[str, Any]) -> Cut:
    variables = {variable["name"]: variable for variable in group["variables"]}
    arrays = {name: variable["data"] for name, variable in variables.items()}
    ranges = arrays["range"]
    spacing = float(ranges[1] - ranges[0])
    moments = {}
    for ours, theirs in _RECAST_NAMES.items():
        if (field := variables.get(theirs)) is not None:
            attrs, stride = dict(field["attrs"]), max(int(field["stride"]), 1)
            codes = field["data"] if field["rows"] is None else field["data"][field["rows"]]
            scale = 1 / attrs["scale_factor"]
            first = float(ranges[field["start"]]) + (stride - 1) * spacing / 2
            moments[ours] = Moment(_coded(codes, scale, -attrs["add_offset"] * scale), first, stride * spacing)
    reference = np.datetime64(dict(variables["time"]["attrs"])["units"].split()[-1].rstrip("Z"), "ms")
    unknown = np.full(len(arrays["time"]), np.nan)
    return Cut(
        arrays["azimuth"],
        arrays["elevation"],
        reference + np.round(arrays["time"] * 1000).astype("m8[ms]"),
        arrays["nexrad_radial_status"],
        arrays["nexrad_azimuth_number"],
        arrays.get("nyquist_velocity", unknown),
        arrays.get("unambiguous_range", unknown),
        moments,
        number=None,
        angle=float(arrays["sweep_fixed_angle"]),
        has_clutter_power="CCORH" in variables,
    )


def decode_with_pyart(archive: bytes) -> tuple[list[Cut], Position]:
    """`archive` is uncompressed and ends with a whole message."""
    reader = import_pyart().io.nexrad_level2.NEXRADLevel2File
    with thread_warnings("ignore"):
        file = reader(io.BytesIO(archive))
    cuts = [_pyart_cut(file, number) for number, radials in enumerate(file.scan_msgs) if len(radials)]
    latitude, longitude, altitude = map(float, file.location())
    return cuts, (latitude, longitude, altitude)


def _pyart_cut(file: Any, number: int) -> Cut:
    radials = [file.radial_records[index] for index in file.scan_msgs[number]]

    def column(*keys: str) -> np.ndarray:
        key = next(key for key in keys if key in radials[0]["msg_header"])
        return np.array([radial["msg_header"][key] for radial in radials])

    moments = {}
    for ours, theirs in BLOCK_NAMES.items():
        blocks = {ray: radial[theirs] for ray, radial in enumerate(radials) if theirs in radial}
        if blocks:
            first = next(iter(blocks.values()))
            shape = len(radials), max(len(block["data"]) for block in blocks.values())
            check_shapes([shape])
            codes = np.zeros(shape, first["data"].dtype.newbyteorder("="))
            for ray, block in blocks.items():
                codes[ray, : len(block["data"])] = block["data"]
            coded = _coded(codes, first["scale"], first["offset"])
            moments[ours] = Moment(coded, first["first_gate"], first["gate_spacing"])
    return Cut(
        file.get_azimuth_angles([number]).astype(np.float32),
        file.get_elevation_angles([number]).astype(np.float32),
        radial_time(column("collect_date"), column("collect_ms")),
        column("radial_status", "radial_spacing"),  # Py-ART's name for message 31's status
        column("azimuth_number"),
        file.get_nyquist_vel([number]),
        file.get_unambigous_range([number]),
        moments,
        number,
        has_clutter_power="CFP" in radials[0],
    )
