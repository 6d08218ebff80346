"""The settings of the rain steps. docs/rain.md cites each default.

A coefficient that depends on the band is a list of three, for S, C and X band.
"""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ...model.strict import says
from ..step import Switched
from .classes import MEMBERSHIPS

Positive = Annotated[float, Field(gt=0)]
ByBand = tuple[Positive, Positive, Positive]
_Two = tuple[float, float]
_Four = tuple[float, float, float, float]
_Five = tuple[float, float, float, float, float]
_OWN = "by T-matrix scattering"
_CUBIC = "a cubic in DR (constant term first)"


class RainTable(Switched):
    enabled: bool = False


class FittedKd(RainTable):
    """Adds KC, a specific differential phase that is fitted for rain estimation."""

    kdp_over_z: tuple[_Four, _Four, _Four] = says(
        (
            (-4.416, -0.2978, 0.02783, -0.0008839),
            (-4.085, -0.3346, 0.1119, -0.02072),
            (-3.951, 0.05858, -0.1786, 0.02194),
        ),
        f"log10(KDP / z) of rain, {_CUBIC}, {_OWN}",
    )
    backscatter_deg: tuple[_Four, _Four, _Four] = says(
        ((0.0, 0.0, 0.0, 0.0), (-0.3468, 1.062, -0.9431, 0.3484), (0.5592, -2.053, 2.423, -0.3259)),
        f"the backscatter phase of rain, {_CUBIC}, {_OWN}",
    )
    spread: float = says(0.5, "how far KDP may differ from what Z and DR suggest, as a share of that", gt=0, le=10)
    length_km: float = says(6.0, "the distance over which a difference from the suggested KDP persists", gt=0, le=1000)
    min_rh: float = says(0.85, "the phase of gates with a lower RH is not used", ge=0, le=1)


class Attenuation(RainTable):
    """Adds AZ and CD, which are CZ and DR corrected for attenuation in rain, and the path attenuation PA."""

    z_db_per_deg: tuple[_Four, _Four, _Four] = says(
        (
            (0.07259, -0.07988, 0.03561, -0.005166),
            (0.1298, -0.08284, 0.03222, -0.002739),
            (0.3746, -0.2838, 0.176, -0.02857),
        ),
        f"the loss of Z for each degree of phase, {_CUBIC}, {_OWN}",
    )
    dr_db_per_deg: tuple[_Four, _Four, _Four] = says(
        (
            (0.001875, 0.0007573, -0.0003469, 0.0001534),
            (-0.002758, 0.0159, -0.004895, 0.001044),
            (0.007188, 0.01598, 0.001286, 3.397e-05),
        ),
        f"the loss of DR for each degree of phase, {_CUBIC}, {_OWN}",
    )
    max_db: float = says(60.0, "the largest path attenuation that is corrected", gt=0, le=100)
    lost_db: float = says(10.0, "after this much attenuation, a ray without further echo is flagged lost-signal", gt=0)
    melting_depth_km: float = says(0.7, "how far the melting layer reaches below the melting level", ge=0, le=5)


class RainRate(RainTable):
    """Adds the rain rate RR, and RM, the estimator that gave it."""

    z_a: float = says(300.0, "a in z = a R^b (Fulton et al. 1998)", gt=0)
    z_b: float = says(1.4, "b in z = a R^b", gt=0)
    kdp_a: ByBand = says(
        (50.7, 29.7, 15.81), "a in R = a KDP^b (Bringi and Chandrasekar 2001; Figueras i Ventura 2012)"
    )
    kdp_b: ByBand = says((0.85, 0.85, 0.7992), "b in R = a KDP^b")
    from_z_dr: tuple[_Five, _Five, _Five] = says(
        (
            (-1.843, -0.4778, 0.05828, -0.00479, 0.8598),
            (-1.826, -0.5867, 0.1711, -0.02556, 0.867),
            (-1.869, -0.2973, -0.03564, 0.002503, 0.8659),
        ),
        f"log10(R): {_CUBIC}, then the factor of log10(z), {_OWN}",
    )
    from_kdp_dr: tuple[_Five, _Five, _Five] = says(
        (
            (2.125, -0.3764, 0.07548, -0.008556, 0.9527),
            (1.858, -0.4796, 0.1431, -0.01672, 0.9501),
            (1.618, -0.371, 0.1032, -0.01459, 0.9582),
        ),
        f"log10(R): {_CUBIC}, then the factor of log10(KDP), {_OWN}",
    )
    full_kdp: ByBand = says(
        (0.3, 0.6, 1.0), "deg/km; above this KC only estimators with KDP are used, and under a sixth of it none of them"
    )
    use_dr: bool = says(True, "false for a radar whose DR is not calibrated")
    hail_dbz: float = says(50.0, "echo of at least this counts as hail if it is too strong for its DR")
    max_dbz: float = says(53.0, "Z is cut to this in the estimators that use it (Fulton et al. 1998)")
    max_mm_h: float = says(250.0, "the highest rate in rain", gt=0)
    hail_max_mm_h: float = says(150.0, "the highest rate in hail", gt=0)
    wet_snow_factor: float = says(0.6, "multiplies R(Z) in melting snow (Giangrande and Ryzhkov 2008)", ge=0)
    ice_factor: float = says(1.0, "multiplies R(Z) above the melting level", ge=0)


