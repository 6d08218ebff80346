"""What a user who wants rain must know of a volume's band and melting level."""

import math
from typing import Any

from .bands import band_name
from .tables import TABLES, RainTable

_LIMITS = ("rh", "dr", "sd", "kd", "ap")


def rain_cautions(settings: Any, wavelength_m: float, melting_level_m: float, is_dual_pol: bool) -> list[str]:
    found, band = [], band_name(wavelength_m)
    if band in ("C", "X") and is_dual_pol and any(map(settings.runs, _LIMITS)):
        found.append(
            f"the paper's limits, which are for S band, are used at {band} band, where they can remove half of the "
            "rain in and behind cores; --profile auto keeps it"
        )
    if not any(isinstance(getattr(settings, key), RainTable) and settings.runs(key) for key in TABLES):
        return found
    if math.isnan(wavelength_m) and is_dual_pol:
        found.append(
            "the band is not known, so RR is from Z alone and the other rain fields are missing; "
            "give the wavelength with --set radar.wavelength_cm=..."
        )
    elif not band and not math.isnan(wavelength_m):
        return [*found, f"the rain steps are for S, C and X band, and were skipped at {100 * wavelength_m:.2g} cm"]
    if math.isnan(melting_level_m):
        assumed = settings.qc_height.km + settings.qc_height.below_melting_km
        found.append(
            f"the rain steps take the melting level to be {assumed:g} km, from the QC height, for lack of a sounding; "
            "--soundings takes soundings or the table of dpqc survey"
        )
    return found
