"""A survey as one self-contained page."""

import matplotlib.dates as dates
import pandas as pd
from matplotlib.figure import Figure

from ...files.storage import PathLike
from ..drawing import as_bytes
from ..pages import render_page

_MOST_ROWS = 400  # of each site's table
# Label, value, spread, and the least span of the axis, so that noise does not look like a jump.
_SERIES = (
    ("DR offset\nto add (dB)", "dr", "dr_spread", 1.0),
    ("Z offset\nto add (dB)", "dbz_rain", "dbz_rain_error", 4.0),
    ("Melting level\n(m above sea level)", "melting_level_m", "melting_spread_m", 1000.0),
    ("Fixed clutter\n(dBZ)", "clutter_dbz", "clutter_error_db", 6.0),
    ("RH in rain", "rh_rain", None, 0.05),
)
_KINDS = (("dr_snow", "snow", "*", "#17becf"), ("dr_rain", "rain", "v", "#2ca02c"))


def _chart(rows: pd.DataFrame) -> bytes:
    figure = Figure(figsize=(11, 8), layout="constrained")
    days, panels = dates.date2num(pd.to_datetime(rows["date"])), figure.subplots(len(_SERIES), sharex=True)
    for axes, (label, name, spread, least_span) in zip(panels, _SERIES, strict=True):
        axes.set_ylabel(label, fontsize=9)
        if rows[name].isna().all():
            axes.text(0.5, 0.5, "no evidence", ha="center", va="center", color="0.4", transform=axes.transAxes)
            axes.set_yticks([])
            continue
        axes.errorbar(days, rows[name], spread and rows[spread].fillna(0), fmt="o-", markersize=4, linewidth=0.8)
        for column, kind, marker, colour in _KINDS if name == "dr" else ():
            if rows[column].notna().any():
                axes.plot(days, rows[column], marker, color=colour, markersize=5, label=kind)
                axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)
        low, high = axes.get_ylim()
        margin = max(least_span - (high - low), 0) / 2
        axes.set_ylim(low - margin, high + margin)
        axes.grid(color="0.9")
    locator = dates.AutoDateLocator(minticks=3)
    panels[-1].xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    panels[-1].set(xlim=(days[0] - 2, days[-1] + 2), xlabel="Day (UTC)")
    return as_bytes(figure, dpi=90)


def write_page(table: pd.DataFrame, path: PathLike) -> None:
    columns = [name for name in table if name not in ("site", "time")]
    sites = [
        {
            "name": site,
            "days": len(rows),
            "chart": _chart(rows),
            "rows": rows[columns].head(_MOST_ROWS).astype(object).where(rows.notna(), "").to_numpy().tolist(),
        }
        for site, rows in table.groupby("site")
    ]
    render_page("surveying/survey.html", {"sites": sites, "columns": columns, "failed": table.attrs["failed"]}, path)
