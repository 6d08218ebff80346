"""The declaration of a step, from which its flag, settings, statistics, panel and "skipped" record follow."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple, Self

from pydantic import AfterValidator, Field, model_validator

from ..model.flags import BIT
from ..model.strict import StrictModel, rising, says

Height = Annotated[float, Field(ge=-1, le=100)]
Share = Annotated[float, Field(ge=0, le=1)]


def _odd(gates: int) -> int:
    if gates % 2 == 0:
        raise ValueError(f"a window needs a centre, so it must be odd, not {gates}")
    return gates


Window = Annotated[int, Field(ge=3, le=1001), AfterValidator(_odd)]


class Switched(StrictModel):
    enabled: bool = True

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        values = self.__dict__
        if all(isinstance(values.get(key), int | float) for key in ("min", "max")):
            rising((values["min"], values["max"]))
        for key, gates in values.items():
            if key.startswith("window") and "min_gates" in values and values["min_gates"] > gates:
                raise ValueError(f"min_gates {values['min_gates']} does not fit in {key} {gates}")
        return self


class BelowQcHeight(Switched):
    qc_height_km: Height | None = says(None, "a QC height for this test alone, above sea level")


class ByProfile(StrictModel):
    enabled: bool | None = says(None, "if not set, the profile decides")


class Panel(NamedTuple):
    """What `explain` draws for a test."""

    field: str
    rule: str
    limits: tuple[float, ...] = ()


@dataclass(frozen=True)
class Step:
    name: str  # of its flag or field; in lower case, of its table of settings
    order: float
    settings: type[StrictModel]
    needs: tuple[str, ...] = ()  # a sweep without one of these fields skips it
    reads: tuple[str, ...] = ()  # derived fields that it looks at if they are there
    run: Callable[[Any, Any], None] | None = None  # takes the verdict so far and its settings; None if it is fused
    panel: Callable[[Any], Panel | None] | None = None  # from all the settings
    profiles: tuple[str, ...] = ()  # that switch it on, if its settings leave that open
    is_test: bool = True
    judges_echo: bool = True  # so it skips a sweep without reflectivity
    attrs: dict[str, str] | None = None  # of the field that it adds
    run_on_volume: Callable[[list[Any], Any], None] | None = None  # after all others, with every sweep's verdict
    table: str = ""  # of its settings, if that is not its name
    origin: str = ""  # a plugin's name and the digest of its source

    @property
    def is_further(self) -> bool:
        """Whether it is stored under its own name, having no bit or field of the released ones."""
        return self.attrs is not None or (self.is_test and self.name not in BIT)

    @property
    def key(self) -> str:
        return self.table or self.name.lower()
