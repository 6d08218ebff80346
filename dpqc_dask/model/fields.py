"""Our radar fields: what they mean, how they are packed, and what other formats call them."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

from .errors import UsageError, suggestion


@dataclass(frozen=True)
class Field:
    long_name: str
    units: str
    step: float  # of the packed integers in a store
    masked: bool  # whether a failed gate goes missing
    aliases: str  # in order of preference
    standard_name: str | None = None

    @property
    def attrs(self) -> dict[str, str]:
        attrs = {"long_name": self.long_name, "units": self.units}
        return attrs | ({"standard_name": self.standard_name} if self.standard_name else {})


_Z = "equivalent_reflectivity_factor"

# The order is part of the store format: it gives each field its bit in `recorded_fields`.
FIELDS = {
    "ZT": Field("total reflectivity", "dBZ", 0.01, False, "DBTH TH DBT DBZ_TOT total_power UZ dBuZ", _Z),
    "DZ": Field(
        "reflectivity as recorded", "dBZ", 0.01, False,
        "DBZH DBZ REF reflectivity DBZHC reflectivity_horizontal ZH ZZ DBZ_H reflectivity_h Z", _Z,
    ),
    "CZ": Field("corrected reflectivity", "dBZ", 0.01, True, "corrected_reflectivity", _Z),
    "DR": Field(
        "differential reflectivity", "dB", 0.01, True,
        "ZDR differential_reflectivity ZDRC UZDR uncorrected_differential_reflectivity "
        "corrected_differential_reflectivity ZD ZDRu",
        "log_differential_reflectivity_hv",
    ),
    "RH": Field(
        "co-polar cross correlation", "1", 0.0001, True,
        "RHOHV RHO cross_correlation_ratio copol_correlation_coeff URHOHV "
        "uncorrected_cross_correlation_ratio cross_correlation_ratio_hv copol_coeff RHOHVu",
        "cross_correlation_ratio_hv",
    ),
    "PH": Field(
        "differential phase", "degrees", 0.1, True,
        # The unfiltered phase comes first, since smoothing hides the noise that the SD test looks for.
        "UPHIDP uncorrected_differential_phase unfiltered_differential_phase PSIDP uPhiDPu "
        "uncorrected_unfiltered_differential_phase PHIDP PHI differential_phase differential_phase_hv dp_phase_shift",
        "differential_phase_hv",
    ),
    "SD": Field("standard deviation of differential phase", "degrees", 0.01, True, "SDPHIDP"),
    "KD": Field(
        "specific differential phase", "degrees/km", 0.01, True,
        "KDP specific_differential_phase specific_differential_phase_hv", "specific_differential_phase_hv",
    ),
    "SQ": Field(
        "signal quality index", "1", 0.0001, False,
        "SQIH SQI NCP normalized_coherent_power USQIH", "normalized_coherent_power",
    ),
    "VR": Field(
        "radial velocity", "m/s", 0.01, True,
        "VRADH VRAD VEL velocity mean_doppler_velocity VE radial_velocity doppler_velocity V UVRADH Vu",
        "radial_velocity_of_scatterers_away_from_instrument",
    ),
    "SW": Field(
        "spectrum width", "m/s", 0.01, True,
        "WRADH WRAD WIDTH spectrum_width spectral_width doppler_spectrum_width W UWRADH Wu",
        "doppler_spectrum_width",
    ),
}  # fmt: skip

SCORE = "auto_score"
REFLECTIVITIES = ("DZ", "ZT", "CZ")


def _plain(name: str) -> str:
    return name.lower().replace("_", "").replace(" ", "")


_OWN_NAMES = [(ours, _plain(ours)) for ours in FIELDS]
_ALIASES = [(ours, _plain(alias)) for ours, field in FIELDS.items() for alias in field.aliases.split()]
_RAW_BESIDE_DZ = ("ZT", "zz")  # NASA's raw reflectivity, if the file has a DZ as well
# Our names are UF's. A file of any format shows by its reflectivity that it uses them, or else ODIM's.
_SIGNS_OF_UF = {"dz", "cz", "zt", "zz"}
_SIGNS_OF_ODIM = {"dbzh", "th", "dbth", "vradh", "vrad", "wradh", "wrad", "sqih"}


def _candidates(present: Collection[str], source_format: str) -> list[tuple[str, str]]:
    """Our name and a plain name that would mean it in this file, in order of preference."""
    false_friends = set()
    if source_format == "rainbow":
        false_friends.add("phi")  # the phase of one channel
    if {"u", "v", "w"} <= set(present):
        false_friends |= {"v", "w"}  # components of the wind
    if source_format == "uf" or _SIGNS_OF_UF.intersection(present):
        ranked = _OWN_NAMES + _ALIASES
    else:
        ranked = _ALIASES + _OWN_NAMES
        if source_format in ("odim", "rainbow", "gamic") or _SIGNS_OF_ODIM.intersection(present):
            false_friends.add("dr")  # the depolarisation ratio
    return [pair for pair in (*ranked, _RAW_BESIDE_DZ) if pair[1] not in false_friends]


def match_fields(available: Iterable[str], custom: Mapping[str, str], source_format: str = "") -> dict[str, str]:
    """Our name -> the file's name, in any case and spacing. `custom` comes first; no variable serves twice."""
    exact = {name.lower(): name for name in sorted(available)}
    candidates = _candidates([_plain(name) for name in exact], source_format)
    found = {ours: exact.pop(name.lower()) for ours, name in custom.items() if name.lower() in exact}
    unclaimed = {_plain(name): name for name in exact.values()}
    for ours, alias in candidates:
        if ours not in found and alias in unclaimed:
            found[ours] = unclaimed.pop(alias)
    if found.get("CZ", "").lower() == "correctedreflectivity" and "DZ" not in found and "CZ" not in custom:
        found["DZ"] = found.pop("CZ")  # as the radar recorded it, so it has to stay beside our own CZ
    return {ours: found[ours] for ours in FIELDS if ours in found}


def period_from_span(extremes: Iterable[tuple[float, float]]) -> float:
    """The period of the phase, from the lowest and highest value of each sweep."""
    known = [value for pair in extremes for value in pair if not math.isnan(value)]
    return 180.0 if known and max(known) - min(known) <= 181 else 360.0


def chosen_fields(names: Iterable[str] | str | None, further: Iterable[str] = ()) -> tuple[str, ...] | None:
    """A user's choice among our fields and the further ones, checked and in their own spelling."""
    if names is None:
        return None
    known = {name.upper(): name for name in (*FIELDS, *further)}
    chosen = [name.strip().upper() for name in (names.split(",") if isinstance(names, str) else names)]
    for name in chosen:
        if name not in known:
            raise UsageError(f"unknown field '{name}': {suggestion(name, known.values())}")
    return tuple(dict.fromkeys(known[name] for name in chosen))


def field_bits(names: Collection[str]) -> int:
    return sum(1 << bit for bit, name in enumerate(FIELDS) if name in names)


def field_names(bits: int) -> list[str]:
    return [name for bit, name in enumerate(FIELDS) if bits >> bit & 1]


def is_masked(name: str) -> bool:
    """Whether a field is missing where its gate is removed."""
    return FIELDS[name].masked if name in FIELDS else name != SCORE
