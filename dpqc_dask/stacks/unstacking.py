"""From the arrays of one volume, as a stack or a tree holds them, back to a Volume."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from ..model.errors import UsageError
from ..model.fields import FIELDS, field_bits
from ..model.flags import BIT, DEALIAS_SKIPPED, TESTS, flag_dtype, tests_in
from ..model.volume import SWEEP_MODES, SWEEP_NUMBERS, VOLUME_NUMBERS, Grid, Sweep, Volume
from ..read.conform import range_in_metres
from ..read.geometry import even_grid, number_sweeps
from ..run.given import Given
from ..store.layout import COLUMNS, EXACT_PREFIX, MASK_PREFIX

FLAGS = ("qc_flags", "qc_restored")
_PADDED = "padded"  # marks the sweep of a stack, which has every field, if only as padding
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
_TEXTS = ("source", "settings", "settings_id", "sounding", "package_version", "edited")


def grid_of(data: xr.Dataset, mode: str) -> Grid:
    """A slice of range has a grid of its own, worked out from the whole's so that no rounding enters."""
    ranges, attrs = np.atleast_1d(range_in_metres(data).values), data["range"].attrs
    first, spacing = attrs.get("meters_to_center_of_first_gate"), attrs.get("meters_between_gates")
    if first is not None and spacing:
        places = np.rint((ranges - first) / spacing)
        stride = places[1] - places[0] if places.size > 1 else 1
        grid = Grid(mode, float(first + places[0] * spacing), float(stride * spacing))
        if stride > 0 and abs(grid.ranges(ranges.size) - ranges).max() < 0.01 * spacing:
            return grid
    try:
        return even_grid(mode, ranges)
    except Exception:
        raise UsageError("the gates of a slice must be evenly spaced, with ranges that increase") from None


def gridded(data: xr.Dataset) -> list[str]:
    """Columns that `where` has spread over the gates are no fields."""
    names = [str(name) for name, values in data.data_vars.items() if "range" in values.dims and name not in COLUMNS]
    names = [
        name
        for name in names
        if name not in (*SWEEP_NUMBERS, DEALIAS_SKIPPED, "ray_nyquist", "sweep_mode", "sweep_fixed_angle")
    ]
    for name in set(names) - {*FIELDS, *FLAGS}:
        reserved = name.startswith((MASK_PREFIX, EXACT_PREFIX)) or name.upper() in FIELDS
        if not _NAME.fullmatch(name) or reserved or data[name].dtype.kind not in "fiub":
            raise UsageError(
                f"'{name}' cannot be a field: it needs numbers, and a name of its own in letters and digits"
            )
    return names


def further_fields(data: xr.Dataset) -> dict[str, dict[str, str]]:
    return {
        name: {"long_name": name, "units": ""}
        | {
            key: str(data[name].attrs[key])
            for key in ("long_name", "units", "standard_name")
            if key in data[name].attrs
        }
        for name in gridded(data)
        if name not in (*FIELDS, *FLAGS)
    }


def further_tests(data: xr.Dataset) -> tuple[str, ...]:
    meanings = data["qc_flags"].attrs.get("flag_meanings", "") if "qc_flags" in data else ""
    return tuple(meanings.split()[len(TESTS) :])


def mode_of(sweep: xr.Dataset) -> str:
    """Of a sweep in xradar's layout."""
    said = np.ravel(sweep["sweep_mode"].values)[0] if "sweep_mode" in sweep.variables else ""
    said = (said.decode() if isinstance(said, bytes) else str(said)).strip()
    known = {name: mode for mode, name in SWEEP_MODES.items()}
    return known.get(said, "rhi" if "rhi" in said or "elevation" in sweep.dims else "ppi")


def _value(data: xr.Dataset, name: str, default: Any) -> Any:
    """One that holds for all of the data, even if `where` has spread it."""
    if name not in data.variables:
        return default
    values = data.variables[name].values
    known = values[values == values] if values.ndim or values.dtype.kind in "fO" else values[None]
    return known[:1].tolist()[0] if known.size else default


