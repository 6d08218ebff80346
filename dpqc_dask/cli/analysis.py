"""The commands that tell in bulk what the tests remove."""

import math
import os
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from . import options as o
from .output import counted, progress_bar, say, say_failures, say_table

if TYPE_CHECKING:
    import pandas as pd


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float) and math.isnan(value):
        return "RHI" if column == "elevation" else "-"
    if column.endswith("_share"):
        return f"{value:.2%}"
    return f"{value:,}" if column.startswith(("gates", "sweeps")) else str(value)


def _say_frame(frame: "pd.DataFrame", text_columns: int) -> None:
    names = list(frame.columns)
    rows = ([_cell(name, value) for name, value in zip(names, row, strict=True)] for row in frame.itertuples(False))
    say_table(names, rows, text_columns)


def _say_skips(table: "pd.DataFrame") -> None:
    if skipped := list(dict.fromkeys(table["test"][table["sweeps_skipped"] > 0])):
        say(f"Where a sweep lacks their field, these tests were skipped and its echo was kept: {', '.join(skipped)}")


def stats(
    store: o.Store, by: o.By = None, output: o.OutTable = None, site: o.Site = None, start: o.Start = None,
    end: o.End = None,
) -> None:  # fmt: skip
    """Tabulate what each test removed: gates, and shares of echo, heavy echo and rain."""
    from ..analysis import statistics, tables

    if output:
        tables.table_kind(output)
    table = statistics.stats(store, by, sites=site, start=start, end=end)
    if output:
        tables.write_table(table, output)
        say(f"wrote {counted(len(table), 'row')} to {output}")
    else:
        _say_frame(table, list(table.columns).index("test") + 1)
    _say_skips(table)


def whatif(
    inputs: o.Inputs,
    vary: Annotated[list[str], Option(metavar="KEY=VALUES", help="A list or start:stop:step; may be repeated.")],
    grid: Annotated[bool, Option("--grid", help="Every combination, not one key at a time.")] = False,
    by: o.By = None,
    output: o.OutTable = None,
    plot: Annotated[str | None, Option(metavar="PNG", help="Draw the curves. [default: beside -o]")] = None,
    sample: Annotated[int | None, Option(metavar="N", help="Use a random subset of the volumes.")] = None,
    seed: Annotated[int, Option(metavar="N", help="Decides the sample.")] = 0,
    settings: o.SettingsFile = None,
    overrides: o.Set = None,
    soundings: o.Soundings = None,
    calibration: o.Calibration = None,
    overpasses: o.Overpasses = None,
    overpass_minutes: o.OverpassMinutes = None,
    site: o.Site = None,
    start: o.Start = None,
    end: o.End = None,
    anon: o.Anon = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = 300,
) -> None:
    """Compute exactly what other settings would keep. INPUT may also be a store."""
    o.prestart_if_local(workers, scheduler, cluster)
    from ..analysis import tables, variants

    if output:
        tables.table_kind(output)
        plot = plot or os.path.splitext(output)[0] + ".png"
    if plot:
        tables.picture_kind(plot)
    with progress_bar("volumes") as progress:
        table = variants.whatif(
            inputs, vary, settings, by=by, grid=grid, sample=sample, seed=seed, overrides=overrides or (), sites=site,
            start=start, end=end, soundings=soundings, calibration=calibration, overpasses=overpasses,
            overpass_minutes=overpass_minutes, source_options=o.source_options(anon), progress=progress,
            workers=workers, scheduler=scheduler, cluster=cluster, timeout=timeout,
        )  # fmt: skip
    if output:
        tables.write_table(table, output)
        say(f"wrote {counted(len(table), 'row')} to {output}")
    else:
        say(f"Kept, over {counted(table.attrs['volumes'], 'volume')} (-o FILE gives a row for each test too):")
        shown = [
            "variant",
            *table.attrs["by"],
            "gates",
            "echo_share",
            "heavy_echo_share",
            "rain_share",
            "gates_gained",
            "gates_lost",
        ]
        _say_frame(table[table["test"] == "kept"][shown], 1 + len(table.attrs["by"]))
    _say_skips(table)
    if plot:
        from ..analysis.curves import draw_curves

        draw_curves(table, plot)
        say(f"wrote {plot}")
    say_failures(table.attrs["failed"])


def clutter(
    store: o.Store,
    output: o.OutFolder,
    site: o.Site = None,
    start: o.Start = None,
    end: o.End = None,
    max_range_km: o.MaxRange = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
) -> None:
    """Map how often each place on the lowest sweep has echo, and what removes it."""
    from ..analysis.clutter import write_clutter_maps

    for picture in write_clutter_maps(
        store, output, sites=site, start=start, end=end, max_range_km=max_range_km, workers=workers,
        scheduler=scheduler, cluster=cluster,
    ):  # fmt: skip
        say(f"wrote {picture}")


def report(
    store: o.Store,
    output: Annotated[str, Option("--output", "-o", metavar="HTML", help="The page to write.")],
    site: o.Site = None,
    start: o.Start = None,
    end: o.End = None,
) -> None:
    """Write one self-contained page for the daily review."""
    from ..analysis import review

    review.report(store, output, sites=site, start=start, end=end)
    say(f"wrote {output}")
