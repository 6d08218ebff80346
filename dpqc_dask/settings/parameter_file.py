"""The QC parameter file: the paper's Table 2, with further rows for what this package adds."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ..model.errors import UsageError, suggestion
from ..model.text import blaming, parse_number, plain_key
from ..steps.areas import UNREACHABLE_RH, Area, Sector
from .layers import SECTOR_LISTS, Layer, merged, nested, parse_value
from .model import Settings
from .render import changes_from_defaults, flattened, toml_value

TITLE = "QC Parameter File"

# Label -> key and format, in the paper's order. A key of None is a row that sets nothing.
_ROWS: dict[str, tuple[str | None, str]] = {
    "RH_Thresh_Test": ("rh.min", "{:.6f}"),
    "Min dBZ": ("cz.min", "{:g}"),
    "Min Zdr": ("dr.min", "{:g}"),
    "Max Zdr": ("dr.max", "{:g}"),
    "Min Kdp": ("kd.min", "{:g}"),
    "Max Kdp": ("kd.max", "{:g}"),
    "Use_Sounding": (None, ""),
    "QC_Height": ("qc_height.km", "{:#.6g} KM"),
    "DO_SQ_THRESH": ("sq.enabled", "switch"),
    "> SQ_THRESH": ("sq.min", "{:.2f}"),
    "DO_AP_THRESH": ("ap.enabled", "switch"),
    "> AP_Zdr_THRESH": ("ap.dr", "{:g}"),
    "> AP_dBZ_THRESH": ("ap.dbz", "{:g}"),
    "DO_SD_THRESH": ("sd.enabled", "switch"),
    "> SD_THRESH": ("sd.max", "{:.2f}"),
    "DO_sector_wipeout": ("sectors", "sectors"),
    "DO_ph_sector": ("ph_sectors", "sectors"),
    "DO_Cone_of_Silence": ("cone_of_silence.enabled", "switch"),
    "> Cone max range": ("cone_of_silence.max_range_km", "{:g} KM"),
    "> Cone max elevation": ("cone_of_silence.max_elevation", "{:g}"),
    "No_Precip": ("no_precip.enabled", "switch"),
    "BEGIN_TIME": (None, ""),
    "END_TIME": (None, ""),
}
_SECTOR_ROWS = (
    "RH Sector", "PH threshold", "Start azimuth", "End azimuth", "Min range", "Max range",
    "Wipeout applied to", "Further limits",
)  # fmt: skip
_NOTES = ("Site", "Volume", "Source", "Sounding", "Melting_Level", "Skipped_Tests", "Software", "Plugins", "Export_ID")
_NOT_RUN = "Tests_Not_Run"
_LABELS = {plain_key(label): label for label in (*_ROWS, *_SECTOR_ROWS, *_NOTES, _NOT_RUN)}
_ANY_RANGE_KM = (-1000.0, 10000.0)


def _number(template: str, value: float) -> str:
    """Format a number as the paper does, but with more digits where that would round it."""
    text = template.format(value)
    return text if float(text.split()[0]) == value else re.sub(r"^\S+", repr(float(value)), text)


def _switch(on: Any) -> str:
    return "yes" if on else "no"


def format_parameter_file(settings: Settings, time: datetime, melting_level: float, notes: Mapping[str, str]) -> str:
    """The file for one volume. It gives the QC height that was really used as the fixed one."""
    settings = settings.updated({"qc_height.km": settings.height_km(melting_level)})
    values, unwritten = flattened(settings.model_dump()), changes_from_defaults(settings)
    facts = {"Use_Sounding": _switch(not math.isnan(melting_level))}
    rows: list[tuple[str, str]] = []
    if settings.runs("auto"):  # since a later release may have another default
        unwritten["auto.weights"] = settings.auto.weights
    if settings.runs("auto") and settings.auto.replaces:  # their rows stay, since some also decide KD
        tests = " ".join(settings.auto.replaces).upper()
        rows.append(
            (_NOT_RUN, f"{tests}, whatever follows; auto took their place, at score {settings.auto.min_score:g}")
        )
    on = True
    for label, (key, template) in _ROWS.items():
        if key is None:
            rows.append((label, facts.get(label, f"{time:%H%M}")))
            continue
        if template == "sectors":
            if not settings.runs(key.removesuffix("s")):
                rows.append((label, "no"))
                continue
            rows.append((label, _switch(values[key])))
            rows += [(f"> {a}", b) for sector in getattr(settings, key) for a, b in _sector_rows(sector)]
        elif template == "switch":
            on = values[key]
            rows.append((label, _switch(on)))
        elif label.startswith(">") and not on:
            continue
        else:
            rows.append((label, _number(template, values[key])))
        unwritten.pop(key, None)
    rows += [(key, toml_value(value)) for key, value in unwritten.items()]
    rows += [(label, " ".join(text.split())) for label, text in notes.items() if text]
    return "\n".join([TITLE, *(f"{label + ':':<23} {text}" for label, text in rows)]) + "\n"


def _sector_rows(sector: Area) -> list[tuple[str, str]]:
    further = sector.model_dump(exclude_none=True, exclude={"azimuth", "range_km", "sweeps", "ph_max"})
    if isinstance(sector, Sector):
        first = ("RH Sector", _number("{:#.6g}", further.pop("rh_min", 1.2)))
    else:
        first = ("PH threshold", _number("{:g}", sector.model_dump()["ph_max"]))
    near, far = sector.range_km or _ANY_RANGE_KM
    sweeps = "ALL sweeps" if sector.sweeps is None else "sweeps " + " ".join(map(str, sector.sweeps))
    return [
        first,
        ("Start azimuth", _number("{:g}", sector.azimuth[0])),
        ("End azimuth", _number("{:g}", sector.azimuth[1])),
        ("Min range", _number("{:#.6g} KM" if near else "{:.5f} KM", near)),
        ("Max range", _number("{:g} KM", far)),
        ("Wipeout applied to", sweeps),
        *([("Further limits", toml_value(further))] if further else []),
    ]


def is_parameter_file(text: str) -> bool:
    return re.search(r"^\s*\"?(QC Parameter File|RH_Thresh_Test\s*:)", text, re.I | re.M) is not None


def parse_parameter_file(text: str) -> Layer:
    """The settings in such a file. Its times and notes set nothing."""
    values: dict[str, Any] = {}
    blocks: dict[str, list[dict[str, str]]] = {}
    block: list[dict[str, str]] | None = None
    for number, line in enumerate(text.split("\n"), 1):
        name, colon, value = (part.strip(' \t;"') for part in line.partition(":"))
        if not name or re.match(r"#|Table \d", name) or (not colon and not values):
            continue
        with blaming(f"line {number}"):
            label = _LABELS.get(plain_key(name))
            key, template = _ROWS.get(label or "", (None, ""))
            if "." in name or name.lower() in ("profile", "max_range_km", *SECTOR_LISTS):
                values[name.lower()] = parse_value(line.partition(":")[2])
            elif label is None or not colon:
                raise UsageError(f"unknown row '{name}': {suggestion(name, _LABELS.values())}")
            elif label in _SECTOR_ROWS:
                if block is None:
                    raise UsageError(f"'{name}' must follow DO_sector_wipeout or DO_ph_sector")
                if not block or label in block[-1]:
                    block.append({})
                block[-1][label] = value
            elif key and template == "sectors":
                block = blocks.setdefault(key, []) if _parse_switch(value) else []
            elif key:
                values[key] = _parse_switch(value) if template == "switch" else _parse_amount(value)
    for key, sectors in blocks.items():
        if not sectors:
            raise UsageError(f"the {key} are switched on, but none is given")
        values[key] = [_parse_sector(rows) for rows in sectors]
    return nested(values)


def _parse_switch(text: str) -> bool:
    if text.lower() not in ("yes", "no"):
        raise UsageError(f"expected yes or no, not '{text}'")
    return text.lower() == "yes"


def _parse_amount(text: str) -> float:
    return parse_number(re.sub(r"\s*km$", "", text, flags=re.I))


def _parse_sector(rows: dict[str, str]) -> Layer:
    lacking = [label for label in _SECTOR_ROWS[2:6] if label not in rows]
    if lacking:
        raise UsageError(f"a sector lacks its row '{lacking[0]}'")
    start, end, near, far = (_parse_amount(rows[label]) for label in _SECTOR_ROWS[2:6])
    sector: Layer = {"azimuth": (start, end)}
    if (near, far) != _ANY_RANGE_KM:
        sector["range_km"] = (near, far)
    if "RH Sector" in rows and _parse_amount(rows["RH Sector"]) < UNREACHABLE_RH:
        sector["rh_min"] = _parse_amount(rows["RH Sector"])
    if "PH threshold" in rows:
        sector["ph_max"] = _parse_amount(rows["PH threshold"])
    sweeps = rows.get("Wipeout applied to", "all").lower()
    if not sweeps.startswith("all"):
        if not re.fullmatch(r"sweeps?[\d\s,]+", sweeps):
            raise UsageError(f"expected 'ALL sweeps' or 'sweeps 0 1', not '{sweeps}'")
        sector["sweeps"] = [int(number) for number in re.findall(r"\d+", sweeps)]
    further = parse_value(rows.get("Further limits", "{}"))
    if not isinstance(further, dict):
        raise UsageError("the row 'Further limits' must hold a TOML table in braces")
    return merged(sector, further)
