"""Sweeps as map panels, without a display."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.fields import FIELDS
from ..model.flags import TESTS
from ..model.times import iso
from ..model.volume import Sweep, Volume
from .colour_scales import scale_of
from .projection import Extent, extent_of, gates_at

_COLOURS = (
    "#ffffff", "#f0dfae", "#d62728", "#1f77b4", "#2ca02c", "#9467bd", "#ff7f0e", "#8c564b", "#17becf", "#bcbd22",
    "#393b79", "#637939", "#e377c2", "#00665e", "#000000",
)  # fmt: skip
_FURTHER_COLOURS = ("#ffd700", "#ff1493", "#7fff00", "#8b0000", "#6495ed", "#ffa07a", "#4b0082", "#20b2aa")
_PIXELS = 760


def colours_of(further: Sequence[str] = ()) -> dict[str, str]:
    """A colour for each bit of the flags, then for the gates that stay."""
    colours = dict(zip(TESTS, _COLOURS, strict=True)) | dict(zip(further, cycle(_FURTHER_COLOURS)))
    colours |= {"auto": "#c51b7d"} if "auto" in further else {}
    return colours | {"restored": "#00e5ff", "kept": "#b8b8b8"}


def fates(flags: np.ndarray, restored: np.ndarray | None, further: Sequence[str]) -> np.ndarray:
    """For each gate, the place in `colours_of` of what became of it."""
    names = list(colours_of(further))
    classes = np.full(flags.shape, names.index("kept"))
    if restored is not None:
        classes[restored != 0] = names.index("restored")
    for place in reversed(range(len(TESTS) + len(further))):
        classes[flags >> place & 1 == 1] = place
    return classes


@dataclass
class View:
    """The ray and gate at each pixel of a map: one look-up draws a field far faster than a mesh."""

    rhi: bool
    extent: Extent
    ray: np.ndarray
    gate: np.ndarray
    covered: np.ndarray
    vertical: bool = False

    @classmethod
    def of(cls, sweep: Sweep, altitude_m: float, echo: np.ndarray, max_range_km: float | None = None) -> "View":
        extent = extent_of(sweep, altitude_m, echo, max_range_km)
        x, y = np.meshgrid(np.linspace(*extent[:2], _PIXELS), np.linspace(*extent[2:], _PIXELS))
        return cls(sweep.grid.mode == "rhi", extent, *gates_at(sweep, altitude_m, x, y), sweep.grid.mode == "vertical")

    def draw(self, axes: Axes, values: np.ndarray, title: str, **style: Any) -> Any:
        image = np.where(self.covered, values[self.ray, self.gate], np.nan)
        shown = axes.imshow(
            image,
            origin="lower",
            extent=self.extent,
            aspect="auto" if self.rhi else "equal",
            interpolation="nearest",
            **style,
        )
        axes.set_title(title, fontsize=10, parse_math=False)
        across, up = ("Distance (km)", "Height above sea level (km)") if self.rhi else ("East (km)", "North (km)")
        axes.set_xlabel("Height above the radar (km), by azimuth" if self.vertical else across, fontsize=8, labelpad=1)
        axes.set_ylabel("" if self.vertical else up, fontsize=8, labelpad=1)
        axes.tick_params(labelsize=8)
        axes.set_autoscale_on(False)
        if self.rhi:
            axes.grid(color="0.5", linewidth=0.3)
        else:
            rings = MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]).tick_values(0, self.extent[1])
            for radius in (radius for radius in rings if 0 < radius <= self.extent[1]):
                draw_ring(axes, radius, color="0.4", linewidth=0.4)
        return shown

    def draw_field(
        self, axes: Axes, name: str, values: np.ndarray, title: str = "", nyquist: float = math.nan,
        attrs: Mapping[str, Any] | None = None,
    ) -> Any:  # fmt: skip
        """Returns the colour bar. A further field needs its `attrs`."""
        attrs = attrs or FIELDS[name].attrs
        scale = scale_of(name, values, nyquist, attrs)
        norm = (LogNorm if scale.is_log else Normalize)(scale.low, scale.high)
        values = np.maximum(values, scale.low) if scale.is_log else values  # a rate of 0 would be left blank
        title = title or textwrap.fill(f"{name}: {attrs['long_name']}", 44, max_lines=2, placeholder=" ...")
        shown = self.draw(axes, values, title, cmap=scale.colours, norm=norm)
        bar = colour_bar(axes, shown, "" if scale.classes else name if attrs["units"] == "1" else attrs["units"])
        if scale.classes:
            labels = [textwrap.fill(label, 12, break_on_hyphens=False) for label in scale.classes]
            bar.set_ticks(range(1, len(labels) + 1), labels=labels, fontsize=6, linespacing=0.9)
            bar.ax.tick_params(length=0, pad=1.5)
        elif scale.is_log:
            bar.set_ticks(scale.ticks, labels=[f"{tick:g}" for tick in scale.ticks])
        return bar


def colour_bar(axes: Axes, shown: Any, label: str) -> Any:
    bar = axes.figure.colorbar(shown, cax=axes.inset_axes((1.02, 0, 0.04, 1)))
    bar.set_label(label, fontsize=8, labelpad=2, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    return bar


def draw_removal(
    view: View, axes: Axes, flags: np.ndarray, restored: np.ndarray | None, further: Sequence[str], title: str
) -> dict[str, int]:
    """Colour each gate with echo by what became of it, and count them."""
    names, classes = list(palette := colours_of(further)), fates(flags, restored, further)
    colours = ListedColormap(list(palette.values()))
    view.draw(axes, np.where(classes > 0, classes, np.nan), title, cmap=colours, vmin=-0.5, vmax=len(names) - 0.5)
    return dict(zip(names[1:], np.bincount(classes.ravel(), minlength=len(names))[1:].tolist(), strict=True))


def draw_ring(axes: Axes, radius: float, **style: Any) -> None:
    turn = np.linspace(0, 2 * np.pi, 181)
    axes.plot(radius * np.sin(turn), radius * np.cos(turn), **style)


def panels(count: int, columns: int, rhi: bool, title: str) -> tuple[Figure, list[Axes]]:
    """Fixed margins, in inches, cost nothing; an automatic layout would double the drawing time."""
    columns = min(columns, count)
    rows = -(-count // columns)
    width, height = (3.6, 2.1) if rhi else (3.0, 3.0)
    cell = width + 1.4, height + 0.85
    size = max(columns * cell[0], 6.0), rows * cell[1] + 0.45
    figure = Figure(figsize=size)
    figure.text(
        0.5, 1 - 0.25 / size[1], title, ha="center", va="center", fontsize=13 if columns > 1 else 10, parse_math=False
    )
    axes = []
    for place in range(count):
        row, column = divmod(place, columns)
        left, bottom = column * cell[0] + 0.65, (rows - 1 - row) * cell[1] + 0.45
        axes.append(figure.add_axes((left / size[0], bottom / size[1], width / size[0], height / size[1])))
    return figure, axes


def sweep_title(volume: Volume, sweep: Sweep) -> str:
    kind = {"rhi": "RHI, azimuth", "vertical": "vertical scan, elevation"}.get(sweep.grid.mode, "PPI, elevation")
    when = iso(volume.time).replace("T", " ").replace("Z", " UTC")
    return f"{volume.site}  {when}  sweep {sweep.number}: {kind} {sweep.fixed_angle:.1f}\N{DEGREE SIGN}"


def as_bytes(figure: Figure, kind: str = "png", dpi: int = 100) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi)
    return buffer.getvalue()
