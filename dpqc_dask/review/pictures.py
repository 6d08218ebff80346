"""A sheet as pictures of one byte a pixel, for just the part of the map that is in view; and single gates."""

import base64
import math
from typing import Any

import numpy as np

from ..analysis.colour_scales import fixed_scale, scale_of
from ..analysis.drawing import colours_of, fates
from ..analysis.geolocation import gate_places
from ..analysis.projection import Extent, extent_of, gates_at
from ..model.fields import FIELDS
from ..model.flags import TESTS
from ..model.volume import Volume
from .sheets import Sheet

REASON = "reason"
_USUAL_NAMES = {"DR": " (ZDR)", "RH": " (RHOHV)", "PH": " (PHIDP)", "KD": " (KDP)"}
_CHANGES = {"removed by the change": "#5b00ff", "kept by the change": "#00c853"}


def fitted(volume: Volume, echo: np.ndarray, extent: Extent | None, size: tuple[int, int]) -> Extent:
    """A PPI is widened to the shape of the picture, so that circles stay round."""
    left, right, bottom, top = extent or extent_of(volume.sweeps[0], volume.altitude, echo >= 5)
    if volume.sweeps[0].grid.mode == "rhi":
        return left, right, bottom, top
    half = max((right - left) / size[0], (top - bottom) / size[1]) / 2
    x, y = (left + right) / 2, (bottom + top) / 2
    return x - half * size[0], x + half * size[0], y - half * size[1], y + half * size[1]


class Canvas:
    """Draws the one sweep of a volume. Code 0 is blank, and code n has the colour `palette[n - 1]`."""

    def __init__(self, volume: Volume, extent: Extent, size: tuple[int, int]) -> None:
        self.volume, self.sweep = volume, volume.sweeps[0]
        spans = zip((extent[:2], extent[2:]), size, strict=True)
        x, y = np.meshgrid(*(low + (high - low) * (np.arange(count) + 0.5) / count for (low, high), count in spans))
        ray, gate, self.covered = gates_at(self.sweep, volume.altitude, x, y)
        self.places = ray * self.sweep.gates + gate

    def _sampled(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.ravel()[self.places])

    def _text(self, codes: np.ndarray) -> str:
        return base64.b64encode((codes * self.covered).astype(np.uint8).tobytes()).decode()

    def field(self, name: str, values: np.ndarray) -> dict[str, Any]:
        attrs = self.volume.attrs_of(name)
        scale, sampled = scale_of(name, values, self.sweep.nyquist_velocity, attrs), self._sampled(values)
        palette = scale.palette
        if scale.classes:
            keys = list(zip(scale.classes, palette, strict=True))
            return {"codes": self._text(np.nan_to_num(sampled).clip(0, len(keys))), "palette": palette, "keys": keys}
        codes = np.nan_to_num(1 + np.rint(scale.shares(sampled) * (len(palette) - 1)))
        ticks = list(zip(scale.ticks, scale.shares(np.array(scale.ticks)).tolist(), strict=True))
        units = "" if attrs.get("units", "1") == "1" else attrs["units"]
        return {"codes": self._text(codes), "palette": palette, "scale": {"ticks": ticks, "units": units}}

    def reasons(self, sheet: Sheet) -> dict[str, Any]:
        flags = self._sampled(sheet.flags)
        legend = list((colours_of(sheet.further) | _CHANGES).items())[1:]
        codes = fates(flags, None if sheet.restored is None else self._sampled(sheet.restored), sheet.further)
        if sheet.before is not None:
            was_kept = self._sampled(sheet.before) == 0
            codes[was_kept & (flags != 0)], codes[~was_kept & (flags == 0)] = len(legend) - 1, len(legend)
        shown = np.flatnonzero(np.bincount(codes[self.covered], minlength=1)[1:])
        return {"codes": self._text(codes), "palette": [c for _, c in legend], "keys": [legend[one] for one in shown]}

    def panels(self, sheet: Sheet, name: str) -> list[dict[str, Any]]:
        if name == REASON:
            third = self.reasons(sheet)
        elif name == "CZ" or name not in sheet.sweep.fields:
            third = self.field("CZ", sheet.cleaned) if name == "CZ" else {"codes": None, "palette": [], "keys": []}
        else:
            third = self.field(name, sheet.sweep.values(name))
        return [self.field("DZ", sheet.raw), self.field("CZ", sheet.cleaned), third]


def thumbnail(volume: Volume, extent: Extent | None, size: tuple[int, int]) -> dict[str, Any]:
    sweep = volume.sweeps[0]
    cleaned = sweep.values("CZ") if "CZ" in sweep.fields else np.full((sweep.rays, sweep.gates), np.nan, np.float32)
    return Canvas(volume, fitted(volume, cleaned, extent, size), size).field("CZ", cleaned)


def field_labels(volume: Volume, names: list[str]) -> dict[str, str]:
    titles = {name: (volume.further_fields.get(name) or {}).get("long_name", "") for name in names}
    titles |= {name: FIELDS[name].long_name + _USUAL_NAMES.get(name, "") for name in names if name in FIELDS}
    return {name: f"{name}: {title}" if title else name for name, title in titles.items()}


def _tests(bits: int, further: tuple[str, ...]) -> list[str]:
    return [name for bit, name in enumerate((*TESTS, *further)) if bits >> bit & 1]


def gate_at(sheet: Sheet, x: float, y: float) -> dict[str, Any] | None:
    sweep, volume = sheet.sweep, sheet.volume
    ray, gate, covered = (one.item() for one in gates_at(sweep, volume.altitude, np.array([x]), np.array([y])))
    if not covered:
        return None
    azimuth, elevation, range_m = float(sweep.azimuth[ray]), float(sweep.elevation[ray]), float(sweep.range[gate])
    place = gate_places(range_m, azimuth, elevation, (volume.latitude, volume.longitude, volume.altitude))
    values, classes = {}, {}
    for name in (*FIELDS, *volume.further_fields):
        if name in sweep.fields:
            value = float((sheet.cleaned if name == "CZ" else sweep.values(name))[ray, gate])
            scale = fixed_scale(name, volume.attrs_of(name))
            values[name] = round(value, 3 if scale is None or scale.high < 2 else 2)
            if scale and 1 <= value <= len(scale.classes):
                classes[name] = scale.classes[int(value) - 1]
    position = {"azimuth": azimuth, "elevation": elevation, "range_km": range_m / 1000, "height_km": place["z"] / 1000}
    position |= {name: place[f"gate_{name}"] for name in ("latitude", "longitude")}
    return {
        "ray": ray, "gate": gate, "measured": sheet.measured,
        "failed": _tests(int(sheet.flags[ray, gate]), sheet.further),
        "restored": [] if sheet.restored is None else _tests(int(sheet.restored[ray, gate]), ()),
        "position": _finite(position), "values": _finite(values), "classes": classes,
    }  # fmt: skip


def _finite(numbers: dict[str, float]) -> dict[str, float | None]:
    return {name: float(value) if math.isfinite(value) else None for name, value in numbers.items()}
