"""Catalogs: which radars and days a campaign has, where their files are, and its settings."""

import os
import re
from datetime import datetime
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from ..files.storage import Options, absolute, read_text
from ..model.errors import redact
from ..model.sites import site_id
from ..model.strict import StrictModel
from ..model.text import blaming, parse_toml
from ..model.times import iso, parse_time

_PACKAGE = Path(__file__).parents[1]
# A wheel has them inside the package, a checkout beside it.
SHIPPED = next(folder for folder in (_PACKAGE / "catalogs", _PACKAGE.parent / "catalogs") if folder.is_dir())

Start = Annotated[datetime | None, BeforeValidator(parse_time)]
End = Annotated[datetime | None, BeforeValidator(lambda value: parse_time(value, end=True))]
SiteList = Annotated[
    list[Annotated[str, BeforeValidator(lambda name: site_id(str(name))), Field(min_length=1)]],
    BeforeValidator(lambda value: [value] if isinstance(value, str) else value),
]


class Scope(StrictModel):
    """Some sites during some time. What is left out is not limited."""

    sites: SiteList = Field(default_factory=list)
    start: Start = None
    end: End = None

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start {iso(self.start)} is after end {iso(self.end)}")
        return self

    def covers(self, site: str, time: datetime) -> bool:
        return (not self.sites or site in self.sites) and (self.start or time) <= time <= (self.end or time)


class Grouping(StrictModel):
    """How a source's files make volumes, where neither their headers nor their names are known to say."""

    name: str | None = None  # a regular expression; files in which it finds the same text make a volume
    minutes: float | None = Field(None, gt=0, le=60)  # or those of a radar that start in the same slot of the clock
    offset_minutes: float = 0.0
    tasks: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if (self.name is None) == (self.minutes is None) or (self.name and (self.tasks or self.offset_minutes)):
            raise ValueError("give either name, or minutes with an optional offset_minutes and tasks")
        try:
            re.compile(self.name or "")
        except re.error as error:
            raise ValueError(f"name is not a regular expression: {error.msg}") from None
        return self

    @property
    def text(self) -> str:
        return self.model_dump_json(exclude_defaults=True)


class Archive(Scope):
    url: str = Field(min_length=1)
    group: Grouping | None = None
    group_files: bool = True  # false keeps each file a volume of its own
    storage_options: dict[str, Any] = Field(default_factory=dict, repr=False)


class Window(Scope):
    settings: dict[str, Any]
    note: str = ""


class Catalog(Scope):
    title: str = ""
    sources: list[Archive] = Field(min_length=1)
    soundings: str | None = None
    calibration: str | None = None
    clutter_map: str | None = None
    overpasses: str | None = None
    overpass_minutes: float | None = Field(None, gt=0, le=1440)
    settings: dict[str, Any] = Field(default_factory=dict)
    site_settings: dict[str, dict[str, Any]] = Field(default_factory=dict)
    windows: list[Window] = Field(default_factory=list)


def shipped_names() -> list[str]:
    return sorted(path.stem for path in SHIPPED.glob("*.toml"))


def catalog_location(name: str) -> str | None:
    """Where the catalog is, if the input names one."""
    if name.lower().endswith(".toml") and (os.path.isfile(absolute(name)) or "://" in name):
        return absolute(name)
    shipped = name.lower().removeprefix("catalogs/").removesuffix(".toml")
    if shipped in shipped_names() and not os.path.exists(name):
        return str(SHIPPED / f"{shipped}.toml")
    return None


def load_catalog(location: str, options: Options = None) -> Catalog:
    text = read_text(location, options)
    with blaming(redact(location)):
        return Catalog.checked(parse_toml(text))
