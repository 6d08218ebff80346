"""The steps that there are, and the settings that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

from pydantic import create_model

from ..model.errors import warn
from ..model.strict import StrictModel, any_case, says
from . import along_ray, areas, auto, dealias, mapped, neighbourhood, rain, speckle, spike
from .rain.tables import RainTable, is_wanted
from .step import Height, Step

_MODULES = (along_ray, areas, spike, neighbourhood, auto, mapped, speckle, dealias, rain)
BUILT_IN = tuple(sorted((step for module in _MODULES for step in module.STEPS), key=lambda step: step.order))
PROFILES = ("paper", "enhanced", "auto")


@cache
def _of_profile(profile: str) -> set[str]:
    return {step.key for step in BUILT_IN if profile in step.profiles}


class QcHeight(StrictModel):
    """Polarimetric tests apply only below this height of the beam centre above sea level."""

    km: Height = says(4.4, "the QC height of a volume that has no sounding")
    below_melting_km: float = says(1.0, "the QC height is this far under a sounding's melting level", ge=-20, le=20)
    max_age_hours: float = says(12.0, "a sounding is used up to this long before or after its time", gt=0)


# In dB, either way. Far beyond any reported miscalibration, so a larger offset is a slip or a fill value.
LARGEST_OFFSETS = {"dbz": 20.0, "dr": 8.0}


class Calibration(StrictModel):
    """Calibration offsets, which are applied before any test."""

    dbz: float = says(0.0, "dB, added to the reflectivity CZ")
    dr: float = says(0.0, "dB, added to DR (ZDR)")


class StepSettings(StrictModel):
    """What all steps share. `with_tables` adds a table for each."""

    steps: ClassVar[tuple[Step, ...]] = ()
    profile: Annotated[Literal["paper", "enhanced", "auto"], any_case(*PROFILES)] = says(
        "paper", "paper (NASA's thresholds), enhanced (those and four more steps) or auto (a trained classifier)"
    )
    calibration: Calibration = Calibration()
    qc_height: QcHeight = QcHeight()
    sectors: tuple[areas.Sector, ...] = ()
    ph_sectors: tuple[areas.PhSector, ...] = ()

    if TYPE_CHECKING:

        def __getattr__(self, step: str) -> Any: ...

    def runs(self, step: str) -> bool:
        """Whether a test or step is on, by its own switch or by the profile."""
        if step.lower() in self.auto.replaces and self.runs("auto"):
            return False
        if step.lower() in mapped.TABLES and not self.qc_clutter.map:
            return False
        if isinstance(table := getattr(self, step.lower()), RainTable):
            return is_wanted(self, step.lower())
        enabled = table.enabled
        return step.lower() in _of_profile(self.profile) if enabled is None else bool(enabled)

    @property
    def active_steps(self) -> list[Step]:
        return list(_active_steps(_Same(self)))

    def warn_of_idle_limits(self) -> None:
        """A threshold of `auto`, or of a test that it replaces, might otherwise be set in vain, and silently.

        Also warns of calibration offsets that no radar has.
        """
        idle = [
            f"{test}.{key}"
            for test in (self.auto.replaces if self.runs("auto") else ())
            for key in getattr(self, test).model_dump(exclude_defaults=True)
            if key in ("min", "max", "dr", "dbz") and (test, key) != ("sd", "max")  # which also decides KD
        ]
        if idle:
            warn(f"{', '.join(idle)} will have no effect, since auto replaces that test; take it out of auto.replaces")
        if not self.runs("auto") and "min_score" in self.auto.model_dump(exclude_defaults=True):
            warn("auto.min_score will have no effect without profile=auto")
        for key, largest in LARGEST_OFFSETS.items():
            if abs(offset := getattr(self.calibration, key)) > largest:  # not refused, since stores may hold it
                warn(f"calibration.{key} = {offset:g} is applied, but no radar is off by more than {largest:g} dB")

    def height_km(self, melting_level_m: float) -> float:
        """The QC height under a melting level, or the fixed one if that is NaN."""
        if melting_level_m != melting_level_m:
            return self.qc_height.km
        return melting_level_m / 1000 - self.qc_height.below_melting_km


@dataclass(frozen=True, eq=False)
class _Same:
    """Settings by their identity, since to hash them takes as long as to work out their steps."""

    settings: StepSettings

    def __hash__(self) -> int:
        return id(self.settings)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.settings is self.settings


@lru_cache(32)
def _active_steps(same: _Same) -> tuple[Step, ...]:
    return tuple(step for step in same.settings.steps if same.settings.runs(step.key))


def with_tables(base: Any, steps: Sequence[Step]) -> Any:
    """A subclass with these further steps. They replace those of the same name, or with a table of that name."""
    tables: dict[str, Any] = {step.key: (step.settings, step.settings()) for step in steps}
    extended = create_model(base.__name__, __base__=base, __module__=base.__module__, __doc__=base.__doc__, **tables)
    taken = {*tables, *["rm"] * ("rr" in tables)}  # RM tells of our RR only
    kept = (step for step in base.steps if not taken & {step.name.lower(), step.key})
    extended.steps = tuple(sorted((*kept, *steps), key=lambda step: step.order))
    return extended
