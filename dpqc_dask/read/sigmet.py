"""Sigmet (IRIS) RAW products.

Py-ART has deprecated its reader for these, which also drops a sweep that ends early; its values
remain the reference in the tests.
"""

import struct
from collections.abc import Callable
from datetime import datetime, timedelta
from functools import lru_cache
from typing import Any

import numpy as np

from ..model import scratch
from ..model.errors import ReadError
from ..model.volume import Coded, Gates, Grid, Sweep, Volume
from .codes import CORRUPT, blank_ends, expand_sigmet_rays
from .geometry import middle_angles, placeholder
from .limits import check_bytes, check_shapes

_RECORD_WORDS = 3072
_RECORD_HEADER_WORDS = 6
_DATA_HEADER_WORDS = 38
_RAY_HEADER_WORDS = 6
_PRODUCT_END, _INGEST, _TASK = 332, 6144 + 12, 6144 + 492

# Name -> byte offset and struct format.
_HEADER = {
    "file_size": (4, "i"),
    "prf": (_PRODUCT_END + 120, "i"),
    "wavelength": (_PRODUCT_END + 148, "i"),  # 1/100 cm
    "gates": (_PRODUCT_END + 164, "i"),
    "site": (_INGEST + 150, "16s"),
    "minutes_west": (_INGEST + 166, "h"),
    "latitude": (_INGEST + 168, "i"),
    "longitude": (_INGEST + 172, "i"),
    "ground_height": (_INGEST + 176, "h"),
    "tower_height": (_INGEST + 178, "h"),
    "altitude": (_INGEST + 188, "i"),  # cm
    "type_mask": (_TASK + 136, "24s"),
    "pulse_width": (_TASK + 272, "i"),  # 1/100 microsecond
    "multi_prf": (_TASK + 276, "H"),
    "first_gate": (_TASK + 772, "i"),  # cm
    "gate_spacing": (_TASK + 788, "i"),
    "uneven_gates": (_TASK + 792, "H"),
    "scan_mode": (_TASK + 932, "H"),
    "beam_width_h": (_TASK + 1316, "I"),
    "beam_width_v": (_TASK + 1320, "I"),
    "task": (_TASK + 1576, "12s"),
}
_MODES = {1: "sector", 2: "rhi", 4: "ppi", 7: "rhi"}  # in the others, manual and from a file, the angles tell
_RAW = 15
_PRODUCTS = {1: "PPI", 2: "RHI", 3: "CAPPI", 4: "CROSS", 5: "TOPS", 7: "RAIN1", 8: "RAINN", 9: "VVP", 10: "VIL"}
_EXTENDED_HEADER = 0
_ONE_BYTE = {1: "ZT", 2: "DZ", 3: "VR", 4: "SW", 5: "DR", 14: "KD", 16: "PH", 18: "SQ", 19: "RH"}
_TWO_BYTE = {8: "ZT", 9: "DZ", 10: "VR", 11: "SW", 12: "DR", 15: "KD", 24: "PH", 23: "SQ", 20: "RH"}
# Variants that the `fields` setting can ask for by their IRIS name, and the type they are coded like.
_VARIANTS = {7: ("DBZC", 2), 21: ("DBZC", 9), 57: ("ZDRC", 5), 58: ("ZDRC", 12), 22: ("VELC", 10)}
_OTHERS = {13: "RAINRATE", 17: "VELC", 25: "LDRH", 26: "LDRH", 55: "HCLASS", 56: "HCLASS", 65: "SNR", 66: "SNR"}


@lru_cache(64)
def _table(kind: int, wavelength_cm: float, nyquist: float, single_prf_nyquist: float) -> np.ndarray:
    formulas: dict[str, Callable[[np.ndarray], np.ndarray]]
    if kind in _TWO_BYTE:
        formulas = dict.fromkeys(("ZT", "DZ", "VR", "DR", "KD"), lambda n: (n - 32768) / 100)
        formulas |= dict.fromkeys(("RH", "SQ"), lambda n: (n - 1) / 65533)
        formulas |= {"SW": lambda n: n / 100, "PH": lambda n: 360 * (n - 1) / 65534}
    else:
        formulas = dict.fromkeys(("ZT", "DZ"), lambda n: (n - 64) / 2)
        formulas |= dict.fromkeys(("RH", "SQ"), lambda n: np.sqrt(abs(n - 1) / 253))
        formulas |= {
            "VR": lambda n: (n - 128) / 127 * nyquist,
            "SW": lambda n: n / 256 * single_prf_nyquist,
            "DR": lambda n: (n - 128) / 16,
            "KD": lambda n: np.sign(n - 128) * 0.25 * 600 ** ((abs(n - 128) - 1) / 126) / wavelength_cm,
            "PH": lambda n: 180 * (n - 1) / 254,
        }
    name = _TWO_BYTE.get(kind) or _ONE_BYTE[kind]
    table = formulas[name](np.arange(65536.0 if kind in _TWO_BYTE else 256.0)).astype(np.float32)
    table[0] = np.nan
    if (name, len(table)) != ("VR", 256):  # there the top code is the Nyquist velocity
        table[-1] = np.nan
    return table


