"""The tests that act on an area: sectors, PH sectors, the cone of silence, and dry periods."""

import math
from functools import partial, reduce
from typing import Annotated, Any, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ..model.errors import UsageError
from ..model.flags import BIT
from ..model.strict import FieldName, StrictModel, rising, says
from .along_ray import BEFORE_PHASE
from .beam import height_km
from .kernel import OUT, Bits, Kernel, Number, RayFlags, RayValues, Switch
from .scan import Scan, Verdict
from .step import Panel, Step, Switched

# No RH reaches this, so a sector with such a threshold removes everything, as the paper's 1.2 does.
UNREACHABLE_RH = 1.1
# Gates that were gone when a field was derived have no value in it to judge.
_GONE_BEFORE = {"PH": BEFORE_PHASE, "SD": BEFORE_PHASE, "KD": BEFORE_PHASE | BIT["sd"]}
_ANY = (-math.inf, math.inf)

Span = Annotated[tuple[float, float], AfterValidator(rising)]
Azimuth = Annotated[float, Field(ge=0, le=360)]
Condition = tuple[str, float | None, float | None] | None


class SectorTest(Switched):
    """Applies the [[sectors]]."""


class PhSectorTest(Switched):
    """Applies the [[ph_sectors]]."""


class ConeOfSilence(Switched):
    """Removes everything near the radar."""

    enabled: bool = False
    max_range_km: float = says(5.0, "gates up to this range are removed", ge=0)
    max_elevation: float = says(20.0, "rays above this elevation are left alone, degrees")


class NoPrecip(Switched):
    """Removes all echo, for dry periods."""

    enabled: bool = False


class Area(StrictModel):
    azimuth: tuple[Azimuth, Azimuth] = (0.0, 360.0)
    range_km: Span | None = None
    sweeps: tuple[Annotated[int, Field(ge=0)], ...] | None = Field(default=None, min_length=1)
    elevation: Span | None = None
    height_km: Span | None = None


class Sector(Area):
    rh_min: float | None = Field(default=None, ge=0, le=2)
    field: FieldName | None = None
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _one_condition(self) -> Self:
        if (self.field is None) != (self.min is None and self.max is None):
            raise ValueError("a threshold needs both a field and a min or max")
        if self.field and self.rh_min is not None:
            raise ValueError("give either rh_min or a field, and use two sectors for both")
        if self.min is not None and self.max is not None:
            rising((self.min, self.max))
        return self

    @property
    def condition(self) -> Condition:
        """The field and the limits that a gate must keep to survive in this sector."""
        if self.rh_min is not None and self.rh_min < UNREACHABLE_RH:
            return "RH", self.rh_min, None
        return (self.field, self.min, self.max) if self.field else None


class PhSector(Area):
    ph_max: float = 80.0


def areas(settings: Any, test: str) -> list[tuple[Area, Condition]]:
    if test == "sector":
        return [(sector, sector.condition) for sector in settings.sectors]
    if test == "ph_sector":
        return [(sector, ("PH", None, sector.ph_max)) for sector in settings.ph_sectors]
    cone = settings.cone_of_silence
    near = {"range_km": (-1e3, cone.max_range_km), "elevation": (-1e3, cone.max_elevation)}
    return [(Area.model_validate(near if test == "cone_of_silence" else {}), None)]


def reads_phase(settings: Any) -> bool:
    conditions = (condition for test in ("sector", "ph_sector") for _, condition in areas(settings, test))
    return any(condition and condition[0] in _GONE_BEFORE for condition in conditions)


def _run(test: str, verdict: Verdict, _: Any) -> None:
    for area, condition in areas(verdict.settings, test):
        name, low, high = condition or ("CZ", math.inf, -math.inf)
        chosen, usable = _is_among(verdict.scan.sweep_number, area.sweeps), verdict.has(name)
        verdict.skip(test, chosen & (usable ^ True))
        verdict.flags = _flagged(
            verdict.scan, area, flags=verdict.flags, values=verdict.fields.get(name, verdict.fields["CZ"]),
            applies=chosen & usable, bit=BIT[test], low=-math.inf if low is None else low,
            high=math.inf if high is None else high, missing_fails=test != "ph_sector",
            ignored=_GONE_BEFORE.get(name, BIT["no_echo"]),
        )  # fmt: skip


