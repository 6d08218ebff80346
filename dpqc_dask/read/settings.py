"""The settings that act at reading."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, ConfigDict, field_validator

from ..model.strict import FieldName, StrictModel, any_case, says


class Radar(StrictModel):
    """Overrides what the files say about the radar."""

    model_config = ConfigDict(coerce_numbers_to_str=True)  # for WMO numbers

    id: str | None = says(None, "the site's ID", min_length=1)
    latitude: float | None = says(None, "degrees north", ge=-90, le=90)
    longitude: float | None = says(None, "degrees east", ge=-180, le=180)
    altitude_m: float | None = says(None, "the antenna's height above sea level", ge=-500, le=9000)
    wavelength_cm: float | None = says(None, "the wavelength, which tells the rain steps the band", gt=0, le=1000)
    nyquist_m_s: float | None = says(None, "the Nyquist velocity of every sweep", gt=0, le=320)


def _listed(value: Any) -> Any:
    return value.split(",") if isinstance(value, str) else value


class Reading(StrictModel):
    """Overrides the plausibility check, for files that it refuses or corrects wrongly."""

    scale: dict[FieldName, float] = says({}, "factors that turn the file's values into our units: {PH = 57.29578}")
    ignore: Annotated[tuple[FieldName, ...], BeforeValidator(_listed)] = says((), "fields to leave out")
    scan_mode: Annotated[
        Literal["ppi", "sector", "rhi", "vertical"] | None, any_case("ppi", "sector", "rhi", "vertical")
    ] = says(None, "ppi, sector, rhi or vertical, whatever the angles show")
    range_scale: float | None = says(None, "the file's unit of range in metres, such as 1000 for km", gt=0)
    time_shift_s: float = says(0.0, "seconds that are added to the file's times", ge=-4e9, le=4e9)
    trust: Annotated[tuple[Literal["time", "sweeps"], ...], BeforeValidator(_listed)] = says(
        (), '"time" accepts implausible times; "sweeps" keeps the sweeps as the file declares them'
    )
    valid_range: bool = says(True, "whether values outside a CfRadial variable's own valid range are missing")

    @field_validator("scale")
    @classmethod
    def _sorted_factors(cls, scale: dict[str, float]) -> dict[str, float]:
        if 0 in scale.values():
            raise ValueError("a factor cannot be 0")
        return dict(sorted(scale.items()))


class ReadSettings(StrictModel):
    max_range_km: float | None = says(None, "gates beyond this range are not read", gt=0)
    fields: dict[FieldName, str] = says({}, 'The names that your files give to our fields, as in DZ = "Zh_raw".')
    radar: Radar = Radar()
    reading: Reading = Reading()

    @field_validator("fields")
    @classmethod
    def _sorted(cls, fields: dict[str, str]) -> dict[str, str]:
        return dict(sorted(fields.items()))

    def decodes_like(self, other: "ReadSettings") -> bool:
        return self.fields == other.fields and self.reading.valid_range == other.reading.valid_range
