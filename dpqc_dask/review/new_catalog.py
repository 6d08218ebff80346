"""A catalog that describes a store, from the sources and settings that it records."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from typing import Any, NamedTuple

from ..catalog.raw_stores import raw_store_in
from ..catalog.recorded import SOURCE_COLUMNS, recorded_files, recorded_rule
from ..catalog.reviews import AS_STORED
from ..files.storage import Folder, Options
from ..model.errors import UsageError
from ..model.selection import Selection
from ..read.source import Source
from ..settings import Settings
from ..settings.model import plugin_values
from ..settings.render import changes_from_defaults, toml_value
from ..store.table import selected_rows
from .catalog_file import window_lines

_MOST_NAMED = 50  # files of a site; more are found by their folders
_DATES = ("%Y/%m/%d", "%Y-%m-%d", "%Y%m%d")


class _Recorded(NamedTuple):
    time: datetime
    source: str
    settings: str
    melting_level: float
    sounding: str
    files: str
    edited: str


def catalog_of(store: Folder, source_options: Options) -> str:
    sites: dict[str, list[_Recorded]] = defaultdict(list)
    for rows in selected_rows(store, Selection(), SOURCE_COLUMNS):
        sites[rows.stack.site] += map(_Recorded, rows.times, *(rows.columns[name] for name in SOURCE_COLUMNS))
    sites = {site: sorted(volumes, key=lambda volume: volume.time) for site, volumes in sites.items()}
    everything = [volume for volumes in sites.values() for volume in volumes]
    values = {text: _values(text) for text in {volume.settings for volume in everything}}
    lines = [
        "# Made by dpqc review, from what the store records. Every run into the store uses the windows saved here."
    ]
    if any(volume.sounding for volume in everything):
        lines.append('# The store was made with soundings. Name them here before a run: soundings = "..."')
    if any(plugin_values(text) for text in values):
        lines.append("# The store was made with plugins. A run needs the same --plugin.")
    sources = [source for site, volumes in sites.items() for source in _sources(site, volumes, source_options)]
    if not sources:
        raise UsageError(f"{store} records no source files, so no catalog can be made for it; name one with --catalog")
    tables = [("[[sources]]", source) for source in sources]
    tables.append(("[settings]", common := _shared(list(values.values()), {})))
    windows = []
    for site, volumes in sites.items():
        own = _shared([values[text] for text in {volume.settings for volume in volumes}], common)
        tables.append((f"[site_settings.{site}]", own))
        for text, group in groupby(volumes, key=lambda volume: volume.settings):
            if rest := _shared([values[text]], common | own):
                times = [str(volume.time) for volume in group]
                scope = {"note": AS_STORED, "sites": [site], "start": times[0], "end": times[-1]}
                windows.append(("[[windows]]", scope | {"settings": rest}))
    for heading, table in (*tables, *windows):
        lines += ["", heading, *window_lines(table)] if table else []
    return "\n".join(lines) + "\n"


def _values(text: str) -> dict[str, Any]:
    values = changes_from_defaults(Settings.recorded(text)) | plugin_values(text)
    return {key: value for key, value in values.items() if value is not None}


def _shared(tables: list[dict[str, Any]], known: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value
        for key, value in tables[0].items()
        if key not in known and all(toml_value(table.get(key)) == toml_value(value) for table in tables)
    }


def _literal(url: str) -> str:
    return re.sub(r"[*?[{$]", lambda special: f"[{special.group()}]", url)


def _pattern(url: str, site: str, time: datetime) -> str:
    """A pattern for the file's folder, with fields for the date, so that one source serves all days."""
    folder, _, name = _literal(url).rpartition("/")
    spelling = next((one for one in _DATES if time.strftime(one) in folder), None)
    folder = folder.replace(time.strftime(spelling), f"{{date:{spelling}}}") if spelling else folder
    return f"{folder}/{site * name.startswith(site)}*"


def _sources(site: str, volumes: list[_Recorded], options: Options) -> Iterator[dict[str, Any]]:
    files = [
        (name, volume)
        for volume in volumes
        if not volume.edited
        for name in recorded_files(volume.source, volume.files)
    ]
    found: dict[tuple[str, str], list[_Recorded]] = defaultdict(list)
    for name, volume in files:
        url = Source.named(name).url if "#" in name else name
        if not (pattern := raw_store_in(name)):
            pattern = _literal(url) if len(files) <= _MOST_NAMED else _pattern(url, site, volume.time)
        found[pattern, json.loads(volume.files)["rule"] if volume.files else ""].append(volume)
    for (pattern, _), own in found.items():
        source: dict[str, Any] = {"url": pattern, "sites": [site]}
        if pattern.endswith("*") or raw_store_in(own[0].source):
            source |= {"start": f"{own[0].time:%Y-%m-%d}", "end": f"{own[-1].time:%Y-%m-%d}"}
        if (rule := recorded_rule(own[0].files)) is not None and not raw_store_in(own[0].source):
            source |= {"group": rule.model_dump(exclude_defaults=True)} if rule else {"group_files": False}
        if (options or {}).get("anon") and pattern.startswith("s3://"):
            source["storage_options"] = {"anon": True}
        yield source
