"""The commands that measure the data, and what the tests remove from them."""

import math
import os
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ..model.options import takes
from ..model.text import counted
from . import options as o
from .output import progress_bar, say, say_failures, say_table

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
        say(f"These tests were skipped in sweeps that lack the field they need: {', '.join(skipped)}")


@takes(o.Requesting, o.Computing, without=("soundings", "calibration", "clutter_map"))
def survey(
    inputs: o.Inputs,
    output: Annotated[
        list[str] | None,
        Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A table (.csv, .html, .parquet, .json) or a clutter map (.nc); may be repeated.",
        ),
    ] = None,
    per_day: Annotated[
        int, Option(metavar="N", help="How many volumes to read for each site, day and kind of scan.")
    ] = 8,
    apply_dbz: Annotated[
        bool, Option("--apply-dbz", help="Write the reflectivity offset so that --calibration applies it too.")
    ] = False,
    **options: Any,
) -> None:
    """Measure calibration offsets, melting level and clutter.

    The survey reads a sample of the radar files, and measures the offsets of ZDR and reflectivity, the usual RHOHV in
    rain, and the melting level. dpqc run takes the table with --calibration and --soundings, and the map of clutter
    with --clutter-map.

    Examples:
        dpqc survey radar/ -o survey.csv -o survey.html
        dpqc survey radar/ -o clutter.nc
    """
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
    """Count what each test removed.

    The table gives the gates that each test removed, and their share of all echo, of heavy echo and of rain.

    Examples:
        dpqc stats clean.zarr
        dpqc stats clean.zarr --by site,month -o stats.csv
    """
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
    vary: Annotated[
        list[str],
        Option(metavar="KEY=VALUES", help="A setting and its values, as a list or start:stop:step; may be repeated."),
    ],
    grid: Annotated[
        bool, Option("--grid", help="Try every combination of the values, not one setting at a time.")
    ] = False,
    by: o.By = None,
    output: o.OutTable = None,
    plot: Annotated[
        str | None, Option(metavar="PNG", help="Draw the results as curves. [default: beside the -o file]")
    ] = None,
    sample: Annotated[int | None, Option(metavar="N", help="Use a random subset of the volumes.")] = None,
    seed: Annotated[int, Option(metavar="N", help="The random seed for --sample.")] = 0,
    **options: Any,
) -> None:
    """Compare what other settings would keep and remove.

    The QC runs once for each value, and no store is written. INPUT may be radar files or a store. For a store, its
    source files are read again.

    Examples:
        dpqc whatif clean.zarr --vary rh.min=0.7:0.9:0.05
        dpqc whatif radar/ --vary sd.max=18,24,30 -o whatif.csv
    """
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
    """Map how often each place has echo, and what removes it.

    The maps show the lowest sweep of each site. To make a map that dpqc run can use, see dpqc survey.

    Examples:
        dpqc clutter clean.zarr -o maps
    """
    from ..analysis.clutter import write_clutter_maps

    for picture in write_clutter_maps(store, output, max_range_km=max_range_km, **options):
        say(f"wrote {picture}")


@takes(o.Selecting)
def report(
    store: o.Store,
    output: Annotated[str, Option("--output", "-o", metavar="HTML", help="The page to write.")],
    **options: Any,
) -> None:
    """Write an HTML report on a store.

    The report is one file. It shows the times covered, the files that failed, and what each test removed.

    Examples:
        dpqc report clean.zarr -o report.html
    """
    from ..analysis import report as report_page

    report_page.report(store, output, **options)
    say(f"wrote {output}")
