"""The colour scale of each field, shared by the pictures and the review."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import cmweather  # noqa: F401  (registers the radar colour maps)
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, to_hex
from matplotlib.ticker import MaxNLocator

from ..model.fields import SCORE
from ..steps.rain.classes import TYPES
from ..steps.rain.rate import DM_SPAN_MM, METHODS, NW_SPAN


@dataclass(frozen=True)
class Scale:
    """Values beyond `low` and `high` get the colours of the two ends."""

    source: str | tuple[str, ...]  # a colour map's name, or a colour for each class
    low: float
    high: float
    is_log: bool = False
    classes: tuple[str, ...] = ()  # the names of the values 1, 2, ...

    @property
    def colours(self) -> Colormap:
        return colormaps[self.source] if isinstance(self.source, str) else ListedColormap(list(self.source))

    @property
    def palette(self) -> list[str]:
        return _palette(self.source) if isinstance(self.source, str) else list(self.source)

    @property
    def ticks(self) -> list[float]:
        if self.is_log:
            ticks = [factor * 10.0**power for power in range(-3, 4) for factor in (1, 3)]
        else:
            ticks = list(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        return [rounded for tick in ticks if self.low <= (rounded := float(f"{tick:.6g}")) <= self.high]

    def shares(self, values: np.ndarray) -> np.ndarray:
        """Each value's place on the scale, from 0 to 1."""
        values = values.clip(self.low, self.high)
        if self.is_log:
            return np.asarray(np.log(values / self.low) / math.log(self.high / self.low))
        return np.asarray((values - self.low) / (self.high - self.low or 1))


@cache
def _palette(name: str) -> list[str]:
    return [to_hex(colour) for colour in colormaps[name](np.linspace(0, 1, 255))]


def _of_classes(names: tuple[str, ...], styles: dict[str, tuple[str, str]]) -> Scale:
    labels, colours = zip(*(styles[name] for name in names), strict=True)
    return Scale(colours, 0.5, len(names) + 0.5, classes=labels)


_TYPES = {
    "drizzle": ("drizzle", "#a6d8f0"), "rain": ("rain", "#1f5fc4"), "ice_crystals": ("ice crystals", "#f58f29"),
    "aggregates": ("aggregates", "#f7b6d2"), "wet_snow": ("wet snow", "#00c2b8"),
    "vertical_ice": ("vertical ice", "#8a8a8a"), "low_density_graupel": ("low-density graupel", "#4cb648"),
    "high_density_graupel": ("high-density graupel", "#e8d820"), "hail": ("hail", "#e01b1b"),
    "big_drops": ("big drops", "#a020c0"),
}  # fmt: skip
_METHODS = {
    "z": ("R(Z)", "#a6d8f0"), "z_and_dr": ("R(Z, ZDR)", "#1f5fc4"), "kdp_and_dr": ("R(KDP, ZDR)", "#4cb648"),
    "kdp": ("R(KDP)", "#e8d820"), "hail_by_kdp": ("hail, by KDP", "#e01b1b"),
    "hail_by_capped_z": ("hail, by capped Z", "#a020c0"), "melting_layer": ("melting layer", "#f58f29"),
    "ice": ("ice", "#b8b8b8"),
}  # fmt: skip
_REFLECTIVITY, _ZDR = Scale("HomeyerRainbow", -10, 70), Scale("ChaseSpectral", -2, 6)
_VELOCITY = Scale("balance", -30, 30)
_SCALES = {
    "ZT": _REFLECTIVITY, "DZ": _REFLECTIVITY, "CZ": _REFLECTIVITY, "DR": _ZDR, "RH": Scale("plasmidis", 0.5, 1.02),
    "PH": Scale("viridis", 0, 360), "SD": Scale("magma_r", 0, 40), "KD": Scale("Spectral_r", -2, 5),
    "SQ": Scale("cividis", 0, 1), "VR": _VELOCITY, "VC": _VELOCITY, "SW": Scale("NWS_SPW", 0, 12),
    SCORE: Scale("RdYlBu", 0, 1),
}  # fmt: skip
_RAIN_SCALES = {
    "KC": Scale("Spectral_r", -0.5, 4), "AZ": _REFLECTIVITY, "CD": _ZDR, "PA": Scale("plasma_r", 0, 1),
    "RR": Scale("HomeyerRainbow", 0.1, 200, is_log=True), "RM": _of_classes(METHODS, _METHODS),
    "DM": Scale("turbo", *DM_SPAN_MM), "NW": Scale("viridis", *NW_SPAN), "FH": _of_classes(TYPES, _TYPES),
}  # fmt: skip
_ATTENUATIONS_DB = (1, 2, 5, 10, 20, 50)  # S band needs the first of these, and X band the last


def fixed_scale(name: str, attrs: Mapping[str, Any]) -> Scale | None:
    """A plugin may take the name of a rain field, and mean something else by it. Only ours state a method."""
    return _SCALES.get(name) or (_RAIN_SCALES.get(name) if "method" in attrs else None)


def scale_of(name: str, values: np.ndarray, nyquist: float, attrs: Mapping[str, Any]) -> Scale:
    def quantile(share: float, of: np.ndarray = values) -> float:
        return float(np.quantile(of[np.isfinite(of)], share))

    scale, known = fixed_scale(name, attrs), np.isfinite(values).any()
    if scale is None:
        return Scale("turbo", quantile(0), quantile(0.995)) if known else Scale("turbo", 0, 1)
    if name == "VR" and nyquist > 0:
        return replace(scale, low=-float(nyquist), high=float(nyquist))
    if name == "VC" and known:
        fastest = 10 * math.ceil(quantile(0.999, abs(values)) / 10 + 1e-6)
        return replace(scale, low=-fastest, high=fastest)
    if name == "PA" and known:
        most = min(quantile(0.999), _ATTENUATIONS_DB[-1])
        return replace(scale, high=next(top for top in _ATTENUATIONS_DB if top >= most))
    if name == "PH" and known:
        return replace(scale, low=30 * (quantile(0.005) // 30), high=30 * (quantile(0.995) // 30) + 30)
    return scale
