"""What a run is about to change in the settings of stored volumes."""

import json
import logging
from collections import Counter, defaultdict
from collections.abc import Iterable
from datetime import datetime
from typing import Any

from ..catalog.inputs import Campaign, plan_for
from ..catalog.listing import Item
from ..catalog.plan import Effective
from ..files.storage import Folder
from ..model.text import counted
from ..settings import Settings
from ..settings.model import plugin_values
from ..settings.render import flattened, toml_value
from ..store.table import site_rows
from .ledger import Ledger
from .stored_sources import Stored

_LONGEST_VALUE = 40
log = logging.getLogger(__name__)


def tell_changes(store: Folder, ledger: Ledger, campaign: Campaign, items: Iterable[Item], force: bool) -> None:
    """Through the log, which reaches a terminal too: a change that the user has asked for is no warning."""
    if changes := _settings_changes(store, ledger, campaign, items, force):
        log.warning(changes)


def _settings_changes(store: Folder, ledger: Ledger, campaign: Campaign, items: Iterable[Item], force: bool) -> str:
    """A message on the volumes that these items would replace with other settings, or nothing."""
    pairs: Counter[tuple[str, str, str]] = Counter()
    wanted: dict[str, Effective] = {}
    for item, stored in _replaced(ledger, items, force):
        plan = plan_for(item, campaign.plans, stored.site, stored.time)
        if plan and (effective := plan.effective(stored.site, stored.time)).id != stored.settings_id:
            wanted.setdefault(effective.id, effective)
            pairs[stored.site, stored.settings_id, effective.id] += 1
    recorded = {
        settings_id: (text, height)
        for site in {site for site, _, _ in pairs}
        for rows in site_rows(store, site, ("settings_id", "settings", "qc_height"))
        for settings_id, text, height in zip(
            *(rows.columns[n] for n in ("settings_id", "settings", "qc_height")), strict=True
        )
    }
    changes: dict[str, Counter[str]] = defaultdict(Counter)
    for (_, old, new), volumes in pairs.items():
        if old in recorded:
            for key, change in _differences(*recorded[old], wanted[new]).items():
                changes[key][change] += volumes
    lines = [
        f"  {key}{next(iter(own)) if len(own) == 1 else ', by several values'}: {counted(own.total(), 'volume')}"
        for key, own in sorted(changes.items())
    ]
    return (
        "\n".join([f"this run changes the settings of {counted(pairs.total(), 'volume')} in the store:", *lines])
        if lines
        else ""
    )


def _replaced(ledger: Ledger, items: Iterable[Item], force: bool) -> Iterable[tuple[Item, Stored]]:
    """Each once, however many files and stacks it has. Files that have moved are known by their site and time."""
    moved: dict[tuple[str, datetime], Item] = {}
    found: dict[object, tuple[Item, Stored]] = {}
    for item in items:
        if not (rows := ledger.sources.of(item.name)) and item.site and item.time:
            moved[item.site, item.time] = item
        found |= {(one.site, one.time, one.content_id): (item, one) for one in rows}
    for one in ledger.sources.starting_at(set(moved)) if moved else ():
        found[one.site, one.time, one.content_id] = moved[one.site, one.time], one
    return [(item, one) for item, one in found.values() if force or not one.edited]


def _differences(text: str, height: float, effective: Effective) -> dict[str, str]:
    old, new = _values(text), _values(effective.resolved.text)
    found = {
        key: f" from {_told(old.get(key))} to {_told(new.get(key))}"
        for key in old | new
        if old.get(key) != new.get(key)
    }
    if abs(height - effective.qc_height) > 1e-6 and "qc_height.km" not in found:
        found["the QC height"] = f" from {height:.3g} km to {effective.qc_height:.3g} km"
    if "auto.weights" in found:
        kept = f"--set auto.weights={old['auto.weights']} keeps the stored results"
        found["auto.weights"] += f" (the weights of auto have changed; {kept})"
    return found or {"the sounding, or the code of the QC or of a plugin": ""}


def _values(text: str) -> dict[str, Any]:
    """Recorded settings, with the defaults of any settings that the record lacks."""
    return flattened(json.loads(Settings.recorded(text).model_dump_json())) | plugin_values(text)


def _told(value: Any) -> str:
    if value is None:
        return "unset"
    text = toml_value(value)
    if isinstance(value, list) and (not value or isinstance(value[0], dict) or len(text) > _LONGEST_VALUE):
        return f"{len(value)} {'entry' if len(value) == 1 else 'entries'}"
    return text
