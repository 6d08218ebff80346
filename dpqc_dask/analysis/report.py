"""`report`: one self-contained page for the daily review, of bounded size."""

import os
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..files.storage import Folder, Options, PathLike, absolute, read_bytes
from ..model.errors import StoreError, UsageError
from ..model.flags import KEPT_ROW, ROWS
from ..model.selection import Selection, Sites
from ..model.times import parse_time
from ..run.dr_bias import DrLevels
from ..settings import Settings
from ..settings.model import plugin_values
from ..settings.render import changes_from_defaults, toml_value
from ..store.metadata import require_judged
from ..store.notes import Note, failures
from ..store.table import selected_rows
from ..store.volumes import find_volumes, nothing_selected
from . import report_charts
from .pages import render_page
from .statistics import add_block, optional_rows, table_blocks
from .tables import ECHO_ROWS, FURTHER_NAME, Totals

MOST_SITES, MOST_LISTED, MOST_SETTINGS, MOST_PICTURES = 40, 50, 12, 4
_GAP_FACTOR = 3  # times a site's usual interval
_FEWEST_FOR_USUAL = 4


@dataclass
class _Overview:
    volumes: pd.DataFrame  # a row each, with the gates that each test removed
    totals: Totals
    settings: Counter[str]
    dr_levels: DrLevels


def report(
    store: PathLike, output: PathLike, *, sites: Sites = None, start: Any = None, end: Any = None,
    storage_options: Options = None, gauges: Any = None, rain_map: PathLike | None = None,
) -> None:  # fmt: skip
    """Write an HTML page on a store: its coverage, what each test removed, its settings, and volumes to look at.

    Parameters
    ----------
    store : path or URL
        A cleaned store.
    output : path or URL
        Ends in .html.
    sites, start, end, storage_options
        As for `reprocess`.
    gauges : GaugeComparison, optional
        A result of `compare_gauges`, to show on the page.
    rain_map : path or URL, optional
        A picture that `write_rain` drew, to show on the page.

    Examples
    --------
    >>> from pathlib import Path
    >>> from dpqc_dask import report
    >>> report("dpqc-demo/demo.zarr", "simb.html", sites="SIMB", end="2024-06-01 18:00")
    >>> "SIMB" in Path("simb.html").read_text(encoding="utf-8")
    True
    """
    if not os.fspath(output).lower().endswith((".html", ".htm")):
        raise UsageError(f"{os.fspath(output)}: the name must end in .html")
    folder, selection = require_judged(Folder(store, storage_options)), Selection.of(sites, start, end)
    failed = [note for note in failures(folder) if _may_concern(note, selection)]
    overview = _overview(folder, selection)
    if overview is None and not failed:
        raise nothing_selected(folder)
    context: dict[str, Any] = {"store": str(folder), "failed": failed, "most": MOST_LISTED}
    try:
        context |= {"gauges": gauges, "rain_map": rain_map and read_bytes(absolute(rain_map))}
    except FileNotFoundError:
        raise UsageError(f"{os.fspath(rain_map or '')}: no such file") from None
    if overview:
        context |= _findings(folder, overview, failed)
    render_page("report.html", context, output)


def _may_concern(note: Note, selection: Selection) -> bool:
    return (not note.site or selection.has_site(note.site)) and (
        not note.time or selection.has_time(parse_time(note.time))
    )


def _overview(store: Folder, selection: Selection) -> _Overview | None:
    frames, totals, settings, levels = [], Totals([]), Counter[str](), DrLevels()
    for rows in selected_rows(store, selection):
        for block in table_blocks(store, rows, ("partial", "melting_level", *DrLevels.COLUMNS)):
            add_block(totals, rows.stack, block)
            settings.update(block["settings"])
            for row in zip(*(block[name].tolist() for name in DrLevels.COLUMNS), strict=True):
                levels.add(rows.stack.site, *row)
            counts = block["gate_counts"].sum(1, np.int64)
            frames.append(pd.DataFrame({
                "site": rows.stack.site, "time": block["time"].astype("M8[s]"), "content_id": block["content_id"],
                "partial": block["partial"], "skips": block["skipped_tests"].any(1),
                "sounding": np.isfinite(block["melting_level"]), "heavy_removed": counts[:, 1:16, 3].sum(1),
                **{ROWS[row].replace("unused", FURTHER_NAME): counts[:, row, 0].astype("f4") for row in ECHO_ROWS},
            }))  # fmt: skip
    if not frames:
        return None
    volumes = pd.concat(frames).groupby(["site", "time", "content_id"], as_index=False).sum()
    volumes["echo"] = volumes[[name for name in (*ROWS[1:], FURTHER_NAME) if name in volumes]].sum(axis=1)
    volumes["removed_share"] = 1 - volumes[ROWS[KEPT_ROW]] / volumes["echo"].where(volumes["echo"] > 0)
    return _Overview(volumes, totals, settings, levels)


