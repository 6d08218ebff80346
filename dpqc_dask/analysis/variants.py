"""`whatif`: exact results for other settings, without writing gates."""

import math
import random
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

import numpy as np

from ..catalog.inputs import Campaign, Inputs, Request, gather, input_names
from ..catalog.listing import Item
from ..catalog.raw_stores import is_store
from ..catalog.recorded import recorded_campaign
from ..files.storage import Folder, Options, PathLike, concurrently
from ..model.clutter_map import ClutterMap
from ..model.errors import ReadError, UsageError, warn
from ..model.flags import ROWS
from ..model.options import picked, takes
from ..model.selection import Selection
from ..model.text import blaming, counted
from ..model.volume import Grid
from ..run.grouping import assembled
from ..run.preview import outline_of
from ..run.tasks import ReadingJob
from ..settings import Settings
from ..settings.render import toml_value
from ..steps.pipeline import judge
from ..steps.scan import Scan, Verdict
from ..steps.tally import count_changes, count_echo, count_further, rain_weights, sum_rain
from ..store.metadata import is_raw
from ..workers.batches import Failure
from ..workers.clusters import Compute
from ..workers.dispatch import Progress, map_items
from .statistics import optional_rows
from .tables import AMOUNTS, Totals, chosen_groups, skip_counts
from .variations import Variant, Vary, label, parse_variants, with_pinned_map

if TYPE_CHECKING:
    import pandas as pd


@takes(Request, Compute)
def whatif(
    inputs: Inputs,
    vary: Vary,
    settings: Settings | PathLike | None = None,
    *,
    by: str | Iterable[str] | None = None,
    grid: bool = False,
    sample: int | None = None,
    seed: int = 0,
    storage_options: Options = None,
    progress: Progress | None = None,
    **options: Any,
) -> "pd.DataFrame":
    """Count what other settings would keep and remove, as `dpqc whatif` does. No gates are written.

    Parameters
    ----------
    inputs : path, URL or list of these
        Anything that `reprocess` takes. It may also be a cleaned store, whose recorded sources and settings are used.
    vary : dict, str or list of str
        The values to try, such as ``{"rh.min": [0.7, 0.9]}`` or ``"rh.min=0.7:0.9:0.05"`` (start, stop and step).
    by : str or list of str, optional
        As for `stats`.
    grid : bool
        Try every combination of the varied settings. Otherwise they are varied one at a time.
    sample : int, optional
        Use only this many volumes, drawn at random.
    seed : int
        The seed of that draw.
    settings, storage_options, progress, overrides, sites, start, end, soundings, calibration, overpasses
        As for `reprocess`.
    overpass_minutes, source_options, plugins, clutter_map, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    pandas.DataFrame
        The table of `stats` for the base settings and for each `variant`, with `gates_gained` and `gates_lost` against
        the base. Files that failed are in ``attrs["failed"]``.

    Examples
    --------
    >>> from dpqc_dask import whatif
    >>> table = whatif("dpqc-demo/demo.zarr", {"rh.min": [0.7, 0.9]}, sample=2, workers=0)
    >>> kept = table[table["test"] == "kept"].set_index("variant")["gates"]
    >>> list(kept.sort_values().index)
    ['rh.min=0.9', 'base', 'rh.min=0.7']
    """
    import pandas as pd

    variants, totals, where = parse_variants(vary, grid), Totals(chosen_groups(by)), picked(Compute, options)
    request = picked(Request, options, settings=settings)
    names = input_names(inputs, request.source_options)
    from_store = len(names) == 1 and is_store(names[0], storage_options)
    if from_store and is_raw(Folder(names[0], storage_options)):
        from_store, request.source_options = False, request.source_options or storage_options
    campaign = recorded_campaign(names[0], request, storage_options) if from_store else gather(names, request)
    used, exact = [], [with_pinned_map(variant) for variant in variants]
    for base in {plan.for_reading(None).model_dump_json(): plan.for_reading(None) for plan in campaign.plans}.values():
        for variant, changes in zip(variants, exact, strict=True):
            with blaming(f"--vary {label(variant)}"):
                used.append(base.updated(changes))
                used[-1].warn_of_idle_limits()
    if sample is not None and sample < 1:
        raise UsageError("a sample needs at least one volume")

    job = _Varying(
        campaign.plans, exact, "elevation" in totals.by, [one.qc_map() for one in used if one.qc_clutter.map]
    )
    failed: dict[str, str] = {}
    seen = set()
    with where.start(min(len(campaign.items), sample or len(campaign.items))) as workers:
        campaign.items = assembled(campaign.items, campaign.plans, workers, where.timeout)
        items = campaign.items if sample is None else _sampled(campaign, sample, seed)
        for item, result in map_items(workers, job, items, where.timeout, progress):
            if isinstance(result, Failure):
                failed[item.name] = result.cause
            elif result is not None and (result.site, result.time, result.grid) not in seen:
                seen.add((result.site, result.time, result.grid))
                seconds = np.full(len(result.angles), np.datetime64(result.time, "s").astype(np.int64))
                totals.add(result.site, seconds, result.angles, result.amounts[:, :, : len(ROWS)])
                for place, name in enumerate(result.further, len(ROWS)):
                    totals.of_further(name).add(result.site, seconds, result.angles, result.amounts[:, :, [place]])
    if not seen and failed:
        raise ReadError("no volume could be used; the first was {}: {}".format(*next(iter(failed.items()))))
    if not seen:
        raise UsageError("no volume of the inputs fits the chosen sites and times")
    if failed:
        warn(f"the table leaves out {counted(len(failed), 'file')} that failed")

    keys = list(dict.fromkeys(key for variant in variants for key in variant))
    frames = []
    for place, variant in enumerate(variants):
        frame = totals.frame(optional_rows(used), place)
        heads = {"variant": label(variant)} | {key: _cell(variant.get(key)) for key in keys}
        frames.append(frame.assign(**heads)[[*heads, *frame.columns]])
    table = pd.concat(frames, ignore_index=True).infer_objects()
    table.attrs = {"volumes": len(seen), "failed": failed, "varied": keys, "by": totals.by, "grid": grid}
    return table


