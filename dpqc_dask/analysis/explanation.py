"""`explain`: what each test does to one sweep, as in the paper's Figures 3 and 4."""

import os
import string
from dataclasses import replace
from itertools import chain, count
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..catalog.inputs import Request, gather
from ..files.storage import Options, PathLike, write_bytes
from ..model.errors import ReadError, UsageError
from ..model.fields import FIELDS, SCORE
from ..model.flags import BIT, TESTS, tests_in, widened
from ..model.volume import Sweep
from ..run.grouping import assembled
from ..run.tasks import Loaded, ReadingJob
from ..settings import Settings
from ..settings.layers import Overrides
from ..settings.plugins import Plugins
from ..steps.areas import flag_areas
from ..steps.beam import beam_height
from ..steps.pipeline import finish_volume, for_volume_steps, judge
from ..steps.scan import Scan, Verdict
from .drawing import View, as_bytes, colours_of, draw_removal, panels, sweep_title
from .tables import picture_kind

_MOST_PARTS = 500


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
    plugins: Plugins = None,
    clutter_map: PathLike | None = None,
) -> Figure:
    """Draw what each test does to one sweep of a radar file.

    Each tested field stands beside the reflectivity that is left after its test. The last panel shows which test
    removed each gate.

    Parameters
    ----------
    path : path or URL
        A radar file, or a folder or bundle with the files of one volume.
    output : path or URL, optional
        A file to save the picture in, ending in .png, .pdf or .svg.
    sweep : int, optional
        Counted from 0. By default the lowest PPI, or else the first RHI.
    max_range_km : float, optional
        How far the maps reach. By default they hold 99% of the echo.
    dpi : int
        The resolution of the saved picture.
    settings, overrides, soundings, source_options, plugins, clutter_map
        As for `reprocess`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from dpqc_dask import explain
    >>> figure = explain("dpqc-demo/radar/SIMA/SIMA_20240601_180000.uf.gz", overrides={"rh.min": 0.9})
    >>> type(figure).__name__  # save it with figure.savefig, or pass output=
    'Figure'
    """
    kind = output and picture_kind(output)
    if (max_range_km is not None and not max_range_km > 0) or not 10 <= dpi <= 600:
        raise UsageError("the maximum range must be above 0, and dpi from 10 to 600")
    request = Request(settings, overrides, soundings=soundings, source_options=source_options, plugins=plugins)
    loaded = _load(path, replace(request, clutter_map=clutter_map))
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


