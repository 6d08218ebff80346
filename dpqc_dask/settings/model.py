"""The settings of the quality control, with the paper's defaults."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from ..errors import suggestion
from ..fields import FIELDS
from .strict import StrictModel

# No RH reaches this, so a sector with such a threshold removes everything, as the paper's 1.2 does.
UNREACHABLE_RH = 1.1


def _odd(gates: int) -> int:
    if gates % 2 == 0:
        raise ValueError(f"a window needs a centre, so it must be odd, not {gates}")
    return gates


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"min {pair[0]:g} is above max {pair[1]:g}")
    return pair


def _our_field(name: str) -> str:
    if name.upper() not in FIELDS:
        raise ValueError(f"unknown field '{name}': {suggestion(name, FIELDS)}")
    return name.upper()


def _any_case(*spellings: str) -> BeforeValidator:
    by_lower = {spelling.lower(): spelling for spelling in spellings}
    return BeforeValidator(lambda value: by_lower.get(str(value).lower(), value))


Window = Annotated[int, Field(ge=3, le=1001), AfterValidator(_odd)]
Span = Annotated[tuple[float, float], AfterValidator(_rising)]
Azimuth = Annotated[float, Field(ge=0, le=360)]
Height = Annotated[float, Field(ge=-1, le=100)]
Share = Annotated[float, Field(ge=0, le=1)]
FieldName = Annotated[str, AfterValidator(_our_field)]


def _says(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


class Test(StrictModel):
    enabled: bool = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        values = self.__dict__
        if values.get("min") is not None and values.get("max") is not None:
            _rising((values["min"], values["max"]))
        for key, gates in values.items():
            if key.startswith("window") and values.get("min_gates", 0) > gates:
                raise ValueError(f"min_gates {values['min_gates']} does not fit in {key} {gates}")
        return self


class LowTest(Test):
    qc_height_km: Height | None = _says(None, "this test's own QC height, above sea level")


class NoEcho(Test):
    """A gate without reflectivity is missing in all masked fields."""


class Cz(Test):
    """Removes weak echo, at all heights."""

    min: float = _says(5.0, "dBZ")
    source: Annotated[Literal["auto", "ZT", "DZ", "CZ"], _any_case("auto", "ZT", "DZ", "CZ")] = _says(
        "auto", "what CZ starts as: ZT, DZ, CZ, or auto (ZT for Sigmet and UF that have it)"
    )


class Rh(LowTest):
    """Removes low or missing correlation, below the QC height."""

    min: float = Field(default=0.8, ge=0, le=2)


class Dr(LowTest):
    """Removes extreme or missing differential reflectivity, below the QC height."""

    min: float = _says(-2.0, "dB")
    max: float = _says(5.0, "dB")


class Unfold(StrictModel):
    """Unfolds PH before SD and KD are computed."""

    enabled: bool = True
    period: float | None = _says(None, "degrees; the reader's if not set", gt=0, le=360)


class Sd(LowTest):
    """Removes noisy phase, below the QC height."""

    max: float = _says(24.0, "degrees", ge=0)
    window: Window = _says(15, "gates")
    min_gates: int = _says(5, "surviving gates that the window needs", ge=2)


class Kd(LowTest):
    """Removes extreme or missing specific differential phase, below the QC height."""

    min: float = _says(-8.0, "degrees/km")
    max: float = _says(8.0, "degrees/km")
    source: Annotated[Literal["auto", "file", "regression"], _any_case("auto", "file", "regression")] = _says(
        "auto", "file, regression, or auto (the file's where it has one)"
    )
    window_light: Window = _says(25, "gates, where CZ is below heavy_dbz")
    window_heavy: Window = _says(9, "gates, elsewhere")
    heavy_dbz: float = 35.0
    min_gates: int = _says(5, "surviving gates that the window needs", ge=2)


class Ap(LowTest):
    """Removes anomalous propagation (DR above dr and CZ below dbz), below the QC height."""

    dr: float = _says(3.0, "dB")
    dbz: float = 45.0


class SectorTest(Test):
    """Applies the [[sectors]]."""


class Sq(LowTest):
    """Removes low or missing signal quality (second trip), below the QC height."""

    enabled: bool = False
    min: Share = 0.5


class PhSectorTest(Test):
    """Applies the [[ph_sectors]]."""


class ConeOfSilence(Test):
    """Removes everything near the radar."""

    enabled: bool = False
    max_range_km: float = Field(default=5.0, ge=0)
    max_elevation: float = _says(20.0, "degrees")


class NoPrecip(Test):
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
            _rising((self.min, self.max))
        return self

    @property
    def condition(self) -> tuple[str, float | None, float | None] | None:
        """The field and the limits that a gate must keep to survive in this sector."""
        if self.rh_min is not None and self.rh_min < UNREACHABLE_RH:
            return "RH", self.rh_min, None
        return (self.field, self.min, self.max) if self.field else None


class PhSector(Area):
    ph_max: float = 80.0


class QcHeight(StrictModel):
    """Polarimetric tests apply only below this height of the beam centre above sea level."""

    km: Height = _says(4.4, "used where no sounding is near in time")
    below_melting_km: float = _says(1.0, "with a sounding: this far under its melting level", ge=-20, le=20)
    max_age_hours: float = _says(12.0, "the furthest in time that a sounding may be", gt=0)


class Calibration(StrictModel):
    """Added to CZ and DR before any test."""

    dbz: float = 0.0
    dr: float = 0.0


class Radar(StrictModel):
    """Replaces what the files say of the radar."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # for WMO numbers

    id: str | None = _says(None, "the site's ID", min_length=1)
    latitude: float | None = Field(default=None, ge=-90, le=90)
    longitude: float | None = Field(default=None, ge=-180, le=180)
    altitude_m: float | None = _says(None, "of the antenna, above sea level", ge=-500, le=9000)
    wavelength_cm: float | None = Field(default=None, gt=0, le=1000)
    nyquist_m_s: float | None = _says(None, "the Nyquist velocity of every sweep", gt=0, le=320)


