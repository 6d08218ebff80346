"""The pictures of the report. Time is binned, so their size does not grow with the store."""

import matplotlib.dates as dates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..files.storage import Folder
from ..model.flags import BIT, TESTS
from ..model.times import parse_time
from ..settings import Settings
from ..store.notes import Note
from ..store.volumes import StoredVolume
from .drawing import View, as_bytes, colours_of, draw_removal, panels, sweep_title
from .tables import FURTHER_NAME


def _edges(times: np.ndarray, bins: int) -> np.ndarray:
    margin = max((times.max() - times.min()) / 60, 1 / 1440)
    return np.linspace(times.min() - margin, times.max() + margin, bins + 1)


def _time_axis(axes: Axes, edges: np.ndarray) -> None:
    locator = dates.AutoDateLocator()
    axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.set(xlim=(edges[0], edges[-1]), xlabel="Time (UTC)")


def coverage(volumes: pd.DataFrame, sites: list[str], gaps: pd.DataFrame, failed: list[Note]) -> bytes:
    placed = [(note.site, dates.date2num(parse_time(note.time))) for note in failed if note.time and note.site in sites]
    times = dates.date2num(volumes["time"])
    edges = _edges(np.concatenate([times, [time for _, time in placed]]), 240)
    middles = (edges[:-1] + edges[1:]) / 2
    figure = Figure(figsize=(11, 1.3 + 0.28 * len(sites)), layout="constrained")
    axes = figure.subplots()
    for row, site in enumerate(sites):
        own_gaps = gaps[gaps["site"] == site]
        starts, stops = dates.date2num(own_gaps["start"]), dates.date2num(own_gaps["time"])
        axes.barh(
            row,
            np.diff(edges)[0],
            0.7,
            middles[np.histogram(times[volumes["site"] == site], edges)[0] > 0] - np.diff(edges)[0] / 2,
            color="#1f77b4",
        )
        axes.hlines(np.full(len(starts), row), starts, stops, color="#ff9f1c", linewidth=4)
        marks = middles[np.histogram([time for name, time in placed if name == site], edges)[0] > 0]
        axes.plot(marks, np.full(len(marks), row), "x", color="#d62728", markeredgewidth=2)
    axes.set_yticks(range(len(sites)), sites)
    axes.set_ylim(len(sites) - 0.5, -0.5)
    _time_axis(axes, edges)
    cross = Line2D([], [], marker="x", linestyle="", color="#d62728", markeredgewidth=2, label="failed file")
    handles = [Patch(color="#1f77b4", label="volumes"), Patch(color="#ff9f1c", label="gap"), cross]
    figure.legend(handles=handles, loc="outside upper right", ncols=3, frameon=False)
    return as_bytes(figure)


def removal(volumes: pd.DataFrame) -> bytes:
    times = dates.date2num(volumes["time"])
    edges = _edges(times, 90)
    echo = np.histogram(times, edges, weights=volumes["echo"].astype(float))[0]
    figure = Figure(figsize=(11, 3.6), layout="constrained")
    axes = figure.subplots()
    bottom = np.zeros(len(echo))
    for name in (*TESTS[1:], FURTHER_NAME, "kept"):
        if volumes[name].any():
            share = 100 * np.histogram(times, edges, weights=volumes[name].astype(float))[0] / np.maximum(echo, 1)
            axes.stairs(
                bottom + share, edges, baseline=bottom, fill=True, color=colours_of([FURTHER_NAME])[name], label=name
            )
            bottom = bottom + share
    axes.set(ylim=(0, 100), ylabel="Share of echo (%)")
    _time_axis(axes, edges)
    if bottom.any():
        figure.legend(loc="outside right upper", frameon=False, reverse=True)
    return as_bytes(figure)


def before_and_after(store: Folder, stored: StoredVolume) -> bytes:
    """A picture of the lowest PPI, or else of the first sweep."""
    from ..steps.pipeline import starting_reflectivity
    from ..steps.scan import Scan

    rows = stored.rows(store)
    lowest = [row["sweep_number"][row["rain_sweep"]] for row in rows if row["rain_sweep"] >= 0]
    volume = stored.load(
        store, ("ZT", "DZ", "CZ", "qc_flags", "qc_restored"), lowest or rows[0]["sweep_number"][:1], rows
    )
    sweep, settings = volume.sweeps[0], Settings.recorded(volume.attrs["settings"])
    flags = sweep.values("qc_flags")
    raw = starting_reflectivity(Scan.of_sweep(volume, sweep), settings.cz.source).values
    view = View.of(sweep, volume.altitude, flags & (BIT["no_echo"] | BIT["cz"]) == 0)
    figure, axes = panels(3, 3, view.rhi, sweep_title(volume, sweep))
    view.draw_field(axes[0], "DZ", raw, "Before")
    view.draw_field(axes[1], "CZ", sweep.values("CZ"), "After")
    counts = draw_removal(
        view,
        axes[2],
        flags,
        sweep.values("qc_restored") if "qc_restored" in sweep.fields else None,
        volume.further_tests,
        "Removed by",
    )
    handles = [
        Patch(color=colours_of(volume.further_tests)[name], label=name) for name, count in counts.items() if count
    ]
    axes[2].legend(
        handles=handles,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize=7,
        handlelength=0.8,
        borderpad=0,
    )
    return as_bytes(figure, dpi=85)