def _findings(store: Folder, overview: _Overview, failed: list[Note]) -> dict[str, Any]:
    volumes = overview.volumes
    by_site = volumes.groupby("site")
    volumes["pause"] = by_site["time"].diff()
    gaps = volumes[volumes["pause"] > _GAP_FACTOR * volumes.groupby("site")["pause"].transform("median")]
    gaps = gaps.assign(start=gaps["time"] - gaps["pause"]).sort_values("pause", ascending=False)
    sites = by_site.agg(
        volumes=("time", "size"),
        first=("time", "min"),
        last=("time", "max"),
        echo=("echo", "sum"),
        kept=("kept", "sum"),
        **{name: (name, lambda marks: int((marks > 0).sum())) for name in ("partial", "skips", "sounding")},
    )
    sites["gaps"] = gaps.groupby("site").size().reindex(sites.index, fill_value=0)
    sites["failed"] = [sum(note.site == site for note in failed) for site in sites.index]
    sites["kept_share"] = sites["kept"] / sites["echo"].where(sites["echo"] > 0)
    shown = sites.nlargest(MOST_SITES, "volumes").sort_index()
    used = [(Settings.recorded(text), count, text) for text, count in overview.settings.most_common(MOST_SETTINGS)]
    table = overview.totals.frame(optional_rows(settings for settings, *_ in used))
    return {
        "volumes": len(volumes),
        "site_count": len(sites),
        "first": volumes["time"].min(),
        "last": volumes["time"].max(),
        "sites": shown.reset_index().to_dict("records"),
        "dr_biases": list(overview.dr_levels.warnings().values()),
        "gaps": gaps.head(MOST_LISTED).to_dict("records"),
        "gap_count": len(gaps),
        "coverage_chart": report_charts.coverage(volumes, list(shown.index), gaps, failed),
        "removal_chart": report_charts.removal(volumes),
        "tests": table[1:].to_dict("records"),
        "settings_count": len(overview.settings),
        "settings": [
            {"count": count, "toml": settings.to_toml(), "changes": _changes(settings, text)}
            for settings, count, text in used
        ],
        "pictures": _pictures(store, volumes),
    }


def _changes(settings: Settings, text: str) -> str:
    """The settings that differ from the defaults, and all those of plugins, whose defaults a store does not know."""
    changes = changes_from_defaults(settings) | plugin_values(text)
    return ", ".join(f"{key} = {toml_value(value)}" for key, value in changes.items())


def _pictures(store: Folder, volumes: pd.DataFrame) -> list[dict[str, Any]]:
    reasons: dict[int, list[str]] = {}
    for index, row in volumes[volumes["heavy_removed"] > 0].nlargest(MOST_PICTURES, "heavy_removed").iterrows():
        reasons[index] = [f"Most heavy echo removed: {row['heavy_removed']:,} gates of 35 dBZ and more in the volume."]
    # Medians, so that the odd volumes do not set the yardstick themselves.
    shares = volumes.groupby("site")["removed_share"]
    usual = shares.transform("median")
    distance = (volumes["removed_share"] - usual).abs()
    score = distance / (distance.groupby(volumes["site"]).transform("median") + 0.01)
    for index in score[(shares.transform("count") >= _FEWEST_FOR_USUAL) & (score > 1)].nlargest(MOST_PICTURES).index:
        share = volumes["removed_share"][index]
        reasons.setdefault(index, []).append(
            f"Unusual for its site: {share:.0%} of the echo removed, against {usual[index]:.0%} as a rule."
        )
    pictures = []
    for index in reasons or volumes.nlargest(1, "echo").index:
        site, time, content_id = volumes.loc[index, ["site", "time", "content_id"]]
        entry = {
            "site": site,
            "time": time,
            "reasons": reasons.get(index, ["The volume with the most echo."]),
            "png": None,
        }
        try:
            found = find_volumes(store, Selection.of([site], time, time))
            entry["png"] = report_charts.before_and_after(
                store, min(found, key=lambda one: one.content_id != content_id)
            )
        except (StoreError, UsageError) as error:
            entry["reasons"].append(f"It cannot be shown: {error}")
        pictures.append(entry)
    return pictures
