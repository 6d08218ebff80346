"""The commands for rain totals, grids and values over places."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..model.options import takes
from ..model.text import counted
from . import options as o
from .output import progress_bar, say, say_failures, say_table

if TYPE_CHECKING:
    from ..products.outputs import Made


def _output(text: str) -> Any:
    return Option("--output", "-o", metavar="PATH", help=text)


_Fields = Annotated[
    str | None, Option(metavar="LIST", help="Such as CZ,RR,FH. [default: CZ, DR and RR, if the store has them]")
]
_FillHeight = Annotated[
    float, Option(metavar="M", help="Fill removed gates from higher sweeps up to this height above the radar.")
]
_Force = Annotated[bool, Option("--force", help="Make everything again, and replace an output with other settings.")]


@dataclass
class _Mapping:
    spacing_m: Annotated[float, Option(metavar="M", help="The side of a cell.")] = 1000
    half_width_m: Annotated[float, Option(metavar="M", help="How far the grid reaches from a radar.")] = 125_000
    centre: Annotated[str | None, Option(metavar="LAT,LON", help="Centre the grid here, not on the radars.")] = None


@dataclass
class _Limits:
    volume_minutes: Annotated[float, Option(metavar="N", help="The longest time that a volume stands for.")] = 15
    max_range_km: Annotated[float, Option(metavar="KM", help="Take rain from a radar up to this distance.")] = 230
    max_height_m: Annotated[
        float, Option(metavar="M", help="Take rain from beams up to this height above the radar.")
    ] = 6000
    fill_height_m: _FillHeight = 3000


@takes(_Mapping, _Limits, o.Selecting, o.Computing)
def rain(
    store: o.Store,
    output: Annotated[str, _output("A path or URL that ends in .zarr, .nc or .tif.")],
    every: Annotated[str, Option(metavar="PERIOD", help="Such as 10min, 1h, 1d or 1month; or all.")] = "1h",
    force: _Force = False,
    **options: Any,
) -> None:
    """Sum rain by hour, day or month on one map.

    Each cell takes the lowest clean beam of any radar. The rain rate is computed if the store lacks it. A picture of
    the sum is drawn beside the output. Typing the command again finishes or updates the work.

    Examples:
        dpqc rain clean.zarr -o rain.zarr --every 1h
        dpqc rain clean.zarr -o storm.tif --every all --start "2013-05-20 18:00" --end "2013-05-21 06:00"
    """
    o.prestart_if_local(options)
    from ..products.totals import write_rain

    with progress_bar("pieces") as progress:
        made = write_rain(store, output, every=every, force=force, progress=progress, **options)
    _say_made(made, "period")
    say_failures(made.failed)


@takes(_Mapping, o.Selecting, o.Computing)
def grid(
    store: o.Store,
    output: Annotated[str, _output("A path or URL that ends in .zarr or .nc.")],
    heights_m: Annotated[
        str, Option(metavar="LIST", help="Above sea level, as 2000,3000 or as FIRST:LAST:STEP.")
    ] = "1000:16000:1000",
    fields: _Fields = None,
    method: Annotated[str, Option(metavar="mean|nearest", help="Average the gates, or take the nearest.")] = "mean",
    fill_height_m: _FillHeight = 3000,
    force: _Force = False,
    **options: Any,
) -> None:
    """Put each volume on a Cartesian grid.

    With several sites, Zarr gets a group for each, and netCDF a file for each. Typing the command again finishes or
    updates the work.

    Examples:
        dpqc grid clean.zarr -o grid.zarr
        dpqc grid clean.zarr -o cappi.nc --site KTLX --heights-m 2000 --fields CZ,RR
    """
    o.prestart_if_local(options)
    from ..products.grids import write_grid

    own = {"heights_m": heights_m, "fields": fields, "method": method, "fill_height_m": fill_height_m, "force": force}
    with progress_bar("volumes") as progress:
        made = write_grid(store, output, progress=progress, **own, **options)
    _say_made(made, "volume")
    say_failures(made.failed)


@dataclass
class _Pairing:
    every: Annotated[
        str | None, Option(metavar="PERIOD", help="The gauges' period, such as 1h, if only starts or ends are given.")
    ] = None
    time_marks: Annotated[
        str | None, Option(metavar="start|end", help="What the table's column of times stands for.")
    ] = None
    min_coverage: Annotated[float, Option(metavar="SHARE", help="Score periods that volumes cover this well.")] = 0.9
    min_mm: Annotated[float, Option(metavar="MM", help="Score pairs in which gauge or radar has this much.")] = 0


@takes(_Pairing, _Limits, o.Selecting, o.Computing)
def points(
    store: o.Store,
    table: Annotated[
        str,
        Argument(metavar="TABLE", help="A CSV file with name, latitude, longitude; for gauges also start, end, rain."),
    ],
    output: Annotated[str, _output("A path or URL that ends in .csv or .parquet.")],
    fields: _Fields = None,
    radius_m: Annotated[float, Option(metavar="M", help="Average over this circle; 0 takes the nearest gate.")] = 0,
    force: _Force = False,
    **options: Any,
) -> None:
    """List values over places, and compare rain gauges.

    The output has a row for each volume, place and sweep. If the table has totals, they are paired with the radar's,
    scored and drawn. Typing the command again finishes the work.

    Examples:
        dpqc points clean.zarr gauges.csv -o series.csv
        dpqc points clean.zarr disdrometers.csv -o series.parquet --fields CZ,DR,DM,NW --radius-m 500
    """
    o.prestart_if_local(options)
    from ..products.point_files import write_points

    own = {"fields": fields, "radius_m": radius_m, "force": force}
    with progress_bar("pieces") as progress:
        made = write_points(store, table, output, progress=progress, **own, **options)
    _say_made(made, "volume")
    if made.gauges and (scores := made.gauges.scores)["pairs"]:
        say(f"radar against gauge, in {scores['pairs']:,} of {counted(len(made.gauges.pairs), 'total')}:")
        errors = (f"{scores[name]:.2f} mm" for name in ("mae_mm", "rmse_mm"))
        bias = f"{scores['bias_mm']:+.2f} mm ({scores['bias_percent']:+.1f}%)"
        say_table(("bias", "MAE", "RMSE", "correlation"), [(bias, *errors, f"{scores['correlation']:.3f}")])
    say_failures(made.failed)


def _say_made(made: "Made", noun: str) -> None:
    say(f"computed {counted(made.computed, noun)}" + (f"; {made.kept:,} up to date" if made.kept else ""))
    for label, paths in (("wrote", made.written), ("up to date:", made.up_to_date)):
        for path in paths:
            say(f"{label} {path}")
