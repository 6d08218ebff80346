"""A catalog's windows as the page lists and edits them."""

import re
import zlib
from typing import Any

from ..analysis.variations import AT_READING
from ..catalog.reviews import AS_STORED
from ..catalog.toml import Window
from ..model.errors import ConflictError, UsageError
from ..model.strict import lower_keys
from ..settings.layers import SECTOR_LISTS, nested
from .knobs import refuse_impossible
from .requests import Saving
from .retiring import dotted
from .windows import change_layer


def _id(number: int, window: Window) -> str:
    return f"{number}-{zlib.crc32(window.model_dump_json().encode()):08x}"


def number_of(windows: list[Window], wanted: str) -> int:
    number = wanted.partition("-")[0]
    if not (number.isdecimal() and int(number) < len(windows) and _id(int(number), windows[int(number)]) == wanted):
        raise ConflictError("that window has been changed or moved in the meantime; choose it from the list again")
    return int(number)


def _values(window: Window) -> dict[str, Any]:
    values = dotted(window.settings)
    for name in SECTOR_LISTS:
        if isinstance(values.get(name), list):
            values[name] = [lower_keys(one) if isinstance(one, dict) else one for one in values[name]]
    return values


def _fixed(window: Window) -> dict[str, Any]:
    """The settings for reading a file, which cannot be tried on the page."""
    return {key: value for key, value in _values(window).items() if AT_READING.match(key)}


def _one_line(note: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f\ud800-\udfff]", " ", note).split())


def _scope(window: Window | Saving) -> dict[str, Any]:
    times = {"start": window.start and str(window.start), "end": window.end and str(window.end)}
    return {"note": _one_line(window.note), "sites": window.sites} | times


def listed(windows: list[Window]) -> list[dict[str, Any]]:
    rows = []
    for number, window in enumerate(windows):
        values, fixed = window.model_copy(update={"settings": _values(window)}).model_dump(mode="json"), _fixed(window)
        change = {key: value for key, value in values["settings"].items() if key not in fixed}
        rows.append(_scope(window) | {"id": _id(number, window), "change": change, "fixed": list(fixed)})
    return rows


def table_for(saving: Saving, old: Window | None) -> tuple[dict[str, Any], list[str]]:
    """The window as it goes into the catalog, and those of its keys that differ from the old one's."""
    before = _scope(old) | {"settings": nested(_values(old))} if old else {}
    values = (_fixed(old) if old else {}) | dotted(change_layer(saving.change))
    if not values:
        raise UsageError(
            "the window would change no setting; remove it instead" if old else "there is no change to save"
        )
    refuse_impossible({key: value for key, value in values.items() if not old or _values(old).get(key) != value})
    table = _scope(saving) | {"settings": nested(values)}
    if table["note"] == AS_STORED and table != before:  # runs pass over the windows with that note
        table["note"] = ""
    changed = [key for key, value in table.items() if value != before.get(key)]
    return {key: value for key, value in table.items() if value}, changed