def _listed(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


class Reading(StrictModel):
    """For files that the check of plausibility refuses, or corrects wrongly."""

    scale: dict[FieldName, float] = _says({}, "factors that turn the file's values into our units: {PH = 57.29578}")
    ignore: Annotated[tuple[FieldName, ...], BeforeValidator(_listed)] = _says((), "fields to leave out")
    scan_mode: Annotated[
        Literal["ppi", "sector", "rhi", "vertical"] | None, _any_case("ppi", "sector", "rhi", "vertical")
    ] = _says(None, "ppi, sector, rhi or vertical, whatever the angles show")
    range_scale: float | None = _says(None, "metres in the file's unit of range", gt=0)
    time_shift_s: float = _says(0.0, "added to the file's times", ge=-4e9, le=4e9)
    trust: Annotated[tuple[Literal["time"], ...], BeforeValidator(_listed)] = _says((), '["time"] takes any times')
    valid_range: bool = _says(True, "whether values outside a CfRadial variable's own valid range are missing")

    @field_validator("scale")
    @classmethod
    def _sorted_factors(cls, scale: dict[str, float]) -> dict[str, float]:
        if 0 in scale.values():
            raise ValueError("a factor cannot be 0")
        return dict(sorted(scale.items()))


class OptionalStep(StrictModel):
    enabled: bool | None = _says(None, "follows the profile if not set")


class Protect(OptionalStep):
    """Not in the paper: restores strong echo that fails polarimetric tests inside a storm."""

    min_dbz: float = _says(25.0, "the weakest echo that is restored")
    min_share: Share = _says(0.6, "of its neighbourhood that must look like a storm")


class Spike(OptionalStep):
    """Not in the paper: removes sun and interference spikes, at all heights."""

    max_width_deg: float = _says(3.0, "the widest spike", gt=0, le=20)
    min_length_km: float = _says(10.0, "of echo within 50 km along the ray", gt=0)


class Neighbourhood(OptionalStep):
    """Not in the paper: removes gates amid echo that failed the polarimetric tests."""

    width_deg: float = _says(3.5, "of the neighbourhood, which protect uses too", gt=0, le=30)
    length_km: float = _says(5.0, "of the neighbourhood, which protect uses too", gt=0, le=50)
    min_share: Share = _says(0.65, "of the echo around a gate that must pass those tests")


class Speckle(OptionalStep):
    """Not in the paper: removes small isolated patches."""

    min_area_km2: float = _says(3.0, "the smallest patch that stays", gt=0)


class Settings(StrictModel):
    """Everything that decides what happens to a gate. Frozen; `updated` makes a changed copy."""

    profile: Annotated[Literal["paper", "enhanced"], _any_case("paper", "enhanced")] = _says(
        "paper", "paper, or enhanced to add protect, spike, neighbourhood and speckle"
    )
    max_range_km: float | None = _says(None, "crop at reading", gt=0)
    fields: dict[FieldName, str] = _says({}, 'Unusual field names, as ours = "the file\'s": DZ = "Zh_raw".')
    radar: Radar = Radar()
    reading: Reading = Reading()
    calibration: Calibration = Calibration()
    qc_height: QcHeight = QcHeight()
    no_echo: NoEcho = NoEcho()
    cz: Cz = Cz()
    rh: Rh = Rh()
    dr: Dr = Dr()
    unfold: Unfold = Unfold()
    sd: Sd = Sd()
    kd: Kd = Kd()
    ap: Ap = Ap()
    sector: SectorTest = SectorTest()
    sq: Sq = Sq()
    ph_sector: PhSectorTest = PhSectorTest()
    cone_of_silence: ConeOfSilence = ConeOfSilence()
    no_precip: NoPrecip = NoPrecip()
    protect: Protect = Protect()
    spike: Spike = Spike()
    neighbourhood: Neighbourhood = Neighbourhood()
    speckle: Speckle = Speckle()
    sectors: tuple[Sector, ...] = ()
    ph_sectors: tuple[PhSector, ...] = ()

    @field_validator("fields")
    @classmethod
    def _sorted(cls, fields: dict[str, str]) -> dict[str, str]:
        return dict(sorted(fields.items()))

    def decodes_like(self, other: "Settings") -> bool:
        return self.fields == other.fields and self.reading.valid_range == other.reading.valid_range

    def runs(self, step: str) -> bool:
        """Whether a test or step is on, by its own switch or by the profile."""
        enabled = getattr(self, step).enabled
        return self.profile == "enhanced" if enabled is None else bool(enabled)

    def height_km(self, melting_level_m: float) -> float:
        """The QC height under a melting level, or the fixed one if that is NaN."""
        if melting_level_m != melting_level_m:
            return self.qc_height.km
        return melting_level_m / 1000 - self.qc_height.below_melting_km

    def updated(self, changes: "dict[str, Any]") -> "Settings":
        """A copy with other values, by dotted or nested keys: `updated({"rh.min": 0.9})`."""
        from .layers import merged, nested

        return Settings.checked(merged(self.model_dump(exclude_unset=True), nested(changes)))

    def to_toml(self) -> str:
        """All settings as commented TOML."""
        from .render import render_toml

        return render_toml(self)
