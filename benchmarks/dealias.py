"""The figures of docs/dealiasing.md: OMP_NUM_THREADS=1 python benchmarks/dealias.py [refolded] [aliased]

It needs `pip install region-dealias`. All methods get the same gates: those that the paper's settings keep.
"""

import statistics
from dataclasses import replace

import numpy as np
from common import DATA, alternate, main

from dpqc_dask import apply_qc, read_volume, to_pyart
from dpqc_dask.read.level2_decoders import import_pyart
from dpqc_dask.steps.dealias.volume import Doppler, dealias_sweeps

TUNED = ("KLBB", "KFWS", "KAPX", "KABX2019")
HELD_OUT = ("KTLX2013", "PAHG2019", "KTLX2020", "KVBX201910", "KEWX")
ALIASED = ("KCRP", "KLOT20210215", "cor-main", "KAMA", "MLA", "KDMX2022")


def cleaned(prefix):
    tree = apply_qc(read_volume(sorted([*DATA.glob(f"*/{prefix}*"), *DATA.glob(f"more/[dsw]*/{prefix}*")])))
    radar = to_pyart(tree)
    radar = radar.extract_sweeps([n for n in range(radar.nsweeps) if radar.get_field(n, "VR").count()])
    radar.fields = {"VR": radar.fields["VR"]}
    return radar


def as_sweeps(radar):
    velocity, nyquist = radar.fields["VR"]["data"], radar.instrument_parameters["nyquist_velocity"]["data"]
    angles, flags = (radar.azimuth["data"], radar.elevation["data"]), velocity.mask.astype("u2")
    return [
        Doppler(velocity.data[rays], flags[rays], *(a[rays] for a in angles), nyquist[rays], radar.range["data"], False)
        for rays in radar.iter_slice()
    ]


def methods(radar):
    from region_dealias import sweep_folds

    sweeps = as_sweeps(radar)
    plain = [replace(sweep, velocity=np.nan_to_num(sweep.velocity), flags=sweep.flags > 0) for sweep in sweeps]

    def rust():
        folds = (2 * s.nyquist[0] * sweep_folds(s.velocity, s.flags, float(s.nyquist[0]), True) for s in plain)
        return [sweep.velocity + own for sweep, own in zip(sweeps, folds, strict=True)]

    def python():
        result = import_pyart().correct.dealias_region_based(radar, vel_field="VR", check_nyquist_uniform=False)
        return [result["data"].filled(np.nan)]

    return {"ours": lambda: [values for values, _ in dealias_sweeps(sweeps)], "region-dealias": rust, "Py-ART": python}


def refolded(_):
    print("% of gates missing or over 1 m/s wrong: ours, region-dealias, Py-ART; CPU seconds of the first two")
    for prefix in (*TUNED, *HELD_OUT):
        radar = cleaned(prefix)
        true = radar.fields["VR"]["data"]

        def wrong(method, true=true):
            return 100 * (~(abs(np.concatenate(method()) - true.data) <= 1))[~true.mask].mean()

        line = f"{prefix:11} {true.count():7} gates, as it is {wrong(methods(radar)['ours']):.3f}"
        for nyquist in (6.0, 8.0, 12.0):
            folded = (true.data + np.float32(nyquist)) % np.float32(2 * nyquist) - np.float32(nyquist)
            radar.fields["VR"]["data"] = np.ma.masked_invalid(folded)
            radar.instrument_parameters["nyquist_velocity"]["data"][:] = nyquist
            own = methods(radar)
            seconds = map(statistics.median, alternate(own["ours"], own["region-dealias"], rounds=3))
            line += f" | {nyquist:g}: " + " ".join(f"{x:.2f}" for x in (*map(wrong, own.values()), *seconds))
        print(line, flush=True)


def aliased(_):
    print("jumps of over the Nyquist velocity between neighbours, and % of gates left missing")
    for prefix in ALIASED:
        sweeps = as_sweeps(radar := cleaned(prefix))
        results = {
            "measured": [sweep.velocity for sweep in sweeps],
            "ours": methods(radar)["ours"](),
            "ours, dropping none": [values for values, _ in dealias_sweeps(sweeps, drops=False)],
            "region-dealias": methods(radar)["region-dealias"](),
        }
        line = f"{prefix:13}"
        for name, values in results.items():
            jumps = sum(
                (abs(np.diff(own, axis=axis)) > sweep.nyquist[1 - axis :, None]).sum()
                for own, sweep in zip(values, sweeps, strict=True)
                for axis in (0, 1)
            )
            missing = 100 - 100 * np.isfinite(np.concatenate(values)).sum() / radar.fields["VR"]["data"].count()
            line += f" | {name}: {jumps} ({missing:.2f})"
        print(line, flush=True)


if __name__ == "__main__":
    main(refolded, aliased)
