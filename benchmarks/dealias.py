"""The figures of docs/dealiasing.md: OMP_NUM_THREADS=1 python benchmarks/dealias.py [refolded] [aliased] [sure]

The first two need `pip install region-dealias`. All methods get the same gates: those that the paper's settings keep.
"""

import statistics
from collections import defaultdict
from dataclasses import replace

import numpy as np
from common import DATA, alternate, main

from dpqc_dask import apply_qc, read_volume, to_pyart
from dpqc_dask.model.flags import SURE_FOLD
from dpqc_dask.read.level2_decoders import import_pyart
from dpqc_dask.steps.dealias.volume import Doppler, dealias_sweeps, dealias_volume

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


def simulated_sounding(sweeps):
    """The wind that fits the true velocities, every 500 m. No real sounding goes with these volumes."""
    rows = []
    for sweep in sweeps:
        rays, gates = np.nonzero(sweep.flags == 0)
        az, el, km = np.radians(sweep.azimuth[rays]), np.radians(sweep.elevation[rays]), sweep.range_m[gates] / 1000
        level = sweep.velocity[rays, gates] + 2.5 * np.sin(el)
        rows.append(np.c_[km * np.sin(el) + km**2 / 17_000, np.sin(az) * np.cos(el), np.cos(az) * np.cos(el), level])
    table, levels = np.concatenate(rows), []
    for km in np.arange(0.25, 12, 0.5):
        if len(own := table[abs(table[:, 0] - km) < 0.25]) > 100:
            beams = own[:, 1:3]
            levels.append(
                [1000 * km, *np.linalg.solve(beams.T @ beams + len(own) / 200 * np.eye(2), beams.T @ own[:, 3])]
            )
    return np.reshape(levels, (-1, 3))


def rated(sweeps, nyquist, wind=()):
    """The % of gates that are wrong, and for each sweep whether over a third are, and whether it is flagged."""
    low = np.float32(nyquist)
    folded = [replace(s, velocity=(s.velocity + low) % (2 * low) - low, nyquist=0 * s.nyquist + low) for s in sweeps]
    results = dealias_volume(folded, True, wind)
    wrong = [~(abs(one.values - s.velocity) <= 1)[s.flags == 0] for one, s in zip(results, sweeps, strict=True)]
    marks = [(own.mean() > 1 / 3, one.confidence < SURE_FOLD) for own, one in zip(wrong, results, strict=True)]
    return 100 * np.concatenate(wrong).mean(), marks


def sure(_):
    print("% of gates wrong (sweeps flagged), at 6, 8 and 12 m/s; then at 6 m/s with soundings that are off by so much")
    totals = defaultdict(list)
    for prefix in (*TUNED, *HELD_OUT, *ALIASED):
        sweeps = as_sweeps(cleaned(prefix))
        flagged = sum(one.confidence < SURE_FOLD for one in dealias_volume(sweeps))
        line = f"{prefix:13}{len(sweeps):3} sweeps, as it is ({flagged})"
        if prefix not in ALIASED:
            wind = simulated_sounding(sweeps)
            cases = [(f"{nyquist}", nyquist, ()) for nyquist in (6, 8, 12)]
            cases += [(f"off {off}", 6, wind + np.array([0, off, off])) for off in (0, 3, -3)]
            for name, nyquist, own in (*cases, ("reversed", 6, wind * [1, -1, -1])):
                wrong, marks = rated(sweeps, nyquist, own)
                totals[name] += marks
                line += f" | {name}: {wrong:.2f} ({sum(flagged for _, flagged in marks)})"
        print(line, flush=True)
    for name, marks in totals.items():
        bad, flagged = np.transpose(marks)
        print(
            f"{name}: flagged {flagged[bad].sum()} of {bad.sum()} wrong, {flagged[~bad].sum()} of {(~bad).sum()} right"
        )


if __name__ == "__main__":
    main(refolded, aliased, sure)