def _sweep(data: xr.Dataset, grid: Grid, start: datetime, tests: Sequence[str]) -> Sweep | None:
    """`data` is one sweep, in memory. None if it is only padding."""
    rays = next((dim for name in ("azimuth", "elevation") for dim in data[name].dims), None)
    if rays is None or "range" not in data.dims:
        raise UsageError("a slice must keep rays and range as dimensions; take one ray as isel(ray=[5])")

    def per_ray(name: str) -> np.ndarray:
        return np.asarray(data.variables[name].set_dims({rays: data.sizes[rays]}).values)

    real = np.flatnonzero(np.isfinite(per_ray("azimuth") + per_ray("elevation")))
    gates, attrs = data.sizes["range"], data["range"].attrs
    if "n_gates" in data.variables and "meters_between_gates" in attrs:
        last = (
            attrs["meters_to_center_of_first_gate"] + (_value(data, "n_gates", 0) - 0.5) * attrs["meters_between_gates"]
        )
        gates = int(np.count_nonzero(data["range"].values < last))
    if not (real.size and gates):
        return None
    chosen: Any = slice(real.size) if real[-1] == real.size - 1 else real
    recorded = int(_value(data, "recorded_fields", 0 if data.attrs.get(_PADDED) else -1))
    fields: dict[str, Any] = {}
    for name in gridded(data):
        sizes = {rays: data.sizes[rays], "range": data.sizes["range"]}
        if not set(data[name].dims) <= sizes.keys():
            raise UsageError(f"{name} has the dimensions {', '.join(map(str, data[name].dims))}, which no sweep has")
        values = data.variables[name].set_dims(sizes).values[chosen, :gates]
        if name in FLAGS:
            empty, dtype = (BIT["no_echo"], flag_dtype(tests)) if name == "qc_flags" else (0, np.dtype("u2"))
            fields[name] = np.ascontiguousarray(np.where(values == values, values, empty), dtype)
        elif recorded & field_bits([name]) or not np.isnan(values).all():
            fields[name] = np.ascontiguousarray(values, np.float32)
    clock = next((name for name in ("ray_time", "time") if name in data.variables and rays in data[name].dims), None)
    times = per_ray(clock)[chosen].astype("M8[ms]") if clock else np.full(real.size, start, "M8[ms]")
    azimuth, elevation = (per_ray(name)[chosen].astype(np.float32) for name in ("azimuth", "elevation"))
    usual = float(np.median(azimuth if grid.mode == "rhi" else elevation))
    angle = _value(data, "sweep_fixed_angle", _value(data, "fixed_angle", usual))
    numbers: dict[str, Any] = {name: float(_value(data, name, math.nan)) for name in SWEEP_NUMBERS}
    nyquist = per_ray("ray_nyquist")[chosen] if "ray_nyquist" in data and data["ray_nyquist"].ndim == 1 else np.nan
    return Sweep(
        grid, float(angle), azimuth, elevation, times, gates, fields, int(_value(data, "sweep_number", -1)),
        bool(_value(data, "is_repeat", False)), **numbers,
        ray_nyquist=None if np.isnan(nyquist).all() else np.asarray(nyquist, np.float32),
    )  # fmt: skip


def sweeps_of_stack(volume: xr.Dataset) -> Iterator[xr.Dataset]:
    volume = volume.assign_attrs({_PADDED: True})
    yield from (
        (volume.isel(sweep=place) for place in range(volume.sizes["sweep"])) if "sweep" in volume.dims else [volume]
    )


def given_volume(
    site: str, time: datetime, sweeps: Sequence[tuple[xr.Dataset, Grid]], facts: Mapping[str, Any]
) -> Given:
    """From sweeps in memory. `facts` are the volume's numbers and texts, where the sweeps do not give them."""
    first = sweeps[0][0]
    tests = further_tests(first)
    found = [(data, sweep) for data, grid in sweeps if (sweep := _sweep(data, grid, time, tests))]
    if not found:
        raise UsageError("the slice holds no gate of this volume")
    own = [sweep for _, sweep in found]
    if min(sweep.number for sweep in own) < 0 or len({sweep.number for sweep in own}) < len(own):
        number_sweeps(own)

    def fact(name: str, default: Any) -> Any:
        return _value(first, name, first.attrs.get(name, facts.get(name, default)))

    skipped = {sweep.number: int(_value(data, "skipped_tests", 0)) for data, sweep in found}
    every = int(np.bitwise_or.reduce(list(skipped.values())))
    names = [*tests_in(every), *(name for bit, name in enumerate(tests, len(TESTS)) if every >> bit & 1)]
    attrs = {name: str(fact(name, "")) for name in _TEXTS} | {"skipped_tests": " ".join(names)}
    numbers: dict[str, Any] = {name: float(fact(name, math.nan)) for name in VOLUME_NUMBERS}
    volume = Volume(
        site, str(fact("source_format", "other")), sorted(own, key=lambda sweep: sweep.number), **numbers,
        scan_name=str(fact("scan_name", "")), partial=bool(fact("partial", False)), start=time,
        attrs=attrs | {name: float(fact(name, math.nan)) for name in ("qc_height", "melting_level")},
        corrections=str(fact("corrections", "")).splitlines(), further_tests=tests,
        unused=dict.fromkeys(str(fact("unused_fields", "")).split(), ""),
        further_fields={name: own for data, _ in found for name, own in further_fields(data).items()},
    )  # fmt: skip
    return Given(volume, skipped, declined={s.number for data, s in found if _value(data, DEALIAS_SKIPPED, False)})
