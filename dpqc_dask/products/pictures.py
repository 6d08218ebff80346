"""The pictures of the products, without a display."""

import io
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import matplotlib.dates as dates
import numpy as np
from matplotlib import colormaps, patheffects
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm, ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..analysis.colour_scales import fixed_scale
from ..model.errors import UsageError
from .maps import MapGrid
from .outputs import stamp
from .periods import seconds_of, spans_of

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from .zarr_output import ZarrOutput

_NOT_OBSERVED = "#d0d0d0"
_OUTLINED = [patheffects.withStroke(linewidth=3, foreground="white")]
_FEWEST_CELLS = 0.01  # of the fullest height, for a height of a CFAD to be drawn


def _saved(figure: Figure, kind: str = "png", comment: str = "") -> bytes:
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=100, metadata={"Comment": comment} if comment else None)
    return buffer.getvalue()


def _round_numbers(low: float, high: float) -> list[float]:
    """1, 2 and 5 times the powers of ten, from `low` to the first that reaches `high`."""
    numbers = [step * 10.0**power for power in range(-2, 7) for step in (1, 2, 5)]
    return [one for one, before in zip(numbers, [0, *numbers], strict=False) if one >= low * 0.999 and before < high]


def _scale_bar(axes: Axes, left: float, bottom: float, width: float, height: float) -> None:
    length, x, y = _round_numbers(0.01, width / 8)[-1], left + 0.04 * width, bottom + 0.04 * height
    axes.plot([x, x + length], [y, y], color="black", linewidth=3, solid_capstyle="butt")
    axes.annotate(
        f"{length:g} km", (x + length / 2, y), (0, 5), textcoords="offset points", ha="center", path_effects=_OUTLINED
    )


def _graticule(axes: Axes, grid: MapGrid, coords: Mapping[str, Any]) -> None:
    longitude = (coords["longitude"].values - grid.longitude + 180) % 360 - 180 + grid.longitude
    for values, (ahead, behind) in ((coords["latitude"].values, "NS"), (longitude, "EW")):
        step = _round_numbers(0.01, max(np.ptp(values) / 5, 0.01))[-1]
        levels = np.arange(math.ceil(values.min() / step), math.floor(values.max() / step) + 1) * step
        lines = axes.contour(
            grid.x / 1000, grid.y / 1000, values, levels, colors="#666666", linewidths=0.4, linestyles="dotted"
        )
        signed = {level: (level + 180) % 360 - 180 for level in levels}
        labels = {
            level: f"{abs(round(own, 2)):g}\u00b0{ahead if own >= 0 else behind}" for level, own in signed.items()
        }
        axes.clabel(lines, fmt=labels, fontsize=8)


def rain_map(output: "ZarrOutput", grid: MapGrid, lengths: np.ndarray) -> bytes:
    """The sum over all periods."""
    total, seconds, coords = np.zeros(grid.shape), np.zeros(grid.shape), output.layout.coords
    for step in np.flatnonzero(output.has_data).tolist():
        rain, coverage = (output.writer.read(name, step, grid.shape) for name in ("rain", "coverage"))
        if rain is not None and coverage is not None:
            total, seconds = total + np.nan_to_num(rain), seconds + coverage * lengths[step]
    levels = _round_numbers(0.1, max(float(total.max()), 5.0))[-11:]
    colours = ListedColormap(colormaps["YlGnBu"](np.linspace(0.1, 1, len(levels) - 1)))
    half, (rows, columns) = grid.spacing_m / 2, grid.shape
    edges = np.array([grid.x[0] - half, grid.x[-1] + half, grid.y[0] - half, grid.y[-1] + half]) / 1000
    figure = Figure(figsize=(8, min(max(6.4 * rows / columns, 3), 10) + 1.3), layout="constrained")
    axes = figure.subplots()
    shown = axes.imshow(
        np.where(seconds > 0, total, np.nan), colours.with_extremes(under="white", bad=_NOT_OBSERVED),
        BoundaryNorm(levels, len(levels) - 1), origin="lower", extent=tuple(edges), interpolation="nearest",
    )  # fmt: skip
    figure.colorbar(shown, label="rain (mm)", ticks=levels, format="%g", extend="min", shrink=0.85)
    _graticule(axes, grid, coords)
    for name, *position in zip(*(coords[f"radar_{n}"].values for n in ("name", "latitude", "longitude")), strict=True):
        x, y = np.array(grid.place_of(position)) / 1000
        axes.plot(x, y, "^", color="#d62728", markeredgecolor="white", markersize=10)
        axes.annotate(name, (x, y), (7, 5), textcoords="offset points", weight="bold", path_effects=_OUTLINED)
    _scale_bar(axes, edges[0], edges[2], edges[1] - edges[0], edges[3] - edges[2])
    first, last = (str(one)[:16].replace("T", " ") for one in coords["time_bounds"].values.ravel()[[0, -1]])
    observed = float(np.median(seconds[seconds > 0])) if seconds.any() else 0.0
    amount = f"{observed / 60:.0f} minutes" if observed < 7200 else f"{observed / 3600:,.1f} hours"
    axes.set(
        title=f"Rain from {first} to {last} UTC\nvolumes stand for {amount}, or {100 * observed / lengths.sum():.3g}% "
        "of that time", xlabel="km east", ylabel="km north", xlim=edges[:2], ylim=edges[2:],
    )  # fmt: skip
    if not seconds.all():
        axes.legend(handles=[Patch(color=_NOT_OBSERVED, label="not observed")], loc="lower right", fontsize=9)
    return _saved(figure, comment=stamp(output.layout.product, output.status))


