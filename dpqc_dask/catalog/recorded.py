"""A store's own record of sources and settings, as a campaign to work through again."""

import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

from ..files.storage import Folder, Options
from ..model.errors import ReadError, UsageError
from ..model.selection import Selection
from ..model.times import iso
from ..read.source import Source
from ..settings.layers import Layer
from ..settings.model import settings_class
from ..settings.plugins import load_plugins
from ..steps.custom import Shipped
from ..store.metadata import require
from ..store.table import selected_rows
from ..store.volumes import nothing_selected
from .inputs import Campaign, Request, overrides_of
from .listing import Item
from .plan import Effective, Plan
from .raw_stores import RawSources
from .toml import Grouping

SOURCE_COLUMNS = ("source", "settings", "melting_level", "sounding", "source_files", "edited")


@dataclass
class RecordedPlan(Plan):
    levels: dict[tuple[str, datetime], tuple[float, str]] = field(default_factory=dict)

    def effective(self, site: str, time: datetime) -> Effective:
        if (site, time) not in self.levels:
            raise ReadError("the file has changed, and no longer holds the volume that was stored from it")
        return Effective(super().effective(site, time).resolved, *self.levels[site, time])


def recorded_layer(store: Folder, text: str, plugins: tuple[Shipped, ...]) -> Layer:
    """A volume's settings. Plugins that did not act on it are off."""
    tables, known = json.loads(text), settings_class(plugins).model_fields
    if absent := [key for key in tables if key not in known and tables[key].get("enabled")]:
        raise UsageError(f"{store} was made with the steps {', '.join(absent)}; load them with --plugin")
    tables = {step.declaration.name.lower(): {"enabled": False} for step in plugins} | tables
    return {key: table for key, table in tables.items() if key in known}


def recorded_files(source: str, record: str) -> list[str]:
    """A volume's files, from the columns `source` and `source_files`."""
    return [source, *(name for name in (json.loads(record)["files"] if record else ()) if name != source)]


def recorded_rule(record: str) -> Grouping | Literal[False] | None:
    """The reverse of `Item.rule_text`."""
    text = json.loads(record).get("rule") if record else ""
    return None if not text else False if text == "off" else Grouping.model_validate_json(text)


def recorded_item(site: str, time: datetime, names: list[str], plan: int, options: Options) -> Item:
    first, *parts = (Source.named(name, options) for name in names)
    return Item(first, plan, Selection(), site, time, own_site=site, rule=False, parts=tuple(parts))


def refuse_edited(store: Folder, site: str, time: datetime, edited: str) -> None:
    if edited:
        raise UsageError(f"{site} {iso(time)} in {store} was edited, so it cannot be made again from its source")


def recorded_campaign(store: str, request: Request, options: Options) -> Campaign:
    if any((request.settings, request.soundings, request.calibration, request.overpasses)):
        raise UsageError(
            "with a store as input, its recorded settings and soundings are used; change single values with --set"
        )
    folder = require(Folder(store, options))
    campaign = Campaign(Selection.of(request.sites, request.start, request.end))
    overrides, plugins = overrides_of(request), load_plugins(request.plugins)
    plans: dict[str, tuple[int, RecordedPlan]] = {}
    raw = RawSources(request.source_options or options)
    for rows in selected_rows(folder, campaign.selection, SOURCE_COLUMNS):
        site = rows.stack.site
        for time, source, text, level, sounding, record, edited in zip(
            rows.times, *(rows.columns[name] for name in SOURCE_COLUMNS), strict=True
        ):
            refuse_edited(folder, site, time, edited)
            if text not in plans:
                base = recorded_layer(folder, text, plugins)
                plans[text] = len(plans), RecordedPlan(base, overrides=overrides, plugins=plugins)
            number, plan = plans[text]
            if (site, time) not in plan.levels:
                item = recorded_item(site, time, recorded_files(source, record), number, request.source_options)
                campaign.items.append(raw.found(item))
            plan.levels[site, time] = float(level), sounding
    if not campaign.items:
        raise nothing_selected(folder)
    campaign.plans = [plan for _, plan in plans.values()]
    return campaign
