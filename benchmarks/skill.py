"""The paper's settings against the enhanced profile: python benchmarks/skill.py

All but the Heidke score are proxies, from the lowest sweep of model-labelled volumes.
"""

import numpy as np
from common import real_file, show

from dpqc_dask import Settings, apply_qc, read_volume
from dpqc_dask.demo import simulated_campaign
from dpqc_dask.demo.simulation import KINDS, MELTING_LEVEL_KM

PROFILES = Settings(), Settings(profile="enhanced")


def lowest_sweep(prefix):
    """Reflectivity, range in km, and what each profile keeps."""
    sweep = read_volume(real_file(prefix))["sweep_0"].to_dataset()
    kept = [apply_qc(sweep, settings)["qc_flags"].values == 0 for settings in PROFILES]
    return sweep["DZ"].values, sweep["range"].values / 1000, kept


def share_kept(prefixes, region):
    sweeps = [lowest_sweep(prefix) for prefix in prefixes]
    total = sum(region(dbz, km).sum() for dbz, km, _ in sweeps)
    return [sum((region(dbz, km) & kept[n]).sum() for dbz, km, kept in sweeps) / total for n in (0, 1)]


def heavy(dbz, km):
    return (dbz >= 35) & (km >= 40) & (km <= 150)


def heidke(settings):
    """Over the simulated gates of 5 dBZ and more, in all sweeps."""
    table = np.zeros((2, 2))
    settings = settings.updated({"qc_height.km": MELTING_LEVEL_KM - 1})
    for volume, truths in simulated_campaign():
        for sweep, truth in zip(apply_qc(volume.to_datatree(), settings).children.values(), truths, strict=True):
            echo = sweep["DZ"].values >= 5
            real, kept = truth[echo] == KINDS.index("precipitation"), sweep["qc_flags"].values[echo] == 0
            table += np.bincount(2 * real + kept, minlength=4).reshape(2, 2)
    chance = table.sum(0) @ table.sum(1) / table.sum()
    return (np.trace(table) - chance) / (table.sum() - chance)


def main():
    dry = ("KLOT20220317", "KTLX", "KLSX", "KDMX")
    paper, enhanced = (100 * share for share in share_kept(dry, lambda dbz, km: (dbz >= 5) & (km <= 150)))
    show("false echo left on dry days, %", enhanced, f"paper {paper:.3f}")
    paper, enhanced = (100 - 100 * share for share in share_kept(("KLBB", "KFWS", "KCRP"), heavy))
    show("heavy rain lost, %", enhanced, f"paper {paper:.3f}")
    dbz, km, (paper, enhanced) = lowest_sweep("KLOT20210729")
    show("strong clutter that stays removed, %", 100 * (~enhanced[heavy(dbz, km) & ~paper]).mean())
    _, _, (paper, enhanced) = lowest_sweep("KLOT20210215")
    show("snow kept, % of the paper's", 100 * enhanced.sum() / paper.sum())
    paper, enhanced = map(heidke, PROFILES)
    show("Heidke skill, simulated", enhanced, f"paper {paper:.4f}")
    paper, enhanced = share_kept(("KLOT20201019",), lambda dbz, km: (dbz >= 5) & (km <= 90))
    print(f"birds left within 90 km: paper {paper:.1%}, enhanced {enhanced:.1%}")
    for prefix in ("KLBB", "KCRP", "KLOT20210729", "cor-main", "SUR210819000227", "MLL"):
        _, _, (paper, enhanced) = lowest_sweep(prefix)
        print(f"{prefix}: enhanced keeps {enhanced.sum() / paper.sum():.1%} as many gates")


if __name__ == "__main__":
    main()