def gauge_scatter(pairs: "pd.DataFrame", scores: Mapping[str, float], comment: str) -> bytes:
    figure = Figure(figsize=(5.5, 5.5), layout="constrained")
    axes, top = figure.subplots(), 1.05 * float(pairs[["gauge_mm", "radar_mm"]].to_numpy().max(initial=1))
    axes.plot([0, top], [0, top], color="#888888", linewidth=1)
    axes.plot(pairs["gauge_mm"], pairs["radar_mm"], "o", markersize=4, alpha=0.6, markeredgewidth=0, clip_on=False)
    lines = [f"{scores['pairs']:,} pairs"]
    if scores["pairs"]:
        lines += [
            f"bias {scores['bias_mm']:+.2f} mm ({scores['bias_percent']:+.1f}%)", f"MAE {scores['mae_mm']:.2f} mm",
            f"RMSE {scores['rmse_mm']:.2f} mm", f"correlation {scores['correlation']:.3f}",
        ]  # fmt: skip
    axes.text(0.04, 0.96, "\n".join(lines), transform=axes.transAxes, va="top")
    axes.set(
        xlim=(0, top), ylim=(0, top), aspect=1, xlabel="gauge (mm)", ylabel="radar (mm)", title="Radar against gauge"
    )
    return _saved(figure, comment=comment)


def _label(values: "xr.DataArray") -> str:
    units = values.attrs.get("units", "")
    return str(values.name) + (f" ({units})" if units not in ("", "1") else "")


def section_picture(section: "xr.DataArray", kind: str) -> bytes:
    """Each volume is as wide as the time that it stands for, so an outage stays blank."""
    times, heights = seconds_of(section["time"].values), section["z"].values / 1000
    spans = spans_of(times, max(15.0, float(np.median(np.diff(times))) / 40 if times.size > 1 else 0.0))
    values = np.full((heights.size, 2 * times.size - 1), np.nan, np.float32)
    values[:, ::2] = section.values.T
    # Means vary far less than gates, so only reflectivity keeps the scale of the quick-looks.
    scale = fixed_scale(str(section.name), section.attrs) if section.attrs.get("units") == "dBZ" else None
    low, high = np.nanquantile(values, (0.005, 0.995)) if np.isfinite(values).any() else (0, 1)
    colours, low, high = (scale.colours, scale.low, scale.high) if scale else (colormaps["viridis"], low, high)
    figure, step = Figure(figsize=(8, 4), layout="constrained"), heights[1] - heights[0]
    axes, edges = figure.subplots(), (np.column_stack(spans).ravel() * 1000).astype(np.int64).astype("M8[ms]")
    shown = axes.pcolormesh(edges, np.arange(heights.size + 1) * step, values, cmap=colours, vmin=low, vmax=high)
    figure.colorbar(shown, label=_label(section))
    locator = dates.AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    title = f"{section.attrs['input_sites']}: mean {section.attrs.get('long_name', section.name)}"
    top = heights[np.isfinite(values).any(1)].max(initial=0) + 1
    axes.set(title=title, xlabel="time (UTC)", ylabel="km above sea level", ylim=(0, top))
    return _saved(figure, kind)


def cfad_picture(frequency: "xr.DataArray", kind: str) -> bytes:
    field, cells, heights = frequency[frequency.dims[1]], frequency["cells"].values, frequency["z"].values / 1000
    if heights.size < 2:
        raise UsageError("a CFAD needs at least two heights to be drawn")
    drawn = cells >= max(_FEWEST_CELLS * cells.max(), 1)
    values = np.where(drawn[:, None], frequency.values, np.nan)
    figure = Figure(figsize=(7.5, 5), layout="constrained")
    axes, side = figure.subplots(1, 2, sharey=True, width_ratios=(5, 1))
    levels = _round_numbers(0.1, max(float(np.nan_to_num(values).max()), 1.0))
    colours = colormaps["viridis"](np.linspace(0, 1, len(levels) - 1))
    shown = axes.contourf(field.values, heights, values, levels, colors=colours)
    figure.colorbar(shown, ax=side, label="% of the cells at that height", ticks=levels, format="%g")
    side.plot(cells / 1000, heights, color="#444444")
    side.set(xlabel="1,000 cells", xlim=(0, None))
    title = " ".join([frequency.attrs.get("input_sites", ""), "frequency by altitude"]).strip()
    axes.set(
        title=title, xlabel=_label(field), ylabel="km above sea level", ylim=(0, heights[drawn].max(initial=0) + 1)
    )
    return _saved(figure, kind)
