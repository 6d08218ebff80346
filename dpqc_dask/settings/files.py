"""Settings from a TOML file or a parameter file."""

import os
from collections.abc import Mapping
from typing import Any

from ..errors import UsageError
from ..storage import PathLike, read_text
from ..text import blaming, parse_toml
from .layers import Overrides, override_layer
from .model import Settings
from .parameter_file import is_parameter_file, parse_parameter_file


def load_settings(path: PathLike | None = None, overrides: Overrides = ()) -> Settings:
    """The defaults, then a TOML or parameter file, then overrides such as "rh.min=0.85"."""
    settings = Settings()
    if path is not None:
        text = read_text(path)
        with blaming(os.fspath(path)):
            parse = parse_parameter_file if is_parameter_file(text) else parse_toml
            settings = Settings.checked(parse(text))
    return settings.updated(override_layer(overrides))


def as_settings(given: Settings | PathLike | Mapping[str, Any] | None) -> Settings:
    """Wherever settings are asked for, a file or a table of changes will do."""
    if isinstance(given, Settings):
        return given
    if isinstance(given, Mapping):
        return load_settings(None, given)
    if given is None or isinstance(given, str | os.PathLike):
        return load_settings(given)
    raise UsageError(f"settings must be a Settings object, a file or a dict, not {type(given).__name__}")
