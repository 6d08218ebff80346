"""Rain from the cleaned sweeps: KDP, attenuation, rate, drop size and hydrometeor type. See docs/rain.md."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...model.flags import FURTHER, LOST_SIGNAL
from ..scan import Verdict, choose
from ..step import Step
from .bands import EDGES_M
from .classes import TYPES
from .hydrometeors import classify
from .phase import HAS_DR, HAS_PH, HAS_RH, fit_phase
from .rate import METHODS, drop_size, rain_rate
from .tables import TABLES, as_record, table_of

ORDER = 1500  # after users' tests, and before their fields
REVISION = 1  # raise it when a correction changes these fields, so that reruns replace them
Results = dict[str, Any]


def _shared(verdict: Verdict) -> dict[str, Any]:
    scan, settings = verdict.scan, verdict.settings
    return {
        "rh": verdict.fields.get("RH", verdict.fields["CZ"]), "flags": verdict.flags, "range_m": scan.range,
        "elevation": scan.elevation, "altitude_m": scan.altitude, "wavelength_m": verdict.wavelength_m,
        "melting_km": verdict.qc_height_km + settings.qc_height.below_melting_km,
        "numbers": as_record(*(table_of(settings, key) for key in TABLES)),
    }  # fmt: skip


def _has(verdict: Verdict) -> Any:
    return sum(verdict.has(name) * bit for name, bit in (("DR", HAS_DR), ("RH", HAS_RH), ("PH", HAS_PH)))


def _has_band(verdict: Verdict) -> Any:
    return (verdict.wavelength_m > EDGES_M[-1]) & (verdict.wavelength_m <= EDGES_M[0])


def _once(verdict: Verdict, compute: Callable[[Verdict], Results]) -> Results:
    """Apart from the verdict's fields, in which a user's plugin may have taken one of our names."""
    if compute not in verdict.rain:
        verdict.rain[compute] = compute(verdict)
    results: Results = verdict.rain[compute]
    return results


def _from_phase(verdict: Verdict) -> Results:
    fields, period = verdict.fields, verdict.settings.unfold.period or verdict.scan.phase_period
    cz = fields["CZ"]
    results = fit_phase(
        cz=cz, dr=fields.get("DR", cz), ph=fields["PH"], period=period, has=_has(verdict), **_shared(verdict)
    )
    return dict(zip(("KC", "AZ", "CD", "PA", LOST_SIGNAL), results, strict=True))


def _corrected(verdict: Verdict) -> Results:
    """Z, DR and KC, as far as each sweep allows them to be corrected."""
    cz = verdict.fields["CZ"]
    dr = verdict.fields.get("DR", cz)
    if "PH" not in verdict.fields:
        missing = cz * np.float32(np.nan)
        return {"dbz": cz, "dr": dr, "kc": missing, "pa": missing}
    own, usable = _once(verdict, _from_phase), _has_band(verdict) & verdict.has("PH")
    usable = usable if hasattr(usable, "dims") else bool(usable)
    return {"dbz": choose(usable, own["AZ"], cz), "dr": choose(usable, own["CD"], dr), "kc": own["KC"], "pa": own["PA"]}


def _rates(verdict: Verdict) -> Results:
    results = rain_rate(has=_has(verdict), **_once(verdict, _corrected), **_shared(verdict))
    return dict(zip(("RR", "RM"), results, strict=True))


def _sizes(verdict: Verdict) -> Results:
    own = _once(verdict, _corrected)
    results = drop_size(dbz=own["dbz"], dr=own["dr"], pa=own["pa"], has=_has(verdict), **_shared(verdict))
    return dict(zip(("DM", "NW"), results, strict=True))


def _types(verdict: Verdict) -> Results:
    own = _once(verdict, _corrected)
    types = classify(dbz=own["dbz"], dr=own["dr"], kc=own["kc"], **_shared(verdict))
    has = verdict.has("DR") & verdict.has("RH")
    return {"FH": types if has is True else types.where(has)}


def _add(name: str, compute: Callable[[Verdict], Results], needs: tuple[str, ...], verdict: Verdict, _: Any) -> None:
    if not all(need in verdict.fields for need in needs):
        verdict.derived[name] = False
        return
    usable = _has_band(verdict)
    if compute is _rates:  # Z alone needs no band
        usable = usable | (verdict.wavelength_m != verdict.wavelength_m)
    verdict.skip(name, verdict.lacking | (usable ^ True))
    verdict.fields[name], verdict.derived[name] = _once(verdict, compute)[name], verdict.further_skipped[name] ^ True


def _flag_lost(verdict: Verdict, _: Any) -> None:
    """Only gates without echo, or with too little, so that it removes nothing."""
    if "PH" in verdict.fields:
        lost = _once(verdict, _from_phase)[LOST_SIGNAL]
        if (gates := verdict.scan.facts.get("n_gates")) is not None:  # not the padding of a stack
            lost = lost & (verdict.scan.range.copy(data=np.arange(verdict.scan.range.size)) < gates)
        verdict.further[LOST_SIGNAL], verdict.flags = lost, verdict.flags | lost * np.uint16(FURTHER)


def _codes(names: tuple[str, ...]) -> str:
    return ", ".join(f"{number} {name.replace('_', ' ')}" for number, name in enumerate(names, 1))


_CORRECTION = "the sum along the ray of KC times a factor that follows DR, below the melting layer"
_FIELDS = (
    ("KC", "fitted_kd", _from_phase, ("PH",), "specific differential phase, fitted", "degrees/km",
     "a Kalman smoother of the phase, around the KDP that rain of this Z and DR has"),
    ("AZ", "attenuation", _from_phase, ("PH",), "reflectivity, corrected for attenuation", "dBZ", "CZ plus PA"),
    ("CD", "attenuation", _from_phase, ("PH", "DR"), "differential reflectivity, corrected for attenuation", "dB",
     f"DR plus {_CORRECTION}"),
    ("PA", "attenuation", _from_phase, ("PH",), "two-way path-integrated attenuation", "dB", _CORRECTION),
    ("RR", "rain_rate", _rates, (), "rain rate", "mm/h", "a blend of estimators from Z, DR and KC, which RM names"),
    ("RM", "rain_rate", _rates, (), "estimator of the rain rate", "1", _codes(METHODS)),
    ("DM", "drop_size", _sizes, ("DR",), "mass-weighted mean diameter of raindrops", "mm",
     "a polynomial in corrected DR and Z, from T-matrix scattering of gamma spectra"),
    ("NW", "drop_size", _sizes, ("DR",), "log10 of the normalised intercept of raindrops", "log10(1/(mm m3))",
     "a power law in corrected Z and DM, from T-matrix scattering of gamma spectra"),
    ("FH", "hydrometeors", _types, ("DR", "RH"), "hydrometeor type", "1",
     f"fuzzy logic on Z, DR, KC, RH and temperature: {_codes(TYPES)}"),
)  # fmt: skip
STEPS = (
    *(
        Step(
            name, ORDER + place, TABLES[key], needs, ("PH",), partial(_add, name, compute, needs), is_test=False,
            attrs={"long_name": title, "units": units, "method": method}, table=key,
        )
        for place, (name, key, compute, needs, title, units, method) in enumerate(_FIELDS)
    ),
    Step(LOST_SIGNAL, ORDER + len(_FIELDS), TABLES["attenuation"], ("PH",), run=_flag_lost, table="attenuation"),
)  # fmt: skip