def read_sigmet(data: bytes, custom: dict[str, str], *, with_gates: bool) -> Volume:
    if (product := int.from_bytes(data[24:26], "little")) not in (0, _RAW):
        kind = _PRODUCTS.get(product, f"type {product}")
        raise ReadError(f"it is a Sigmet {kind} product, not a RAW file; only those hold the rays that the QC needs")
    if len(data) < 4 * _RECORD_WORDS:
        raise ReadError("the Sigmet file ends within its headers")
    header = {name: struct.unpack_from("<" + form, data, at)[0] for name, (at, form) in _HEADER.items()}
    if header["uneven_gates"] or min(header[key] for key in ("gate_spacing", "gates", "prf", "wavelength")) < 1:
        raise ReadError("the Sigmet header gives no even range grid, PRF or wavelength")
    mask = header["type_mask"]
    recorded = int.from_bytes(mask[:4] + mask[8:], "little")
    kinds = [kind for kind in range(recorded.bit_length()) if recorded >> kind & 1]
    types, used = len(kinds), {place for place, _ in _chosen_types(kinds, custom).values()}
    unused = [kind for place, kind in enumerate(kinds) if place not in used and kind != _EXTENDED_HEADER]
    streams = _sweep_streams(data)
    sweeps: list[Sweep] = []
    ends_early = len(data) < header["file_size"]
    for place, stream in enumerate(streams):
        sweep, complete = _read_sweep(stream, header, types, custom, with_gates)
        if not complete and place < len(streams) - 1:
            raise ReadError(f"sweep {place} of the Sigmet file is corrupt")
        ends_early |= not complete
        sweeps += [sweep] if sweep else []
        check_shapes([(sweep.rays, sweep.gates) for sweep in sweeps])
    phases = [gates for sweep in sweeps if isinstance(gates := sweep.fields.get("PH"), Coded)]
    return Volume(
        header["site"].decode("latin-1"),
        "sigmet",
        sweeps,
        latitude=header["latitude"] * 360 / 2**32,
        longitude=header["longitude"] * 360 / 2**32,
        altitude=header["altitude"] / 100 or float(header["ground_height"] + header["tower_height"]),
        wavelength=header["wavelength"] / 1e4,
        beam_width_h=header["beam_width_h"] * 360 / 2**32,
        beam_width_v=header["beam_width_v"] * 360 / 2**32,
        phase_period=180.0 if phases and phases[0].codes.itemsize == 1 else 360.0,
        scan_name=header["task"].decode("latin-1").strip("\0 "),
        partial=ends_early,
        unused={_VARIANTS[kind][0] if kind in _VARIANTS else _OTHERS.get(kind, f"type_{kind}"): "" for kind in unused},
    )