class DropSize(RainTable):
    """Adds DM and NW, the mean diameter and the number of raindrops."""

    dm: tuple[_Five, _Five, _Five] = says(
        (
            (0.432, 0.3787, 0.09861, -0.003109, 0.1936),
            (0.3696, 0.7102, -0.1544, 0.02392, 0.1852),
            (0.4573, 0.5366, -0.1484, 0.04774, 0.1697),
        ),
        f"mm: {_CUBIC}, then the factor of log10(z), {_OWN}",
    )
    nw: tuple[_Two, _Two, _Two] = says(
        ((1.444, -7.065), (1.475, -7.148), (1.502, -7.558)), f"a and b of NW = log10(z) + a + b log10(DM), {_OWN}"
    )


_Shapes = Annotated[tuple[tuple[float, Positive], ...], Field(min_length=10, max_length=10)]


class Hydrometeors(RainTable):
    """Adds FH, the type of hydrometeor. Each list has the centre and half width of the ten types."""

    dbz: _Shapes = says(MEMBERSHIPS["dbz"], "the reflectivity of each type")
    dr: _Shapes = says(MEMBERSHIPS["dr"], "the ZDR of each type, dB")
    kdp: _Shapes = says(MEMBERSHIPS["kdp"], "the KDP of each type at S band, deg/km; other bands are scaled")
    rh: _Shapes = says(MEMBERSHIPS["rh"], "the rhoHV of each type")
    celsius: _Shapes = says(MEMBERSHIPS["celsius"], "the temperature of each type")
    rain_widening: ByBand = says(
        (1.0, 1.5, 1.2), "widens the DR and RH of rain and big drops, which resonate at C band"
    )
    lapse_rate: float = says(6.5, "how fast the temperature falls with height, K/km", gt=0, le=10)


TABLES: dict[str, type[RainTable]] = {
    "fitted_kd": FittedKd, "attenuation": Attenuation, "rain_rate": RainRate, "drop_size": DropSize,
    "hydrometeors": Hydrometeors,
}  # fmt: skip
_AFTER_ATTENUATION = ("rain_rate", "drop_size", "hydrometeors")
_NEEDED_BY = {"fitted_kd": ("attenuation", *_AFTER_ATTENUATION), "attenuation": _AFTER_ATTENUATION}


def table_of(settings: Any, key: str) -> RainTable:
    """Ours, or its defaults if a user's plugin has that name."""
    table = getattr(settings, key)
    return table if isinstance(table, RainTable) else TABLES[key]()


def is_wanted(settings: Any, key: str) -> bool:
    """Whether a step is switched on, or is needed by one that is."""
    return any(table_of(settings, own).enabled for own in (key, *_NEEDED_BY.get(key, ())))


def is_plugins_table(key: str, recorded: Any) -> bool:
    """Whether a store's table of one of these names is that of a plugin. Ours are recorded with all their keys."""
    return key in TABLES and not set(list(TABLES[key].model_fields)[:3]) <= recorded.keys()


# A record of records, by which kernels get the settings, as in `own.rain_rate.kdp_a[band]`.
NUMBERS = np.dtype([(key, [(name, "f8", np.shape(value)) for name, value in table()]) for key, table in TABLES.items()])


@lru_cache(64)
def as_record(*tables: Any) -> np.ndarray:
    return np.array([tuple(tuple(value for _, value in table) for table in tables)], NUMBERS).view(np.uint8)
