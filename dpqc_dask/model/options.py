"""Options that many functions and commands share: declared once, as a dataclass, and still shown in signatures."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import fields
from functools import wraps
from typing import Any, TypeVar

T = TypeVar("T")


def takes(*groups: type, without: tuple[str, ...] = ()) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Put the groups' fields, as keywords, in the place of a function's `**options`, which gets them all."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        own = inspect.signature(function)
        parameters = [one for one in own.parameters.values() if one.kind != one.VAR_KEYWORD]
        taken = {*own.parameters, *without}
        for field in (field for group in groups for field in fields(group) if field.name not in taken):
            keyword = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(field.name, keyword, default=field.default, annotation=field.type))
        signature = own.replace(parameters=parameters)

        @wraps(function)
        def call(*arguments: Any, **keywords: Any) -> T:
            try:
                given = signature.bind(*arguments, **keywords)
            except TypeError as error:
                raise TypeError(f"{function.__name__}() {error}") from None
            given.apply_defaults()
            return function(**given.arguments)

        call.__signature__ = signature  # type: ignore[attr-defined]
        call.__annotations__ = {one.name: one.annotation for one in parameters} | {"return": own.return_annotation}
        return call

    return decorate


def picked(group: type[T], options: Mapping[str, Any], **others: Any) -> T:
    """The group, from those of the options that are its own."""
    names = {field.name for field in fields(group)}  # type: ignore[arg-type]
    return group(**{name: value for name, value in options.items() if name in names}, **others)
