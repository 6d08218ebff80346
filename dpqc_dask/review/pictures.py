"""A sheet as pictures of one byte a pixel, for just the part of the map that is in view; and single gates."""

import base64
import math
from typing import Any

import numpy as np

from ..analysis.colour_scales import scale_of
from ..analysis.drawing import colours_of, fates
from ..analysis.geolocation import gate_places
from ..analysis.projection import Extent, extent_of, gates_at
from ..model.fields import FIELDS
from ..model.flags import TESTS
from .sheets import Sheet

REASON = "reason"
_CHANGES = {"removed by the change": "#5b00ff", "kept by the change": "#00c853"}


def fitted(sheet: Sheet, extent: Extent | None, size: tuple[int, int]) -> Extent:
    """A PPI is widened to the shape of the picture, so that circles stay round."""
    left, right, bottom, top = extent or extent_of(sheet.sweep, sheet.volume.altitude, sheet.raw >= 5)
    if sheet.sweep.grid.mode == "rhi":
        return left, right, bottom, top
    half = max((right - left) / size[0], (top - bottom) / size[1]) / 2
    x, y = (left + right) / 2, (bottom + top) / 2
    return x - half * size[0], x + half * size[0], y - half * size[1], y + half * size[1]


class Painter:
    """Code 0 is blank, and code n has the colour `palette[n - 1]`."""

    def __init__(self, sheet: Sheet, extent: Extent, size: tuple[int, int]) -> None:
        spans = zip((extent[:2], extent[2:]), size, strict=True)
        x, y = np.meshgrid(*(low + (high - low) * (np.arange(count) + 0.5) / count for (low, high), count in spans))
        ray, gate, self.covered = gates_at(sheet.sweep, sheet.volume.altitude, x, y)
        self.sheet, self.places = sheet, ray * sheet.sweep.gates + gate

    def _sampled(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values.ravel()[self.places])

    def _text(self, codes: np.ndarray) -> str:
        return base64.b64encode((codes * self.covered).astype(np.uint8).tobytes()).decode()

    def field(self, name: str, values: np.ndarray) -> dict[str, Any]:
        attrs = self.sheet.volume.attrs_of(name)
        scale, sampled = scale_of(name, values, self.sheet.sweep.nyquist_velocity, attrs), self._sampled(values)
        palette = scale.palette
        if scale.classes:
            keys = list(zip(scale.classes, palette, strict=True))
            return {"codes": self._text(np.nan_to_num(sampled).clip(0, len(keys))), "palette": palette, "keys": keys}
        codes = np.nan_to_num(1 + np.rint(scale.shares(sampled) * (len(palette) - 1)))
        ticks = list(zip(scale.ticks, scale.shares(np.array(scale.ticks)).tolist(), strict=True))
        units = "" if attrs.get("units", "1") == "1" else attrs["units"]
        return {"codes": self._text(codes), "palette": palette, "scale": {"ticks": ticks, "units": units}}

    def reasons(self) -> dict[str, Any]:
        sheet, flags = self.sheet, self._sampled(self.sheet.flags)
        legend = list((colours_of(sheet.further) | _CHANGES).items())[1:]
        codes = fates(flags, None if sheet.restored is None else self._sampled(sheet.restored), sheet.further)
        if sheet.before is not None:
            was_kept = self._sampled(sheet.before) == 0
            codes[was_kept & (flags != 0)], codes[~was_kept & (flags == 0)] = len(legend) - 1, len(legend)
        shown = np.flatnonzero(np.bincount(codes[self.covered], minlength=1)[1:])
        return {"codes": self._text(codes), "palette": [c for _, c in legend], "keys": [legend[one] for one in shown]}

    def panels(self, name: str) -> list[dict[str, Any]]:
        sheet = self.sheet
        if name == REASON:
            third = self.reasons()
        elif name == "CZ" or name not in sheet.sweep.fields:
            third = self.field("CZ", sheet.cleaned) if name == "CZ" else {"codes": None, "palette": [], "keys": []}
        else:
            third = self.field(name, sheet.sweep.values(name))
        return [self.field("DZ", sheet.raw), self.field("CZ", sheet.cleaned), third]


def _tests(bits: int, further: tuple[str, ...]) -> list[str]:
    return [name for bit, name in enumerate((*TESTS, *further)) if bits >> bit & 1]


def gate_at(sheet: Sheet, x: float, y: float) -> dict[str, Any] | None:
    sweep, volume = sheet.sweep, sheet.volume
    ray, gate, covered = (one.item() for one in gates_at(sweep, volume.altitude, np.array([x]), np.array([y])))
    if not covered:
        return None
    azimuth, elevation, range_m = float(sweep.azimuth[ray]), float(sweep.elevation[ray]), float(sweep.range[gate])
    place = gate_places(range_m, azimuth, elevation, (volume.latitude, volume.longitude, volume.altitude))
    values = {}
    for name in (*FIELDS, *volume.further_fields):
        if name in sweep.fields:
            value = float((sheet.cleaned if name == "CZ" else sweep.values(name))[ray, gate])
            values[name] = round(value, 3 if name in ("RH", "SQ") or name not in FIELDS else 2)
    position = {"azimuth": azimuth, "elevation": elevation, "range_km": range_m / 1000, "height_km": place["z"] / 1000}
    position |= {name: place[f"gate_{name}"] for name in ("latitude", "longitude")}
    return {
        "ray": ray, "gate": gate, "measured": sheet.measured,
        "failed": _tests(int(sheet.flags[ray, gate]), sheet.further),
        "restored": [] if sheet.restored is None else _tests(int(sheet.restored[ray, gate]), ()),
        "position": _finite(position), "values": _finite(values),
    }  # fmt: skip


def _finite(numbers: dict[str, float]) -> dict[str, float | None]:
    return {name: float(value) if math.isfinite(value) else None for name, value in numbers.items()}
