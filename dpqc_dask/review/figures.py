"""The page's bokeh figures, empty. Its scripts find their parts by name, and fill them."""

from typing import Any

import numpy as np
from bokeh.embed import json_item
from bokeh.layouts import row
from bokeh.models import ColumnDataSource, CrosshairTool, DatetimeTickFormatter, PanTool, Range1d, WheelZoomTool
from bokeh.models.annotations import Span
from bokeh.plotting import figure

_OUTLINES = {
    "rings": {"line_color": "#8892a0", "line_width": 0.5},
    "saved": {"line_color": "#1c2430", "line_width": 1},
    "marked": {"line_color": "#b3261e", "line_width": 1, "line_dash": "dashed"},
    "tried": {"line_color": "#0b57d0", "line_width": 1.5},
}


def _plot(name: str, along: Any, **options: Any) -> Any:
    zoom, pan = WheelZoomTool(dimensions=along, zoom_on_axis=False, speed=0.002), PanTool(dimensions=along)
    plot: Any = figure(name=name, tools=[zoom, pan], toolbar_location=None, sizing_mode="stretch_both", **options)
    plot.toolbar.active_scroll, plot.toolbar.active_drag = zoom, pan
    plot.axis.major_label_text_font_size, plot.axis.minor_tick_line_color = "10px", None
    plot.min_border_left, plot.min_border_top, plot.lod_threshold = 42, 3, None
    plot.grid.grid_line_color = "#eceff3"
    return plot


def _panels() -> Any:
    ranges = {"x_range": Range1d(name="x"), "y_range": Range1d(name="y")}
    lines = {name: ColumnDataSource({"xs": [], "ys": []}, name=name) for name in _OUTLINES}
    cross = Span(dimension="width", line_alpha=0.3), Span(dimension="height", line_alpha=0.3)
    plots = []
    for number in range(3):
        plots.append(plot := _plot(f"panel{number}", "both", **ranges))
        blank = {"image": [np.zeros((1, 1), np.uint32)], "x": [0], "y": [0], "dw": [1], "dh": [1]}
        plot.image_rgba(**{key: key for key in blank}, source=ColumnDataSource(blank, name=f"image{number}"))
        for name, style in _OUTLINES.items():
            plot.multi_line("xs", "ys", source=lines[name], **style)
        plot.add_tools(CrosshairTool(overlay=cross))
    return row(*plots, sizing_mode="stretch_both")


def _timeline() -> Any:
    ranges = {"x_range": Range1d(name="times"), "y_range": Range1d(start=1, end=10, name="gates")}
    plot = _plot("timeline", "width", x_axis_type="datetime", y_axis_type="log", **ranges)
    spellings: Any = dict.fromkeys(("minutes", "hourmin", "hours"), "%H:%M") | {"days": "%b %d", "months": "%Y-%m"}
    plot.xaxis.formatter = DatetimeTickFormatter(minsec="%H:%M:%S", seconds="%H:%M:%S", **spellings)
    counts = ColumnDataSource({"time": [], "kept": [], "removed": []}, name="counts")
    plot.scatter("time", "removed", source=counts, size=4, color="#d99a2b", line_color=None)
    plot.scatter("time", "kept", source=counts, size=4, color="#0b57d0", line_color=None)
    seen = ColumnDataSource({"time": [], "y": []}, name="seen")
    plot.scatter("time", "y", source=seen, marker="square", size=5, color="#1a7f37", line_color=None)
    signs = ColumnDataSource({"time": [], "y": [], "size": []}, name="signs")
    plot.scatter("time", "y", size="size", source=signs, marker="inverted_triangle", color="#b3261e", alpha=0.7)
    plot.add_layout(Span(dimension="height", location=0, line_width=1.5, name="now"))
    return plot


def figures() -> dict[str, Any]:
    """The page's figures, by the HTML element that each goes into."""
    return {"panels": json_item(_panels()), "timeline": json_item(_timeline())}
