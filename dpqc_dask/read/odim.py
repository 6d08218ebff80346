"""ODIM_H5 polar scans and volumes, in which an attribute holds for all below it unless it is given again."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from ..model.errors import ReadError
from ..model.volume import Coded, Gates, Grid, Sweep, Volume
from .geometry import middle_angles, placeholder, signed
from .hdf import hdf5_file, numbers, text, typical
from .level2_records import SPEED_OF_LIGHT
from .limits import Allowance, check_shapes
from .naming import chosen_names
from .sweep_files import odim_identity

_IDS = ("NOD", "RAD", "WMO", "PLC")
_FREQUENCIES = (1e9, 1.5e11)  # Hz: L band to beyond W band
Attributes = dict[str, Any]


def read_odim(data: bytes, custom: Mapping[str, str], allowance: Allowance, *, with_gates: bool) -> Volume:
    with hdf5_file(data) as file:
        root = _inherited({}, file)
        if (kind := text(root.get("object", ""))) not in ("PVOL", "SCAN", "ELEV", "RHI", "AZIM"):
            raise ReadError(f"the ODIM file holds a '{kind}' product, not polar scans")
        root["version"] = text(file.attrs.get("Conventions", root.get("version", "")))
        groups = _numbered(file, "dataset")
        check_shapes([(0, 0)] * len(groups))
        scans = [(group, _inherited(root, group)) for group in groups]
        first = scans[0][1] if scans else root
        pairs = (pair.partition(":") for pair in re.split("[,;]", text(root.get("source", ""))))
        ids = {key.strip(): value.strip() for key, _, value in pairs if value.strip(" 0")}
        volume = Volume(
            next((ids[key] for key in _IDS if key in ids), ""),
            "odim",
            [],
            latitude=_number(first, "lat"),
            longitude=_number(first, "lon"),
            altitude=_number(first, "height"),
            beam_width_h=_number(first, "beamwH", "beamwidth"),
            beam_width_v=_number(first, "beamwV", "beamwidth"),
            scan_name=text(first.get("task", "")),
        )
        volume.wavelength = _wavelength(volume, first)
        for group, attrs in scans:
            if sweep := _sweep(volume, group, attrs, custom, allowance, with_gates):
                volume.sweeps.append(sweep)
        nominal = text(root.get("date", "")) + text(root.get("time", ""))
        if nominal and volume.sweeps:
            radar = tuple((name, ids[name]) for name in _IDS[:3] if name in ids)
            volume.identity = odim_identity(volume, nominal, int(_number(first, "scan_index", default=0)), radar)
        return volume


def _numbered(group: Any, stem: str) -> list[Any]:
    names = [name for name in group if re.fullmatch(stem + r"\d+", name)]
    return [group[name] for name in sorted(names, key=lambda name: int(name[len(stem) :]))]


def _inherited(above: Attributes, group: Any) -> Attributes:
    attrs = dict(above)
    for name in ("how", "where", "what"):
        if name in group:
            attrs.update(group[name].attrs)
    return attrs


def _number(attrs: Attributes, *keys: str, default: float = math.nan) -> float:
    return next((value for key in keys if key in attrs and not math.isnan(value := typical(attrs[key]))), default)


def _required(attrs: Attributes, group: Any, *keys: str) -> float:
    if math.isnan(value := _number(attrs, *keys)):
        raise ReadError(f"{group.name} of the ODIM file gives no {keys[0]}")
    return value


def _wavelength(volume: Volume, attrs: Attributes) -> float:
    if (centimetres := _number(attrs, "wavelength", default=0)) != 0:
        return centimetres / 100
    frequency = _number(attrs, "frequency") or math.nan
    # Radars span less than a factor of 1,000, so only one unit can fit.
    for unit, hertz in (("kHz", 1e3), ("MHz", 1e6), ("GHz", 1e9)):
        if _FREQUENCIES[0] <= frequency * hertz <= _FREQUENCIES[1]:
            volume.note(f"its frequency, {frequency:g}, is in {unit}")
            return SPEED_OF_LIGHT / (frequency * hertz)
    return SPEED_OF_LIGHT / frequency


def _note_malfunction(volume: Volume, attrs: Attributes) -> None:
    if text(attrs.get("malfunc", "")).lower() in ("true", "1", "1.0"):
        message = " ".join(text(attrs.get("radar_msg", "")).split())[:200]
        volume.note(f"the radar reports a malfunction{f' ({message})' * bool(message)}, and its data are as recorded")


def _sweep(
    volume: Volume, group: Any, attrs: Attributes, custom: Mapping[str, str], allowance: Allowance, with_gates: bool
) -> Sweep | None:
    quantities: dict[str, tuple[Any, Attributes]] = {}
    for member in _numbered(group, "data"):
        own = _inherited(attrs, member)
        if "data" in member and (quantity := text(own.get("quantity", ""))):
            quantities.setdefault(quantity, (member["data"], own))
    if not quantities:
        return None
    if with_gates:
        _drop_unmeasured_phase(quantities, allowance)
    names = chosen_names(volume, dict.fromkeys(quantities, ""), custom)
    used = [quantities[name] for name in names.values()] or list(quantities.values())[:1]
    shapes = {array.shape for array, _ in used}
    if len(shapes) > 1 or len(used[0][0].shape) != 2:
        raise ReadError(f"the quantities in {group.name} of the ODIM file are not all of one shape of rays by gates")
    rays, gates = shapes.pop()
    check_shapes([*((sweep.rays, sweep.gates) for sweep in volume.sweeps), (rays, gates)])
    attrs = quantities[names["VR"]][1] if "VR" in names else used[0][1]
    if (declared := (_number(attrs, "nrays", default=rays), _number(attrs, "nbins", default=gates))) != (rays, gates):
        raise ReadError(
            f"{group.name} declares {declared[0]:g} rays of {declared[1]:g} gates, but holds {rays} of {gates}"
        )
    if not rays:
        return None
    fields: dict[str, Gates] = {}
    for ours, theirs in names.items():
        array, own = quantities[theirs]
        _note_malfunction(volume, own)
        allowance.take(array.shape, array.chunks)
        if (values := _gates(array, own, ours) if with_gates else placeholder(rays, gates)) is not None:
            fields[ours] = values
    rhi = "elangle" not in attrs or text(attrs.get("product", "")) == "RHI"
    fixed_angle = _required(attrs, group, *(("az_angle", "azangle", "elangle") if rhi else ("elangle",)))
    azimuth, elevation = _angles(group, attrs, rays, fixed_angle, rhi)
    spacing = _required(attrs, group, "rscale")
    grid = Grid("rhi" if rhi else "ppi", round(_range_start(volume, attrs) + spacing / 2, 4), round(spacing, 4))
    times = _times(group, attrs, rays)
    sweep = Sweep(grid, fixed_angle, azimuth, elevation, times, gates, fields, source_names=tuple(quantities))
    sweep.nyquist_velocity = abs(_number(attrs, "NI")) or math.nan
    sweep.prt = 1 / (_number(attrs, "highprf") or math.nan)
    sweep.pulse_width = _number(attrs, "pulsewidth") / 1e6 or math.nan
    if sweep.pulse_width < 1e-9:  # from version 2.4 it is in seconds
        sweep.pulse_width *= 1e6
    return sweep


def _drop_unmeasured_phase(quantities: dict[str, tuple[Any, Attributes]], allowance: Allowance) -> None:
    """UPHIDP is preferred, so an empty one would hide PHIDP."""
    if {"UPHIDP", "PHIDP"} <= quantities.keys():
        array, attrs = quantities["UPHIDP"]
        allowance.take(array.shape, array.chunks)
        blanks = [float(np.ravel(attrs.get(key, math.nan))[0]) for key in ("nodata", "undetect")]
        # Its first ray nearly always settles it.
        if all(np.isin(array[rays], blanks).all() for rays in (slice(1), slice(None))):
            del quantities["UPHIDP"]


def _gates(array: Any, attrs: Attributes, name: str) -> Gates | None:
    """None for a quantity that is `nodata` throughout, and so was not measured."""

    def code(key: str, default: float) -> float:
        return float(np.ravel(attrs.get(key, default))[0])

    codes = array[...]
    nodata, undetect = (
        np.asarray(code(key, math.nan), codes.dtype if codes.dtype.kind == "f" else float)
        for key in ("nodata", "undetect")
    )
    if nodata != undetect and (codes == nodata).all():
        return None

    def decoded(raw: np.ndarray) -> np.ndarray:
        values = raw.astype(float) * code("gain", 1) + code("offset", 0)
        return np.where((raw == nodata) | (raw == undetect), np.nan, values).astype(np.float32)

    if name in ("VR", "SW") and codes.dtype.kind != "f" and codes.itemsize > 1:
        # IRIS's codes of one byte, widened to make room for `nodata`. Only their true span shows the check of
        # plausibility that they are fractions of the Nyquist velocity.
        widened = nodata in (255, 256) or text(attrs["quantity"]) == "W"
        if widened and ((codes >= 0) & (codes <= 256) | (codes == nodata)).all():
            table = np.full(1 << 16, np.nan, np.float32)
            table[:257] = decoded(np.arange(257))
            return Coded(np.where(codes == nodata, 257, codes).astype(np.uint16), table)
    if codes.dtype.kind == "f" or codes.itemsize > 2:
        return decoded(codes)
    native = codes.astype(codes.dtype.newbyteorder("="), copy=False)
    unsigned = np.dtype(f"u{codes.itemsize}")
    return Coded(native.view(unsigned), decoded(np.arange(1 << 8 * codes.itemsize, dtype=unsigned).view(native.dtype)))


def _range_start(volume: Volume, attrs: Attributes) -> float:
    """Up to version 2.3 it is in km, and then in metres. Writers get that wrong both ways."""
    start, version = _number(attrs, "rstart", default=0), re.search(r"(\d)[._](\d)", attrs["version"])
    by_standard = 1 if version and version.groups() >= ("2", "4") else 1000
    metres = 1000 if 0 < abs(start) < 3 else 1 if start >= 50 else by_standard
    if metres != by_standard:
        volume.note(f"the first range, {start:g}, is in {'m' if metres == 1 else 'km'}")
    return start * metres


def _per_ray(attrs: Attributes, rays: int, *keys: str) -> np.ndarray | None:
    for key in keys:
        values = np.ravel(attrs.get(key, ()))
        if values.dtype.kind in "fiu" and values.size == rays and (values.any() or "T" not in key):
            return numbers(values)
    return None


def _middles(attrs: Attributes, rays: int, start_key: str, stop_key: str, centre_key: str) -> np.ndarray | None:
    start, stop = _per_ray(attrs, rays, start_key), _per_ray(attrs, rays, stop_key)
    listed = text(attrs.get(centre_key, "")).strip(",").split(",")
    if start is None and len(listed) == rays and all(re.fullmatch(r"\s*[-\d.]+:[-\d.]+", pair) for pair in listed):
        start, stop = np.array([pair.split(":") for pair in listed], float).T  # version 2.0's sequences
    if start is None:
        return _per_ray(attrs, rays, centre_key)
    if stop is None:
        stop = start + (np.median(signed(np.diff(start))) if rays > 1 else 0)
    return middle_angles(start, stop)


def _angles(group: Any, attrs: Attributes, rays: int, fixed: float, rhi: bool) -> tuple[np.ndarray, np.ndarray]:
    azimuth = _middles(attrs, rays, "startazA", "stopazA", "azangles")
    elevation = _middles(attrs, rays, "startelA", "stopelA", "elangles")
    if rhi:
        elevation = _per_ray(attrs, rays, "angles") if elevation is None else elevation
        if elevation is None:
            raise ReadError(f"{group.name} of the ODIM file is an RHI that gives no elevation for its rays")
        return np.full(rays, fixed) if azimuth is None else azimuth, elevation
    if azimuth is None:
        start = _number(attrs, "startaz", "astart", default=0)
        width = (_number(attrs, "stopaz", default=start) - start) % 360 or 360
        azimuth = start + (np.arange(rays) + 0.5) * width / rays
    return azimuth, np.full(rays, fixed) if elevation is None else elevation


def _times(group: Any, attrs: Attributes, rays: int) -> np.ndarray:
    def moment(prefix: str) -> float | None:
        spelled = text(attrs.get(f"{prefix}date", "")) + text(attrs.get(f"{prefix}time", ""))
        try:
            return (datetime.strptime(spelled, "%Y%m%d%H%M%S") - datetime(1970, 1, 1)).total_seconds()
        except ValueError:
            return None

    start = moment("start") or moment("")
    first, last = (_per_ray(attrs, rays, f"{end}azT", f"{end}elT", f"{end}T") for end in ("start", "stop"))
    if first is not None and (start is None or abs(typical(first) - start) < 3600):
        seconds = first if last is None else (first + last) / 2
    elif start is None:
        raise ReadError(f"{group.name} of the ODIM file gives no valid date and time")
    else:
        order = (np.arange(rays) - int(_number(attrs, "a1gate", default=0))) % rays
        seconds = start + (order + 0.5) * max((moment("end") or start) - start, 0) / rays
    return (seconds * 1e6).astype("m8[us]") + np.datetime64(0, "us")