def _draw(loaded: Loaded, sweep: Sweep, max_range_km: float | None) -> Figure:
    volume, settings = loaded.volume, loaded.effective.settings
    scan = Scan.of_sweep(volume, sweep)
    scan.facts["melting_level"] = loaded.effective.melting_level
    verdict = judge(scan, settings, loaded.effective.qc_height)
    if any(step.run_on_volume for step in settings.active_steps):
        others = (Scan.of_sweep(volume, one) if one is not sweep else None for one in volume.by_grid()[sweep.grid])
        height = loaded.effective.qc_height
        finish_volume([for_volume_steps(judge(one, settings, height)) if one else verdict for one in others], settings)
    further, cz = list(verdict.further), verdict.fields["CZ"].values
    flags, bits = widened(verdict.flags, further, verdict.further).values, [*TESTS, *further]
    lacking = [*tests_in(verdict.skipped), *(name for name, skips in verdict.further_skipped.items() if skips)]
    shown = [
        step for step in settings.steps if step.name == "cz" or (settings.runs(step.key) and step.name not in lacking)
    ]
    fields = verdict.fields | ({} if verdict.score is None else {SCORE: verdict.score})
    steps = {s.name: own for s in shown if s.panel and (own := s.panel(settings)) and own.field in fields}
    attrs_of = {step.name: step.attrs for step in settings.steps if step.attrs}
    derived = {step.name: step.attrs for step in shown if step.attrs and step.name in verdict.fields}
    derived = ({"VR": FIELDS["VR"].attrs} if "VC" in derived else {}) | derived
    lacking += [step.key for step in shown if verdict.declined.get(step.name)]
    view = View.of(sweep, volume.altitude, flags & (BIT["no_echo"] | BIT["cz"]) == 0, max_range_km)
    skipped = ", ".join(lacking)
    title = sweep_title(volume, sweep) + (f"  (skipped for lack of a field: {skipped})" if skipped else "")
    figure, axes = panels(2 * len(steps) + len(derived) + 2, 4, view.rhi, title)
    letters = chain(string.ascii_letters, map(str, count(53)))

    there = flags & BIT["no_echo"] == 0
    for (test, step), field_axes, cz_axes in zip(steps.items(), axes[::2], axes[1::2], strict=False):
        removed = there & (flags >> bits.index(test) & 1 == 1)
        pictured, heading = there, f"{step.field} before the {test} test"
        if test == "cz":
            heading = f"Raw reflectivity, {there.sum():,} gates"
        elif step.field == "CZ":  # it tests no field, so show what it takes
            pictured, heading = removed, f"CZ that the {test} test removes"
        values = np.where(pictured, fields[step.field].values, np.nan)
        bar = view.draw_field(
            field_axes, step.field, values, f"({next(letters)}) {heading}", attrs=attrs_of.get(step.field)
        )
        for limit in step.limits:
            if bar.vmin <= limit <= bar.vmax:
                bar.ax.axhline(limit, color="black", linewidth=2)
        there = there & ~removed
        heading = f"({next(letters)}) CZ after the {test} test\n{step.rule}: {removed.sum():,} removed"
        view.draw_field(cz_axes, "CZ", np.where(there, cz, np.nan), heading)

    for (name, attrs), own_axes in zip(derived.items(), axes[2 * len(steps) :], strict=False):
        values = np.where(flags == 0, verdict.fields[name].values, np.nan)
        view.draw_field(
            own_axes,
            name,
            values,
            f"({next(letters)}) {name}: {attrs['long_name'][:32]}",
            float(sweep.nyquist_velocity),
            attrs,
        )
    restored = None if verdict.restored is None else verdict.restored.values
    counts = draw_removal(
        view, axes[-2], flags, restored, further, f"({next(letters)}) The test that removed each gate"
    )
    listed = [*steps] + ["restored"] * settings.runs("protect") + ["kept"]
    handles: list[Any] = [
        Patch(color=colours_of(further)[name], label=f"{name}: {gates:,} ({gates / max(sum(counts.values()), 1):.1%})")
        for name, gates in counts.items()
        if name in listed or gates
    ]
    handles += _draw_limits(axes[-2], view, scan, verdict, loaded)
    axes[-1].axis("off")
    axes[-1].legend(
        handles=handles, loc="center left", bbox_to_anchor=(-0.35, 0.5), frameon=False, fontsize=9 if view.rhi else 10
    )
    return figure


def _draw_limits(axes: Axes, view: View, scan: Scan, verdict: Verdict, loaded: Loaded) -> list[Line2D]:
    """Outline what lies below the QC height and within sectors, by the same kernels that judged it."""
    height = loaded.effective.qc_height
    below = beam_height(range_m=scan.range, elevation=scan.elevation, altitude_m=scan.altitude).values < height
    label = f"QC height, {height:.2f} km" + (" (from a sounding)" if loaded.effective.sounding else "")
    if not view.rhi and below.any() and not below[:, -1].all():
        label += f", at {np.median(scan.range.values[below.sum(1).clip(1) - 1]) / 1000:.0f} km range"
    elif not view.rhi and below.any():
        label += ", beyond the last gate"
    heeds_height = any(map(verdict.settings.runs, ("rh", "dr", "sd", "kd", "ap", "sq")))
    outlines: list[tuple[np.ndarray, str, Any]] = [(below, label, "--")] * (heeds_height or verdict.score is None)
    if (areas := flag_areas(verdict).values != 0).any():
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
