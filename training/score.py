"""Scores the profiles on whole real volumes: python training/score.py [--tuning]

`auto` is scored with networks that were trained without the site in hand. With --tuning, the sealed sites are
neither scored nor trained on.
"""

import sys
from collections import defaultdict
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import netCDF4
import numpy as np
from clutter import MARKED, marks
from volumes import DATA, DRY, FOLDS, SEALED, WET, volume_of
from yardsticks import yardsticks

from dpqc_dask import Settings
from dpqc_dask.steps.auto import network
from dpqc_dask.steps.pipeline import judge
from dpqc_dask.steps.scan import Scan

BIASED = "KLBB"
BIASES = {
    "DR -2.5 dB": ("DR", lambda dr: dr - np.float32(2.5)),
    "DR +2.5 dB": ("DR", lambda dr: dr + np.float32(2.5)),
    "RH 5% low": ("RH", lambda rh: rh * np.float32(0.95)),
}
AVERAGED, POOLED = ("false echo", "weather"), ("showers", "cores")
UNDER_RAIN = ("Chenies", "Surgavere", "Bonn")


def _kept(scan, settings):
    return judge(scan, settings, settings.qc_height.km, flags_only=True).flags.values == 0


@cache
def _chosen(case):
    """For each sweep and measure, the places of its gates."""
    found = (yardsticks(sweep, case.clean_km is None) for sweep in volume_of(case.pattern).sweeps)
    return [{measure: np.flatnonzero(gates) for measure, gates in own.items()} for own in found]


def _errors(case, variants, change=lambda sweep: sweep):
    """By variant and measure, the gates that went the wrong way and all gates."""
    volume, dry = volume_of(case.pattern), case.clean_km is None
    counts = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
    for sweep, chosen in zip(volume.sweeps, _chosen(case), strict=True):
        scan = Scan.of_sweep(volume, change(sweep))
        for name, settings in variants.items():
            kept = _kept(scan, settings).ravel()
            for measure, gates in chosen.items():
                counts[name][measure] += np.count_nonzero(kept[gates] == dry), gates.size
    return counts


def _biased(sweep, name, change):
    return replace(sweep, fields=sweep.fields | {name: change(sweep.values(name))})


def _single_pol(sweep):
    return replace(sweep, fields={name: own for name, own in sweep.fields.items() if name not in ("DR", "RH", "PH")})


def errors_of(case, variants):
    counts = _errors(case, variants)
    for title, bias in BIASES.items() if case.site == BIASED else ():
        for name, own in _errors(case, variants, lambda sweep, bias=bias: _biased(sweep, *bias)).items():
            counts[name][f"weather, {title}"] = own["weather"]
    if "auto" in variants:
        counts |= _errors(case, {"auto, single-pol": variants["auto"]}, _single_pol)
    return counts


def percentages(volumes):
    """By measure, from the counts of each volume."""
    figures = {}
    for measure in dict.fromkeys((*AVERAGED, *POOLED, *(measure for own in volumes for measure in own))):
        if counts := [own[measure] for own in volumes if measure in own and own[measure][1]]:
            wrong, gates = np.transpose(counts)
            figures[measure] = 100 * (wrong.sum() / gates.sum() if measure in POOLED else np.mean(wrong / gates))
    return figures


def clutter_errors(site, settings):
    """Of the gates that the radar itself marked, in %. Rain is the weather yardstick's, where the marks agree."""
    volume = volume_of(MARKED[site])
    sweep, (dbz, clutter, clean) = volume.sweeps[0], marks(site)
    unfiltered = replace(sweep, fields=sweep.fields | dict.fromkeys({"DZ", "ZT"} & sweep.fields.keys(), dbz))
    kept, rain = _kept(Scan.of_sweep(volume, unfiltered), settings), clean & yardsticks(sweep, False)["weather"]
    return {"clutter kept": 100 * kept[clutter].mean(), "rain lost": 100 - 100 * kept[rain].mean()}


def scene_errors(settings):
    """The share of each simulated scene's true rain that is removed, in %."""
    figures = {}
    for path in sorted(DATA.glob("scenes/*.truth")):
        volume = volume_of(f"{path.stem}.nc")
        with netCDF4.Dataset(path) as truth:
            rain = truth["R"][:].filled(0)
        figures[path.stem] = 100 * rain[~_kept(Scan.of_sweep(volume, volume.sweeps[0]), settings)].sum() / rain.sum()
    return figures


def _show(title, figures):
    print(f"{title:32}", "  ".join(f"{measure} {share:.2f}" for measure, share in figures.items()), flush=True)


def held_out(networks, sites, variants):
    weights, results = network.flattened(networks), []
    with patch.object(network, "shipped", lambda _: weights):
        for case in (case for case in (*DRY, *WET) if case.site in sites):
            results.append(errors_of(case, variants))
            _show(f"  {case.pattern}", percentages([results[-1]["auto"]]))
        for site in (site for site in UNDER_RAIN if site in sites):
            for name, settings in variants.items():
                _show(f"  {site}, {name}", clutter_errors(site, settings))
    return results


def report(title, results):
    print(title)
    for name in results[0]:
        _show(f"  {name}", percentages([own[name] for own in results]))


def main(tuning):
    from samples import gather_cells, gather_gates
    from train import train_cells, train_gates

    cells, gates, results = gather_cells(), gather_gates(), []
    variants = {profile: Settings(profile=profile) for profile in ("paper", "enhanced", "auto")}
    variants |= {"auto.min_score=0.8": variants["auto"].updated({"auto.min_score": 0.8})}
    for sites in FOLDS[:-1] if tuning else FOLDS:
        left_out = (*sites, *SEALED) if tuning else sites
        networks = train_cells(cells.without(left_out)) | train_gates(gates.without(left_out))
        results += (own := held_out(networks, sites, variants))
        if sites == SEALED:
            report("The sealed sites, in %", own)
    report("All sites, in %", results)
    print("Rain removed from the simulated scenes, with the shipped weights, in %")
    for name, settings in variants.items():
        _show(f"  {name}", scene_errors(settings))


if __name__ == "__main__":
    main("--tuning" in sys.argv[1:])
