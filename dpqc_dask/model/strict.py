"""The base of every model that users write as TOML: any letter case, no unknown keys, clear errors."""

from collections.abc import Mapping
from typing import Annotated, Any, Self, get_args, get_origin

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from .errors import UsageError, suggestion
from .fields import FIELDS


def says(default: Any, description: str, **limits: Any) -> Any:
    return Field(default, description=description, **limits)


def rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] > pair[1]:
        raise ValueError(f"min {pair[0]:g} is above max {pair[1]:g}")
    return pair


def any_case(*spellings: str) -> BeforeValidator:
    by_lower = {spelling.lower(): spelling for spelling in spellings}
    return BeforeValidator(lambda value: by_lower.get(str(value).lower(), value))


def _our_field(name: str) -> str:
    if name.upper() not in FIELDS:
        raise ValueError(f"unknown field '{name}': {suggestion(name, FIELDS)}")
    return name.upper()


FieldName = Annotated[str, AfterValidator(_our_field)]


def _inner_model(annotation: Any) -> "type[StrictModel] | None":
    if isinstance(annotation, type) and get_origin(annotation) is None:
        return annotation if issubclass(annotation, StrictModel) else None
    return next(filter(None, map(_inner_model, get_args(annotation))), None)


def lower_keys(table: Mapping[Any, Any]) -> dict[str, Any]:
    lowered = {str(key).strip().lower(): value for key, value in table.items()}
    if len(lowered) < len(table):
        raise UsageError(f"a key is given twice, in different letter case, among {', '.join(table)}")
    return lowered


class StrictModel(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _normalise(cls, data: Any) -> Any:
        if not isinstance(data, Mapping):
            return data
        table = lower_keys(data)
        for key, value in table.items():
            known = cls.model_fields.get(key)
            if known and isinstance(value, bool) and not _takes_bool(known.annotation):
                raise ValueError(f"'{key}' cannot be true or false")
        return table

    @classmethod
    def checked(cls, data: Mapping[str, Any]) -> Self:
        """Validate, with every complaint naming its key."""
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            complaints = dict.fromkeys(cls._complaint(problem) for problem in error.errors())
            raise UsageError("; ".join(complaints)) from None

    @classmethod
    def dotted_keys(cls, prefix: str = "") -> list[str]:
        """All dotted keys."""
        found = []
        for name, field in cls.model_fields.items():
            inner = _inner_model(field.annotation)
            found += [prefix + name, *(inner.dotted_keys(f"{prefix}{name}.") if inner else ())]
        return found

    @classmethod
    def _complaint(cls, problem: Mapping[str, Any]) -> str:
        path = problem["loc"]
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        if problem["type"] == "extra_forbidden":
            dotted = ".".join(part for part in path if isinstance(part, str))
            value = problem["input"]
            if isinstance(value, Mapping) and len(value) == 1:
                key, dotted = (f"{start}.{next(iter(value))}" for start in (key, dotted))
            return f"unknown key '{key}': {suggestion(dotted, cls.dotted_keys())}"
        if problem["type"] == "model_type":
            return f"{key}: this is a table of keys, not one value"
        message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
        return f"{key}: {message}" if key else message


def _takes_bool(annotation: Any) -> bool:
    return annotation in (bool, Any) or bool in get_args(annotation)