def _cell(value: Any) -> Any:
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return math.nan if value is None else value
    return value if isinstance(value, str) else toml_value(value)


def _sampled(campaign: Campaign, size: int, seed: int) -> list[Item]:
    def may_be_wanted(item: Item) -> bool:
        plan = campaign.plans[item.plan]
        settled = item.time is not None or (item.selection == Selection() and plan.overpasses is None)
        return settled or outline_of(item, campaign.plans) is not None

    shuffled = random.Random(seed).sample(campaign.items, len(campaign.items))
    chosen: list[Item] = []
    while shuffled and len(chosen) < size:
        drawn, shuffled = shuffled[: size - len(chosen)], shuffled[size - len(chosen) :]
        chosen += [item for item, wanted in zip(drawn, concurrently(may_be_wanted, drawn), strict=True) if wanted]
    return chosen


@dataclass
class _Tally:
    site: str
    time: datetime
    grid: Grid
    angles: np.ndarray
    amounts: np.ndarray  # by angle, variant, row and amount
    further: list[str]  # the tests whose rows follow the fixed ones


@dataclass
class _Varying(ReadingJob):
    variants: list[Variant]
    by_elevation: bool
    maps: list[ClutterMap]  # here only to reach the workers
    _settings: dict[str, list[Settings]] = field(default_factory=dict)

    def process(self, item: Item, fetched: Any) -> _Tally | None:
        loaded = self.load(item, fetched)
        if loaded is None:
            return None
        volume, effective = loaded.volume, loaded.effective
        if effective.resolved.text not in self._settings:
            self._settings = {effective.resolved.text: [effective.settings.updated(v) for v in self.variants]}
        varied = self._settings[effective.resolved.text]
        lowest = volume.lowest_ppi()
        further = list(dict.fromkeys(s.name for own in varied for s in own.active_steps if s.is_test and s.is_further))
        rows = len(ROWS) + len(further)
        amounts = np.zeros((len(volume.sweeps) if self.by_elevation else 1, len(varied), rows, len(AMOUNTS)))
        for place, sweep in enumerate(volume.sweeps):
            scan, rain = Scan.of_sweep(volume, sweep), {}
            scan.facts["melting_level"] = effective.melting_level
            base: Verdict | None = None
            for settings, table in zip(varied, amounts[place * self.by_elevation], strict=True):
                sums, weights = table[: len(ROWS)], None
                as_base = base if settings == varied[0] else None
                verdict = as_base or judge(scan, settings, settings.height_km(effective.melting_level), flags_only=True)
                base = base or verdict
                sums[:, :4] += count_echo(verdict)
                if sweep is lowest:
                    start = settings.cz.source, settings.calibration.dbz
                    if start not in rain:
                        rain = {start: rain_weights(verdict, sweep)}
                    sums[:, 4] = sum_rain(verdict, weights := rain[start])
                sums[:, 5] += skip_counts(verdict.skipped)
                sums[:, 6:] += count_changes(base, verdict)
                for name, row in zip(further, table[len(ROWS) :], strict=True):
                    gates, heavy, rained = count_further(verdict, name, weights)
                    gained, lost = (
                        int((one.further[name] & (other.flags == 0)).sum()) if name in one.further else 0
                        for one, other in ((base, verdict), (verdict, base))
                    )
                    if scan.is_blind:
                        gates = gained = lost = 0
                    row += gates, gates, gates, heavy, rained, bool(verdict.further_skipped.get(name)), gained, lost
        angles = [math.nan if sweep.grid.mode == "rhi" else sweep.fixed_angle for sweep in volume.sweeps]
        return _Tally(
            volume.site, volume.time, volume.sweeps[0].grid, np.array(angles[: len(amounts)]), amounts, further
        )
