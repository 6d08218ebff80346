"""All settings in one model: those of reading, and a table for each step."""

import json
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Self

from ..model.clutter_map import ClutterMap
from ..model.errors import DpqcError, UsageError, suggestion
from ..model.fields import FIELDS, SCORE
from ..model.flags import MOST_FURTHER_TESTS, ROWS
from ..read.settings import ReadSettings
from ..steps.auto.network import FIRST as FIRST_WEIGHTS
from ..steps.custom import FIELDS_ORDER, TESTS_ORDER, Shipped
from ..steps.rain import REVISION as RAIN_REVISION
from ..steps.rain.tables import TABLES as RAIN_TABLES
from ..steps.rain.tables import RainTable, is_plugins_table
from ..steps.registry import BUILT_IN, StepSettings, with_tables
from .layers import merged, nested
from .map_file import load_map, map_named_in, pinned, with_map
from .render import flattened, render_toml

if TYPE_CHECKING:
    _Tables = StepSettings
else:
    _Tables = with_tables(StepSettings, BUILT_IN)

# What a sweep or a stack holds besides fields. A step of such a name would hide it.
_TAKEN = (
    "time range ray sweep azimuth elevation height altitude latitude longitude wavelength finished partial source "
    "settings sounding rain damage corrections prt flags further rhi skip steps plugins qc_flags qc_restored ray_time "
    "ray_nyquist nyquist_velocity melting_level fixed_angle sweep_number phase_period scan_rate pulse_width "
    "edited codings x y z vc dr_level dr_gates lone_echo"
)


class Settings(_Tables, ReadSettings):
    """All thresholds and switches of the QC. The defaults are those of the paper.

    Each keyword is a setting or a table of settings, as `dpqc settings` lists them. The object cannot be changed;
    `updated` makes a changed copy.

    Examples
    --------
    >>> from dpqc_dask import Settings
    >>> settings = Settings(profile="enhanced", rh={"min": 0.85})
    >>> settings.rh.min, settings.sd.max
    (0.85, 24.0)
    """

    plugins: ClassVar[tuple[Shipped, ...]] = ()

    @classmethod
    def recorded(cls, text: str) -> Self:
        """Settings as a store recorded them, without the tables of steps that are not loaded."""
        return cls.model_validate({key: table for key, table in _tables(text).items() if _fits(cls, key, table)})

    @classmethod
    def checked(cls, data: Mapping[str, Any]) -> Self:
        """A map that is named for the first time is read here, so that the settings stand for its content."""
        name = map_named_in(data)
        return super().checked(with_map(data, pinned(name)) if name else data)

    def qc_map(self) -> ClutterMap:
        """The one that `qc_clutter.map` names."""
        return load_map(self.qc_clutter.map)

    def __reduce__(self) -> Any:
        values, maps = self.model_dump(exclude_unset=True), []
        if name := self.qc_clutter.map:
            with suppress(DpqcError):  # whatever comes to need it says what is wrong
                values, maps = with_map(values, name := pinned(name)), [load_map(name)]
        return _rebuilt, (self.plugins, values, *maps)

    def updated(self, changes: "dict[str, Any]") -> Self:
        """Make a copy with other values.

        Parameters
        ----------
        changes : dict
            The new values, by dotted or nested keys.

        Returns
        -------
        Settings

        Examples
        --------
        >>> from dpqc_dask import Settings
        >>> Settings().updated({"rh.min": 0.9, "sq": {"enabled": True}}).rh.min
        0.9
        """
        return self.checked(merged(self.model_dump(exclude_unset=True), nested(changes)))

    def to_toml(self) -> str:
        """Write all settings as TOML, with their meanings as comments.

        Returns
        -------
        str
            The text that `dpqc settings` prints and `load_settings` reads.

        Examples
        --------
        >>> from dpqc_dask import Settings
        >>> "min = 0.85" in Settings(rh={"min": 0.85}).to_toml()
        True
        """
        return render_toml(self)


_RESERVED = Settings.model_fields.keys() - RAIN_TABLES.keys()  # the rain steps give way to plugins


def _fits(kind: type[Settings], key: str, table: Any) -> bool:
    """Whether a recorded table is one of this class. A plugin may have the name of a rain step."""
    field = kind.model_fields.get(key)
    return field is not None and (
        key not in RAIN_TABLES or isinstance(field.default, RainTable) != is_plugins_table(key, table)
    )


def _rain_steps(settings: Settings) -> dict[str, bool]:
    """Whether each runs, for those whose name no plugin has."""
    return {key: settings.runs(key) for key in RAIN_TABLES if isinstance(getattr(settings, key), RainTable)}


