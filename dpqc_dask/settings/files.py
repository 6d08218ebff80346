"""Settings from a TOML file or a parameter file."""

import os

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
