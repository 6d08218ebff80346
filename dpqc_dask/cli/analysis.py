"""The commands that tell in bulk what the tests remove."""

import math
import os
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..model.options import takes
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


@takes(o.Requesting, o.Computing, without=("soundings", "calibration", "clutter_map"))
def survey(
    inputs: o.Inputs,
    output: Annotated[
        list[str] | None,
        Option("--output", "-o", metavar="FILE", help="A .csv, .html, .parquet or .json, or a map as .nc; repeatable."),
    ] = None,
    per_day: Annotated[int, Option(metavar="N", help="Volumes to read of each site, day and kind of scan.")] = 8,
    apply_dbz: Annotated[
        bool, Option("--apply-dbz", help="Also write the offset of Z as the column that --calibration applies.")
    ] = False,
    **options: Any,
) -> None:
    """Measure offsets, RH and melting level, and map clutter, for --calibration, --soundings and --clutter-map."""
    o.prestart_if_local(options)
    from ..analysis import surveying

    with progress_bar("volumes") as progress:
        table = surveying.survey(
            inputs, output, per_day=per_day, apply_dbz=apply_dbz, progress=progress, **o.for_python(options)
        )
    for path in output or ():
        what = "a map of clutter and blocked rays" if path.lower().endswith(".nc") else counted(len(table), "row")
        say(f"wrote {what} to {path}")
    if not output:
        shown = ["site", "date", "volumes", "dr", "dr_spread", "melting_level_m", "clutter_dbz", "clutter_error_db"]
        _say_frame(table[[*shown, "rh_rain", "dbz_rain", "dbz_rain_error"]], 2)
    say_failures(table.attrs["failed"])


@takes(o.Selecting)
def stats(store: o.Store, by: o.By = None, output: o.OutTable = None, **options: Any) -> None:
    """Tabulate what each test removed: gates, and shares of echo, heavy echo and rain."""
    from ..analysis import statistics, tables

    if output:
        tables.table_kind(output)
    table = statistics.stats(store, by, **options)
    if output:
        tables.write_table(table, output)
        say(f"wrote {counted(len(table), 'row')} to {output}")
    else:
        _say_frame(table, list(table.columns).index("test") + 1)
    _say_skips(table)


@takes(o.Requesting, o.Computing)
def whatif(
    inputs: o.Inputs,
    vary: Annotated[list[str], Option(metavar="KEY=VALUES", help="A list or start:stop:step; may be repeated.")],
    grid: Annotated[bool, Option("--grid", help="Every combination, not one key at a time.")] = False,
    by: o.By = None,
    output: o.OutTable = None,
    plot: Annotated[str | None, Option(metavar="PNG", help="Draw the curves. [default: beside -o]")] = None,
    sample: Annotated[int | None, Option(metavar="N", help="Use a random subset of the volumes.")] = None,
    seed: Annotated[int, Option(metavar="N", help="Decides the sample.")] = 0,
    **options: Any,
) -> None:
    """Compute exactly what other settings would keep. INPUT may also be a store."""
    o.prestart_if_local(options)
    from ..analysis import tables, variants

    if output:
        tables.table_kind(output)
        plot = plot or os.path.splitext(output)[0] + ".png"
    if plot:
        tables.picture_kind(plot)
    with progress_bar("volumes") as progress:
        table = variants.whatif(
            inputs, vary, by=by, grid=grid, sample=sample, seed=seed, progress=progress, **o.for_python(options)
        )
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


@takes(o.Selecting, o.Computing, without=("timeout",))
def clutter(store: o.Store, output: o.OutFolder, max_range_km: o.MaxRange = None, **options: Any) -> None:
    """Map how often each place on the lowest sweep has echo, and what removes it."""
    from ..analysis.clutter import write_clutter_maps

    for picture in write_clutter_maps(store, output, max_range_km=max_range_km, **options):
        say(f"wrote {picture}")


@takes(o.Selecting)
def report(
    store: o.Store,
    output: Annotated[str, Option("--output", "-o", metavar="HTML", help="The page to write.")],
    **options: Any,
) -> None:
    """Write one self-contained page on coverage, failures and what was removed."""
    from ..analysis import report as report_page

    report_page.report(store, output, **options)
    say(f"wrote {output}")