def as_recorded(settings: Settings) -> str:
    """Without the long tables of the rain steps that do not run."""
    return settings.model_dump_json(exclude={key for key, runs in _rain_steps(settings).items() if not runs})


def _tables(text: str) -> dict[str, Any]:
    """Of recorded settings. Those that used `auto` and name no weights are from a release that had only the first."""
    tables: dict[str, Any] = json.loads(text)
    if (auto := tables.get("auto")) and "weights" not in auto:
        by_profile = tables.get("profile") == "auto" and auto.get("enabled") is None
        if by_profile or auto.get("enabled") or tables.get(SCORE, {}).get("enabled"):
            auto["weights"] = FIRST_WEIGHTS
    return tables


def decisive_values(settings: Settings) -> dict[str, Any]:
    """What differs from the first defaults, so that a setting added in a later release makes no volume outdated."""
    changes = settings.model_dump(exclude_defaults=True, exclude={"qc_height"})
    auto = {key: value for key, value in changes.pop("auto", {}).items() if key != "weights"}
    if (settings.runs("auto") or settings.runs(SCORE)) and settings.auto.weights != FIRST_WEIGHTS:
        auto["weights"] = settings.auto.weights
    if any(_rain_steps(settings).values()):  # the QC height alone does not give their melting level
        changes["qc_height"] = [settings.qc_height.below_melting_km, RAIN_REVISION]
    changes = {key: table for key, table in changes.items() if key in _RESERVED or settings.runs(key)}
    return changes | ({"auto": auto} if auto else {})


def plugin_values(text: str) -> dict[str, Any]:
    """The plugins' values among recorded settings, by dotted key."""
    return flattened({key: table for key, table in json.loads(text).items() if not _fits(Settings, key, table)})


_OF_STACKS: dict[str, tuple[Shipped, ...]] = {}


def remember(text: str, settings: Settings) -> None:
    """A stack holds its settings as text. That can name steps which this process has loaded, but never load any."""
    if settings.plugins:
        _OF_STACKS[text] = settings.plugins


def recalled(text: str, plugins: tuple[Shipped, ...]) -> Settings:
    named = {plugin.declaration.name: plugin for plugin in (*_OF_STACKS.get(text, ()), *plugins)}
    kind = settings_class(tuple(named.values()))
    if absent := [key for key, table in json.loads(text).items() if not _fits(kind, key, table)]:
        raise UsageError(f"the stack's settings have the steps {', '.join(absent)}; load them with plugins=")
    return kind.model_validate_json(json.dumps(_tables(text)))


def _rebuilt(plugins: tuple[Shipped, ...], values: Mapping[str, Any], *_: ClutterMap) -> Settings:
    """A map has become known by arriving."""
    return settings_class(plugins).model_validate(values)


@lru_cache(32)
def settings_class(plugins: tuple[Shipped, ...]) -> type[Settings]:
    if not plugins:
        return Settings
    taken = {name.lower() for name in (*dir(Settings), *_RESERVED, *FIELDS, *ROWS, *_TAKEN.split())}
    fields = {one.declaration.name: one for one in plugins if one.declaration.attrs}
    known = [*FIELDS, *(step.name for step in BUILT_IN if step.attrs and step.run), *fields]
    ordered: list[Shipped] = []

    def add(plugin: Shipped, waiting: tuple[Shipped, ...]) -> None:
        """Put a plugin in order, after the derived fields that it needs."""
        if plugin in waiting:
            raise plugin.error(f"{plugin.declaration.name} needs itself")
        for need in plugin.declaration.needs:
            if need not in known:
                raise plugin.error(
                    f"{plugin.declaration.name} needs the unknown field '{need}': {suggestion(need, known)}"
                )
            if need in fields:
                add(fields[need], (*waiting, plugin))
        if plugin not in ordered:
            ordered.append(plugin)

    for place, plugin in enumerate(sorted(plugins, key=lambda one: one.declaration.attrs is not None)):
        name = plugin.declaration.name
        if name.lower() in taken or name.lower().startswith(("qc_", "n_", "exact_")):
            raise plugin.error(f"the name '{name}' is taken")
        if place >= MOST_FURTHER_TESTS and not plugin.declaration.attrs:
            raise plugin.error(f"there is room for {MOST_FURTHER_TESTS} tests of users' own")
        taken.add(name.lower())
        add(plugin, ())
    last_test = max((place for place, one in enumerate(ordered) if not one.declaration.attrs), default=-1)
    steps = [
        one.as_step((TESTS_ORDER if place <= last_test else FIELDS_ORDER) + place) for place, one in enumerate(ordered)
    ]
    extended: type[Settings] = with_tables(Settings, steps)
    extended.plugins = plugins
    return extended
