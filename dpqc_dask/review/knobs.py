"""The settings that the page offers to move."""

import math
from collections.abc import Iterator
from typing import Any

from ..model.errors import UsageError
from ..settings import Settings
from ..steps import mapped
from ..steps.registry import LARGEST_OFFSETS

# The ends and the step of a slider. A typed value may lie beyond them.
_SLIDERS = {
    "cz.min": (-20, 40, 0.5), "rh.min": (0.5, 1, 0.01), "dr.min": (-8, 2, 0.1), "dr.max": (0, 8, 0.1),
    "sd.max": (2, 60, 1), "kd.min": (-20, 0, 0.5), "kd.max": (0, 20, 0.5), "ap.dr": (0, 8, 0.1), "ap.dbz": (0, 70, 1),
    "sq.min": (0, 1, 0.01), "auto.min_score": (0, 1, 0.01), "calibration.dr": (-4, 4, 0.1),
    "calibration.dbz": (-10, 10, 0.1), "qc_height.km": (0, 20, 0.1), "qc_height.below_melting_km": (-10, 5, 0.1),
}  # fmt: skip
# What a radar can measure. The settings themselves allow more, since stores may hold such values.
_POSSIBLE = {
    "rh.min": (0, 1), "cz.min": (-50, 100), "ap.dbz": (-50, 100), "dr.min": (-20, 20), "dr.max": (-20, 20),
    "ap.dr": (-20, 20), "sd.max": (0, 360), "kd.min": (-100, 100), "kd.max": (-100, 100),
} | {f"calibration.{name}": (-largest, largest) for name, largest in LARGEST_OFFSETS.items()}  # fmt: skip
_OWN_CONTROLS = ("no_echo", "sector", "ph_sector", "no_precip", "attenuation")


def refuse_impossible(change: dict[str, Any]) -> None:
    for key, value in change.items():
        low, high = _POSSIBLE.get(key, (-math.inf, math.inf))
        if isinstance(value, int | float) and not low <= value <= high:
            raise UsageError(f"{key} must be between {low:g} and {high:g}, not {value:g}")


def idle_keys(change: dict[str, Any], trial: Settings) -> list[str]:
    """The keys that change nothing, because their test is off. sd.max also decides where KD is derived."""
    off = {step.key for step in trial.steps if not trial.runs(step.key)}
    return [key for key in change if key.partition(".")[0] in off and key != "sd.max" and change[key] is not False]


def _limits(key: str, rules: list[Any]) -> list[float | None]:
    if key in _POSSIBLE:
        return list(_POSSIBLE[key])
    ends = (("ge", "gt"), ("le", "lt"))
    return [next((getattr(rule, n) for rule in rules for n in names if hasattr(rule, n)), None) for names in ends]


def _knob(settings: Settings, table: str, name: str) -> dict[str, Any]:
    own = getattr(settings, table)
    key, value = f"{table}.{name}", getattr(own, name)
    reach = 1 if "share" in name else 3 * abs(value) or 1
    slider = _SLIDERS.get(key) or (-reach * (value <= 0), reach, 10.0 ** math.floor(math.log10(reach / 20)))
    meaning = type(own).model_fields[name].description
    limits = _limits(key, type(own).model_fields[name].metadata)
    about = " ".join((type(own).__doc__ or "").split()) + (f" {key}: {meaning}." if meaning else "")
    return {"key": key, "value": value, "slider": slider, "limits": limits, "about": about}


def knobs(settings: Settings, has_sounding: bool) -> Iterator[dict[str, Any]]:
    """Thresholds of the steps that run, since the others would change nothing; then a switch for each test."""
    steps = [
        step for step in settings.steps if (step.is_test or step.name == "protect") and step.key not in _OWN_CONTROLS
    ]
    steps = [step for step in steps if settings.qc_clutter.map or step.key not in mapped.TABLES]
    for step in (step for step in steps if settings.runs(step.key)):
        for name, value in getattr(settings, step.key):
            if isinstance(value, float):
                yield _knob(settings, step.key, name)
    yield _knob(settings, "qc_height", "below_melting_km" if has_sounding else "km")
    yield from (_knob(settings, "calibration", name) for name in ("dr", "dbz"))
    for step in steps:
        if not (settings.runs("auto") and step.key in settings.auto.replaces):
            about = " ".join((step.settings.__doc__ or "").split())
            yield {"key": f"{step.key}.enabled", "value": settings.runs(step.key), "about": about}
