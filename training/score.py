"""Scores the profiles on whole real volumes: python training/score.py [--tuning]

`auto` is scored with networks that were trained without the site in hand. With --tuning, the sealed sites are
neither scored nor trained on.
"""

import sys
from collections import defaultdict
from dataclasses import replace
from unittest.mock import patch

import numpy as np
from volumes import DRY, SEALED, WET, volume_of
from yardsticks import yardsticks

from dpqc_dask import Settings
from dpqc_dask.steps.auto import network
from dpqc_dask.steps.pipeline import judge
from dpqc_dask.steps.scan import Scan

BIASED, BIASES_DB = "KLBB", (-2.5, 2.5)
AVERAGED, POOLED = ("false echo", "weather"), ("showers", "cores")


def _errors(case, variants, change=lambda sweep: sweep):
    """By variant and measure, the gates that went the wrong way and all gates."""
    volume, dry = volume_of(case.pattern), case.clean_km is None
    counts = defaultdict(lambda: defaultdict(lambda: np.zeros(2)))
    for sweep in volume.sweeps:
        chosen, scan = yardsticks(sweep, dry), Scan.of_sweep(volume, change(sweep))
        for name, settings in variants.items():
            kept = judge(scan, settings, settings.qc_height.km, flags_only=True).flags.values == 0
            for measure, gates in chosen.items():
                counts[name][measure] += np.count_nonzero(gates & (kept == dry)), np.count_nonzero(gates)
    return counts


def _biased(sweep, db):
    return replace(sweep, fields=sweep.fields | {"DR": sweep.values("DR") + np.float32(db)})


def _single_pol(sweep):
    return replace(sweep, fields={name: own for name, own in sweep.fields.items() if name not in ("DR", "RH", "PH")})


def errors_of(case, variants):
    counts = _errors(case, variants)
    for db in BIASES_DB if case.site == BIASED else ():
        for name, own in _errors(case, variants, lambda sweep, db=db: _biased(sweep, db)).items():
            counts[name][f"weather, DR {db:+} dB"] = own["weather"]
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


def _show(title, volumes):
    print(
        f"{title:36}",
        "  ".join(f"{measure} {share:.2f}" for measure, share in percentages(volumes).items()),
        flush=True,
    )


def _held_out(samples, sites, cases, variants):
    from train import train

    weights, results = network.flattened(train(samples.without(sites))), {}
    with patch.object(network, "shipped", lambda: weights):
        for case in (case for case in cases if case.site in sites):
            results[case] = errors_of(case, variants)
            _show(f"  {case.pattern}", [results[case]["auto"]])
    return list(results.values())


def _report(title, results):
    print(title)
    for name in results[0]:
        _show(f"  {name}", [own[name] for own in results])


def main(tuning):
    from samples import gather

    samples, cases = gather(), [*DRY, *WET]
    variants = {profile: Settings(profile=profile) for profile in ("paper", "enhanced", "auto")}
    variants |= {f"auto.min_score={least}": variants["auto"].updated({"auto.min_score": least}) for least in (0.2, 0.8)}
    if tuning:
        samples, cases = samples.without(SEALED), [case for case in cases if case.site not in SEALED]
    else:
        _report("The sealed sites, all left out together, in %", _held_out(samples, SEALED, cases, variants))
    sites = dict.fromkeys(case.site for case in cases)
    results = [own for site in sites for own in _held_out(samples, [site], cases, variants)]
    _report("Each site left out in turn, in %", results)


if __name__ == "__main__":
    main("--tuning" in sys.argv[1:])