def flag_areas(verdict: Verdict) -> Any:
    """Bits on every gate within a sector or the cone of silence, whatever it holds."""
    flags, scan = verdict.flags * np.uint16(0), verdict.scan
    for test in filter(verdict.settings.runs, ("sector", "ph_sector", "cone_of_silence")):
        for area, _ in areas(verdict.settings, test):
            flags = _flagged(
                scan, area, flags=flags, values=flags.where(False), applies=_is_among(scan.sweep_number, area.sweeps),
                bit=BIT[test], low=0, high=0, missing_fails=True, ignored=0,
            )  # fmt: skip
    return flags


def _flagged(scan: Scan, area: Area, **arguments: Any) -> Any:
    (start, end), (lowest, highest) = area.azimuth, area.elevation or _ANY
    (near, far), (bottom, top) = area.range_km or _ANY, area.height_km or _ANY
    return flag_area(
        range_m=scan.range, azimuth=scan.azimuth, elevation=scan.elevation, altitude_m=scan.altitude, start=start,
        end=end, lowest=lowest, highest=highest, near_m=near * 1000, far_m=far * 1000, bottom_km=bottom, top_km=top,
        **arguments,
    )  # fmt: skip


def _is_among(number: Any, sweeps: tuple[int, ...] | None) -> Any:
    if sweeps is None:
        return True
    if number is None:
        raise UsageError("a sector names sweeps, but the data have no sweep_number")
    return reduce(lambda a, b: a | b, (number == sweep for sweep in sweeps))


@Kernel
def flag_area(
    flags: RayFlags, values: RayValues, range_m: RayValues, azimuth: Number, elevation: Number, altitude_m: Number,
    applies: Switch, start: Number, end: Number, lowest: Number, highest: Number, near_m: Number, far_m: Number,
    bottom_km: Number, top_km: Number, low: Number, high: Number, missing_fails: Switch, ignored: Bits, bit: Bits,
    out: Annotated[RayFlags, OUT],
) -> None:  # fmt: skip
    """Gates in the area fail unless their value lies within low..high, or they have one of the `ignored` flags."""
    for gate in range(flags.size):
        out[gate] = flags[gate]
    first, last, bearing = np.float32(start), np.float32(end), np.float32(azimuth % 360)
    if first <= last:
        within = first <= bearing <= last or (bearing == 0 and last == 360)
    else:
        within = bearing >= first or bearing <= last
    if not (applies and within and np.float32(lowest) <= np.float32(elevation) <= np.float32(highest)):
        return
    sine = math.sin(math.radians(elevation))
    least, most, near, far = np.float32(low), np.float32(high), np.float32(near_m), np.float32(far_m)
    for gate in range(flags.size):
        if flags[gate] & ignored or not near <= range_m[gate] <= far:
            continue
        value = values[gate]
        fails = value < least or value > most or (value != value and missing_fails)
        if fails and bottom_km <= height_km(range_m[gate], sine, altitude_m) <= top_km:
            out[gate] |= np.uint16(bit)


def _sector_panel(settings: Any) -> Panel | None:
    field = next((sector.condition[0] for sector in settings.sectors if sector.condition), "CZ")
    return Panel(field, "in a sector") if settings.sectors else None


def _ph_panel(settings: Any) -> Panel | None:
    limits = tuple(sector.ph_max for sector in settings.ph_sectors)
    return Panel("PH", "high PH in a sector", limits) if limits else None


STEPS = tuple(
    Step(name, order, table, run=partial(_run, name), panel=panel, judges_echo=False)
    for name, order, table, panel in (
        ("sector", 80, SectorTest, _sector_panel),
        ("ph_sector", 100, PhSectorTest, _ph_panel),
        ("cone_of_silence", 110, ConeOfSilence, lambda _: Panel("CZ", "near the radar")),
        ("no_precip", 120, NoPrecip, lambda _: Panel("CZ", "no precipitation")),
    )
)