def _sweep_streams(data: bytes) -> list[np.ndarray]:
    """Each sweep's words, without the headers of the records that hold them."""
    words = np.frombuffer(data, "<u2", len(data) // 2)
    pieces: dict[int, list[np.ndarray]] = {}
    for start in range(2 * _RECORD_WORDS, len(words) - _RECORD_HEADER_WORDS, _RECORD_WORDS):
        if sweep_number := int(words[start + 1]):
            pieces.setdefault(sweep_number, []).append(words[start + _RECORD_HEADER_WORDS : start + _RECORD_WORDS])
    return [np.concatenate(parts) for parts in pieces.values()]


def _read_sweep(
    stream: np.ndarray, header: dict[str, Any], types: int, custom: dict[str, str], with_gates: bool
) -> tuple[Sweep | None, bool]:
    """The sweep's complete rays, and whether that is all of them."""
    if len(stream) < types * _DATA_HEADER_WORDS:
        return None, False
    data_headers = stream[: types * _DATA_HEADER_WORDS].reshape(types, -1)
    if not types or (data_headers[:, 0] != 24).any():
        raise ReadError("a sweep header of the Sigmet file is corrupt")
    kinds = data_headers[:, 19].tolist()
    expected, gates = int(data_headers[0, 15]), header["gates"]
    check_shapes([(expected, gates)])
    words = (gates * int(data_headers[:, 18].clip(8, 16).max()) + 15) // 16 if with_gates else 0
    check_bytes(2 * types * expected * words)
    rays = np.zeros((types, expected, _RAY_HEADER_WORDS + max(words, 2)), np.uint16)
    complete = expand_sigmet_rays(stream[types * _DATA_HEADER_WORDS :], rays)
    if complete == CORRUPT:
        raise ReadError("the rays of the Sigmet file are corrupt")
    heads = rays[int(kinds[0] == _EXTENDED_HEADER and types > 1), :complete, :_RAY_HEADER_WORDS]
    present = np.flatnonzero(heads[:, 4])
    if not present.size:
        return None, complete == expected

    wavelength_cm = header["wavelength"] / 100
    single_prf_nyquist = wavelength_cm / 400 * header["prf"]
    nyquist = single_prf_nyquist * (header["multi_prf"] + 1 if header["multi_prf"] < 4 else 1)
    fields: dict[str, Gates] = {}
    rows = slice(complete) if present.size == complete else present  # a slice spares a copy
    for name, (place, kind) in _chosen_types(kinds, custom).items():
        if not with_gates:
            fields[name] = placeholder(present.size, gates)
            continue
        body = rays[place, :, _RAY_HEADER_WORDS:]
        recorded = (body if kind in _TWO_BYTE else body.view(np.uint8))[rows, :gates]
        codes = scratch.empty(recorded.shape, recorded.dtype)
        codes[:] = recorded
        blank_ends(codes, rays[place, present, 4])
        fields[name] = Coded(codes, _table(kind, wavelength_cm, nyquist, single_prf_nyquist))

    angles = heads[present, :4] * (360 / 65536)
    azimuth, elevation = middle_angles(angles[:, :2], angles[:, 2:]).T
    start, start_milliseconds = _sweep_start(data_headers[0], header["minutes_west"])
    if kinds[0] == _EXTENDED_HEADER:
        milliseconds = rays[0, present, 6:8].copy().view("<i4")[:, 0] + start_milliseconds
    else:
        milliseconds = heads[present, 5].astype(np.int64) * 1000
    grid = Grid(_MODES.get(header["scan_mode"], ""), header["first_gate"] / 100, header["gate_spacing"] / 100)
    time = start + milliseconds.astype("m8[ms]")
    sweep = Sweep(grid, int(data_headers[0, 17]) * 360 / 65536, azimuth, elevation, time, gates, fields)
    sweep.nyquist_velocity, sweep.prt, sweep.pulse_width = nyquist, 1 / header["prf"], header["pulse_width"] / 1e8
    sweep.source_names = tuple(_VARIANTS[kind][0] + two for kind in kinds if kind in _VARIANTS for two in ("", "2"))
    return sweep, complete == expected


def _chosen_types(kinds: list[int], custom: dict[str, str]) -> dict[str, tuple[int, int]]:
    """Our name -> the place of its data type in each ray, and the type that it is coded as."""
    chosen: dict[str, tuple[int, int]] = {}
    for names in (_ONE_BYTE, _TWO_BYTE):
        chosen |= {names[kind]: (place, kind) for place, kind in enumerate(kinds) if kind in names}
    for place, kind in enumerate(kinds):
        variant, coding = _VARIANTS.get(kind, ("", 0))
        asked = [ours for ours, theirs in custom.items() if variant and theirs.upper().rstrip("2") == variant]
        chosen |= dict.fromkeys(asked, (place, coding))
    return chosen


def _sweep_start(data_header: np.ndarray, minutes_west: int) -> tuple[np.datetime64, int]:
    seconds, flags, year, month, day = struct.unpack_from("<iHhhh", data_header.tobytes(), 12)
    in_utc = flags & 0x800
    start = datetime(year, month, day) + timedelta(seconds=seconds, minutes=0 if in_utc else minutes_west)
    return np.datetime64(start, "ms"), flags & 0x3FF
