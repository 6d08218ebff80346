"""Settings from a TOML file or a parameter file."""

import os
from collections.abc import Mapping
from typing import Any

from ..files.storage import PathLike, read_text
from ..model.errors import UsageError
from ..model.text import blaming, parse_toml
from .layers import Overrides, override_layer
from .model import Settings, settings_class
from .parameter_file import is_parameter_file, parse_parameter_file
from .plugins import Plugins, load_plugins


def load_settings(path: PathLike | None = None, overrides: Overrides = (), *, plugins: Plugins = None) -> Settings:
    """Load settings from a file, and change single values.

    Parameters
    ----------
    path : path or URL, optional
        A TOML file or a parameter file. Settings that it does not name keep their defaults.
    overrides : list of str or dict, optional
        Values that win over the file, as ``["rh.min=0.85"]`` or ``{"rh.min": 0.85}``.
    plugins : optional
        As for `reprocess`. The settings carry these steps, and those of installed plugins, wherever they are used.

    Returns
    -------
    Settings

    Examples
    --------
    >>> from pathlib import Path
    >>> from dpqc_dask import load_settings
    >>> _ = Path("mine.toml").write_text("rh.min = 0.85")
    >>> settings = load_settings("mine.toml", ["sd.max=18"])
    >>> settings.rh.min, settings.sd.max
    (0.85, 18.0)
    """
    settings = settings_class(load_plugins(plugins))()
    if path is not None:
        text = read_text(path)
        with blaming(os.fspath(path)):
            parse = parse_parameter_file if is_parameter_file(text) else parse_toml
            settings = settings.checked(parse(text))
    return settings.updated(override_layer(overrides))


def as_settings(given: Settings | PathLike | Mapping[str, Any] | None, plugins: Plugins = None) -> Settings:
    """Wherever settings are asked for, a file or a table of changes will do."""
    if isinstance(given, Settings):
        if given.qc_clutter.map:  # it has no digest yet if the settings were built by hand
            given = given.updated({})
        kind = settings_class(tuple(dict.fromkeys((*given.plugins, *load_plugins(plugins)))))
        return given if type(given) is kind else kind.model_validate(given.model_dump(exclude_unset=True))
    if isinstance(given, Mapping):
        return load_settings(None, given, plugins=plugins)
    if given is None or isinstance(given, str | os.PathLike):
        return load_settings(given, plugins=plugins)
    raise UsageError(f"settings must be a Settings object, a file or a dict, not {type(given).__name__}")
