"""The files behind an xarray object, which can give each of its volumes again."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import xarray as xr

from ..catalog.listing import Item
from ..catalog.patterns import local_source
from ..catalog.plan import READING_KEYS, Effective, Plan, Resolved
from ..files.storage import Options, PathLike, is_remote
from ..model.errors import DpqcError, ReadError, cause_of, warn
from ..model.selection import Selection, SweepChoice
from ..model.volume import Grid, Volume
from ..read.source import Source
from ..run.tasks import Loaded, ReadingJob
from ..settings import Settings, as_settings
from ..settings.model import recalled
from ..steps.custom import Shipped
from .origin import Origin, marked, origin_of


@dataclass
class Decoding:
    """The one task that decodes a file, for all its fields and stacks."""

    item: Item
    effective: Effective
    choice: SweepChoice
    grids: set[Grid]
    errors: str = "raise"

    def whole(self) -> Loaded:
        item = Item(
            self.item.source, 0, Selection(), own_site=self.item.own_site, parts=self.item.parts, raw=self.item.raw
        )
        job = ReadingJob([Plan(self.effective.settings.model_dump(), plugins=self.effective.settings.plugins)])
        loaded = job.load(item, job.fetch(item))
        if loaded is None or not loaded.volume.by_grid().keys() <= self.grids:
            raise ReadError("it holds other scans than its header announced")
        return loaded

    def __call__(self) -> Volume | None:
        try:
            volume = self.whole().volume
        except DpqcError as error:
            if self.errors == "raise":
                raise ReadError(f"{self.item.name}: {cause_of(error)}") from None
            warn(f"{self.item.name} reads as padding: {cause_of(error)}")
            return None
        volume.sweeps = [sweep for own in volume.by_grid().values() for sweep in self.choice.among(own)]
        volume.attrs["source"] = self.item.name
        return volume


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FileOrigin(Origin):
    sources: Mapping[datetime, Decoding]
    judged: bool = False
    settings: Settings | None = None  # those given to `apply_qc`, in the place of each volume's own
    plugins: tuple[Shipped, ...] = ()

    def effective(self, time: datetime) -> Effective:
        own = self.sources[time].effective
        if self.settings is None:
            return replace(own, resolved=Resolved(recalled(own.resolved.text, self.plugins))) if self.plugins else own
        reading = own.settings.model_dump(include=READING_KEYS, exclude_defaults=True)
        return replace(own, resolved=Resolved(self.settings.updated(reading) if reading else self.settings))


def origin_of_files(
    volume: Volume, path: PathLike | Sequence[PathLike], settings: Settings, options: Options
) -> FileOrigin:
    paths = [path] if isinstance(path, str | os.PathLike) else path
    named = (source for one in paths for source in Source.named(one, options).contents())
    first, *parts = sorted(
        (s if is_remote(s.url) else replace(s, version=local_source(s.url).version) for s in named),
        key=lambda source: source.name,
    )
    item = Item(first, 0, Selection(), parts=tuple(parts))
    reading = Settings.model_validate(settings.model_dump(include=READING_KEYS))
    return FileOrigin(
        sources={volume.time: Decoding(item, Effective(Resolved(reading)), SweepChoice(), {*volume.by_grid()})}
    )


def judged_origin(
    result: xr.Dataset,
    given: xr.Dataset,
    settings: Settings | None,
    plugins: tuple[Shipped, ...],
    altitude: float | None,
) -> xr.Dataset:
    """The result of `apply_qc`, with an origin that knows of it."""
    origin = origin_of(given)
    if not isinstance(origin, FileOrigin) or origin.judged:
        return marked(result, origin)
    if settings is None and "settings" not in given.variables:
        settings = as_settings(None, plugins)
    changes_reading = settings is not None and bool(settings.model_dump(include=READING_KEYS, exclude_defaults=True))
    vouched = altitude is None and not changes_reading and origin.is_untouched(given)
    return marked(result, replace(origin, judged=True, settings=settings, plugins=plugins), vouched=vouched)
