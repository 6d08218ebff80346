"""`explain`: what each test does to one sweep, as in the paper's Figures 3 and 4."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..campaign.grouping import assembled
from ..campaign.inputs import Request, gather
from ..campaign.tasks import Loaded, ReadingJob
from ..errors import ReadError, UsageError
from ..flags import BIT, TESTS
from ..qc import ufuncs
from ..qc.judge import Verdict, flag_areas, judge
from ..qc.scan import Scan
from ..settings import Settings
from ..settings.layers import Overrides
from ..storage import Options, PathLike, write_bytes
from ..volume import Sweep
from .drawing import TEST_COLOURS, View, as_bytes, draw_removal, panels, sweep_title
from .tables import picture_kind

_MOST_PARTS = 500


@dataclass
class _Step:
    test: str
    field: str
    rule: str
    limits: tuple[float, ...] = ()


def explain(
    path: PathLike,
    output: PathLike | None = None,
    settings: Settings | PathLike | None = None,
    *,
    sweep: int | None = None,
    overrides: Overrides = (),
    soundings: PathLike | None = None,
    max_range_km: float | None = None,
    dpi: int = 150,
    source_options: Options = None,
) -> Figure:
    """Draw each test's field beside CZ after it, and a map of which test removed each gate.

    `sweep` counts from 0; by default it is the lowest PPI, or else the first RHI. `output` may end
    in .png, .pdf or .svg.
    """
    kind = output and picture_kind(output)
    if (max_range_km is not None and not max_range_km > 0) or not 10 <= dpi <= 600:
        raise UsageError("the maximum range must be above 0, and dpi from 10 to 600")
    loaded = _load(path, Request(settings, overrides, soundings=soundings, source_options=source_options))
    volume = loaded.volume
    if sweep is not None and not 0 <= sweep < len(volume.sweeps):
        raise UsageError(f"{os.fspath(path)} has sweeps 0 to {len(volume.sweeps) - 1}, not {sweep}")
    chosen = volume.sweeps[sweep] if sweep is not None else volume.lowest_ppi() or volume.sweeps[0]
    figure = _draw(loaded, chosen, max_range_km)
    if output and kind:
        write_bytes(output, as_bytes(figure, kind, dpi))
    return figure


def _load(path: PathLike, request: Request) -> Loaded:
    campaign = gather([path], request)
    if 1 < len(campaign.items) <= _MOST_PARTS:
        campaign.items = assembled(campaign.items, campaign.plans)
    if len(campaign.items) > 1:
        raise UsageError(f"{os.fspath(path)} stands for several volumes; explain takes one")
    job, item = ReadingJob(campaign.plans), campaign.items[0]
    try:
        loaded = job.load(item, job.fetch(item))
    except ReadError as error:
        raise ReadError(f"{item.name}: {error}") from None
    if loaded is None:
        raise UsageError(f"{item.name} is outside its catalog's sites and times")
    return loaded


def _steps(s: Settings) -> list[_Step]:
    steps = [
        _Step("cz", "CZ", f"CZ < {s.cz.min:g} dBZ", (s.cz.min,)),
        _Step("rh", "RH", f"RH < {s.rh.min:g}", (s.rh.min,)),
        _Step("dr", "DR", f"DR outside {s.dr.min:g} to {s.dr.max:g} dB", (s.dr.min, s.dr.max)),
        _Step("sd", "SD", f"SD > {s.sd.max:g}\N{DEGREE SIGN}", (s.sd.max,)),
        _Step("kd", "KD", f"KD outside {s.kd.min:g} to {s.kd.max:g}\N{DEGREE SIGN}/km", (s.kd.min, s.kd.max)),
        _Step("ap", "DR", f"DR > {s.ap.dr:g} and CZ < {s.ap.dbz:g}", (s.ap.dr,)),
        _Step("sector", next((area.condition[0] for area in s.sectors if area.condition), "CZ"), "in a sector"),
        _Step("sq", "SQ", f"SQ < {s.sq.min:g}", (s.sq.min,)),
        _Step("ph_sector", "PH", "high PH in a sector", tuple(area.ph_max for area in s.ph_sectors)),
        _Step("cone_of_silence", "CZ", "near the radar"),
        _Step("no_precip", "CZ", "no precipitation"),
        _Step("spike", "CZ", "radial spikes"),
        _Step("neighbourhood", "CZ", "amid false echo"),
        _Step("speckle", "CZ", "speckle"),
    ]
    unused = {"sector": not s.sectors, "ph_sector": not s.ph_sectors}
    return [step for step in steps if step.test == "cz" or (s.runs(step.test) and not unused.get(step.test))]


def _draw(loaded: Loaded, sweep: Sweep, max_range_km: float | None) -> Figure:
    volume, settings = loaded.volume, loaded.effective.settings
    scan = Scan.of_sweep(volume, sweep)
    verdict = judge(scan, settings, loaded.effective.qc_height)
    flags, cz = verdict.flags.values, verdict.fields["CZ"].values
    steps = [step for step in _steps(settings) if step.field in verdict.fields and not verdict.skipped & BIT[step.test]]
    view = View.of(sweep, volume.altitude, flags & (BIT["no_echo"] | BIT["cz"]) == 0, max_range_km)
    skipped = ", ".join(test for test in TESTS if verdict.skipped & BIT[test])
    title = sweep_title(volume, sweep) + (f"  (skipped for lack of a field: {skipped})" if skipped else "")
    figure, axes = panels(2 * len(steps) + 2, 4, view.rhi, title)
    letters = iter("abcdefghijklmnopqrstuvwxyzABCDEFGH")

    there = flags != BIT["no_echo"]
    for step, field_axes, cz_axes in zip(steps, axes[::2], axes[1::2], strict=False):
        removed = there & (flags & BIT[step.test] != 0)
        pictured, heading = there, f"{step.field} before the {step.test} test"
        if step.test == "cz":
            heading = f"Raw reflectivity, {there.sum():,} gates"
        elif step.field == "CZ":  # it tests no field, so show what it takes
            pictured, heading = removed, f"CZ that the {step.test} test removes"
        values = np.where(pictured, verdict.fields[step.field].values, np.nan)
        bar = view.draw_field(field_axes, step.field, values, f"({next(letters)}) {heading}")
        for limit in step.limits:
            if bar.vmin <= limit <= bar.vmax:
                bar.ax.axhline(limit, color="black", linewidth=2)
        there = there & ~removed
        heading = f"({next(letters)}) CZ after the {step.test} test\n{step.rule}: {removed.sum():,} removed"
        view.draw_field(cz_axes, "CZ", np.where(there, cz, np.nan), heading)

    restored = None if verdict.restored is None else verdict.restored.values
    counts = draw_removal(view, axes[-2], flags, restored, f"({next(letters)}) The test that removed each gate")
    shown = [step.test for step in steps] + ["restored"] * settings.runs("protect") + ["kept"]
    handles: list[Any] = [
        Patch(color=TEST_COLOURS[name], label=f"{name}: {count:,} ({count / max(sum(counts.values()), 1):.1%})")
        for name, count in counts.items()
        if name in shown or count
    ]
    handles += _draw_limits(axes[-2], view, scan, verdict, loaded)
    axes[-1].axis("off")
    axes[-1].legend(
        handles=handles, loc="center left", bbox_to_anchor=(-0.35, 0.5), frameon=False, fontsize=9 if view.rhi else 10
    )
    return figure


def _draw_limits(axes: Axes, view: View, scan: Scan, verdict: Verdict, loaded: Loaded) -> list[Line2D]:
    """Outline what lies below the QC height and within sectors, by the same kernels that judged it."""
    settings, height = loaded.effective.settings, loaded.effective.qc_height
    below = ufuncs.beam_height(scan.range, scan.elevation, scan.altitude).transpose(*verdict.flags.dims).values < height
    label = f"QC height, {height:.2f} km" + (" (from a sounding)" if loaded.effective.sounding else "")
    if not view.rhi and below.any() and not below[:, -1].all():
        label += f", at {np.median(scan.range.values[below.sum(1).clip(1) - 1]) / 1000:.0f} km range"
    elif not view.rhi and below.any():
        label += ", beyond the last gate"
    outlines: list[tuple[np.ndarray, str, Any]] = [(below, label, "--")]
    if (areas := flag_areas(scan, settings, verdict.flags).values != 0).any():
        outlines.append((areas, "sectors", "-"))
    for inside, _, style in outlines:
        image = inside[view.ray, view.gate]
        image = np.ma.masked_where(~view.covered, image) if style == "--" else image & view.covered
        if view.rhi and style == "--":
            axes.axhline(height, color="black", linewidth=1.1, linestyle=style)
        elif image.any() and not image.all():
            axes.contour(
                image, [0.5], extent=view.extent, origin="lower", colors="black", linewidths=1.1, linestyles=style
            )
    return [Line2D([], [], color="black", linestyle=style, label=text) for _, text, style in outlines]
