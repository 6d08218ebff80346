"""What a run has done, and what it warns of at its end."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np

from ..catalog.inputs import Campaign
from ..model.echo_counts import echo_counts
from ..model.flags import KEPT_ROW, SURE_FOLD, fold_warning, skip_warning, tests_in
from ..model.text import counted
from ..model.times import iso
from ..steps.lost_rain import LEAST_KEPT
from ..store.packed_volume import Row, fold_confidences, further_steps, skipped_sweeps


@dataclass
class Summary:
    processed: int = 0
    up_to_date: int = 0
    duplicates: int = 0
    outside_selection: int = 0
    partial: int = 0
    without_sounding: int = 0
    corrected: int = 0  # volumes in which a value that cannot be right had one sure reading
    slow_decoder: int = 0  # Level II volumes that Py-ART had to decode
    moved: int = 0  # sources that now give another site or time than the store had from them
    unmatched_names: Counter[str] = field(default_factory=Counter)  # of the `fields` setting, by volumes
    failed: dict[str, str] = field(default_factory=dict)  # source -> cause
    sites: Counter[str] = field(default_factory=Counter)  # volumes processed
    echo_gates: int = 0
    kept_gates: int = 0
    skipped_tests: int = 0  # bits, as in qc_flags
    seconds: float = 0.0
    skipped_further: Counter[str] = field(default_factory=Counter)  # steps without a bit of their own
    dr_biases: dict[str, str] = field(default_factory=dict)  # by site, the warning that its DR is biased
    lost_rain: dict[tuple[str, str], list[datetime]] = field(default_factory=dict)  # by site and test
    dropped_fields: Counter[str] = field(default_factory=Counter)  # why, by volumes
    edited: int = 0  # volumes that were left as they are, because the store has an edited version of them
    low_rh: dict[str, str] = field(default_factory=dict)  # by site, the warning that its RH reads low
    unsure_folds: dict[str, Counter[datetime]] = field(default_factory=dict)  # by site and volume, sweeps of VC
    cautions: dict[str, Counter[str]] = field(default_factory=dict)  # on bands and melting levels: volumes by site

    def count(self, site: str, time: datetime, row: Row) -> None:
        """What a volume has added to one stack."""
        gates, steps = echo_counts(row)[..., 0].sum(0, np.int64), further_steps(row["further_steps"])
        self.skipped_further.update(list(skipped_sweeps(steps)))
        self.kept_gates += int(gates[KEPT_ROW])
        self.echo_gates += int(gates[1:16].sum() + gates[KEPT_ROW])
        self.skipped_tests |= int(np.bitwise_or.reduce(row["skipped_tests"]))
        if unsure := int((fold_confidences(steps) < SURE_FOLD).sum()):
            self.unsure_folds.setdefault(site, Counter())[time] += unsure


def cautions(summary: Summary, campaign: Campaign) -> Iterator[str]:
    if names := [*tests_in(summary.skipped_tests), *summary.skipped_further]:
        yield skip_warning(names)
    for (site, test), times in summary.lost_rain.items():
        yield (
            f"{counted(len(times), 'volume')} of {site}, from {iso(min(times))} on, "
            f"kept under {LEAST_KEPT:.0%} of the strong, "
            f"well-correlated echo, most of which the test '{test}' removed; check the settings, the calibration "
            "and the fields with dpqc explain"
        )
    for site, unsure in sorted(summary.unsure_folds.items()):
        yield fold_warning(
            unsure.total(), f" of {counted(len(unsure), 'volume')} of {site}, from {iso(min(unsure))} on"
        )
    for caution, sites in summary.cautions.items():
        yield f"in {counted(sites.total(), 'volume')} of {', '.join(sorted(sites))}, {caution}"
    if summary.edited:
        yield f"left {counted(summary.edited, 'edited volume')} in the store unchanged; --force replaces edited volumes"
    if summary.without_sounding:
        yield (
            f"{counted(summary.without_sounding, 'volume')} had no sounding near enough in time, "
            "and got the fixed QC height"
        )
    for correction, volumes in summary.dropped_fields.items():
        yield f"in {counted(volumes, 'volume')}, {correction}"
    if summary.corrected:
        yield f"values were corrected at reading in {counted(summary.corrected, 'volume')}; dpqc status lists them"
    if summary.moved:
        yield f"{summary.moved} sources now give another site or time; the store keeps their earlier volumes too"
    for name, volumes in summary.unmatched_names.items():
        yield f"{counted(volumes, 'volume')} had no field '{name}', so the usual names were tried"
    yield from summary.low_rh.values()
    yield from summary.dr_biases.values()
    calibrated = {site for plan in campaign.plans for site, _ in plan.offsets}
    if uncured := sorted(calibrated & summary.dr_biases.keys()):
        yield (
            f"the calibration table leaves {', '.join(uncured)} biased: a blank day may need a survey with a higher "
            "--per-day, and calibration.dr in --set or a window overrules the table"
        )
    if calibrated and (others := sorted(summary.sites.keys() - calibrated)):
        yield f"the calibration table has no row for {', '.join(others)}"
