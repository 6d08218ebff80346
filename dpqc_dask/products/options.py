"""The options that the products share."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ..files.storage import Options
from ..model.errors import UsageError
from ..model.selection import Selection, Sites
from ..workers.dispatch import Progress


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not (isinstance(value, Real) and math.isfinite(value) and (float(value) > 0 or (or_zero and value == 0))):
        raise UsageError(f"{name} must be a number {'of 0 or more' if or_zero else 'above 0'}, not {value!r}")
    return float(value)


@dataclass
class Choosing:
    """Which volumes to take."""

    sites: Sites = None
    start: Any = None
    end: Any = None
    storage_options: Options = None

    @property
    def selection(self) -> Selection:
        return Selection.of(self.sites, self.start, self.end)


@dataclass
class Writing:
    force: bool = False
    output_options: Options = None
    progress: Progress | None = None


@dataclass
class Mapping:
    """The cells of a map."""

    spacing_m: float = 1000.0
    half_width_m: float = 125_000.0
    centre: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        self.spacing_m = positive("spacing_m", self.spacing_m)
        self.half_width_m = positive("half_width_m", self.half_width_m)
        if self.spacing_m < 10 or self.half_width_m < self.spacing_m:
            raise UsageError(
                f"spacing_m is {self.spacing_m:g} and half_width_m {self.half_width_m:g}; both are in metres, "
                "the spacing must be at least 10, and the half width at least the spacing"
            )
        if self.centre is not None:
            self.centre = _latitude_and_longitude(self.centre)


def _latitude_and_longitude(centre: Any) -> tuple[float, float]:
    try:
        latitude, longitude = map(float, centre.split(",") if isinstance(centre, str) else centre)
    except (TypeError, ValueError):
        latitude = longitude = math.nan
    if not (abs(latitude) <= 90 and -180 <= longitude <= 360):
        raise UsageError(f"centre must be a latitude and then a longitude, such as 36.5,-97.2, not {centre!r}")
    return latitude, longitude


@dataclass
class RainLimits:
    """Which volumes and beams may stand for the rain at the ground. Heights are above the radar."""

    volume_minutes: float = 15.0
    max_range_km: float = 230.0
    max_height_m: float = 6000.0
    fill_height_m: float = 3000.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            setattr(self, name, positive(name, value, or_zero=name == "fill_height_m"))
