"""Ground clutter with a known answer: marked by the radar's own Doppler processing, and laid under rain."""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import netCDF4
import numpy as np
from labels import CLUTTER, UNKNOWN, WEATHER
from scipy.ndimage import gaussian_filter
from volumes import DATA, volume_of

# By site, the files in which the radar marks its clutter. King City's are left out: their RH is filtered too.
MARKED = {
    "Chenies": "chenies*", "Surgavere": "SUR210819000227*", "Bonn": "2014-08-10*.mvol", "CASRA": "CASRA*.h5",
    "CASB": "CASBV*",
}  # fmt: skip
FARTHEST_KM = {"Bonn": 35}  # beyond it, ZT is mostly noise
FILTERED_SHARE = 0.3  # of radars, which take part of the clutter out of their other fields, but not out of ZT
DOMINANT = 0.72  # of the power, which is 4 dB more than the rest


def marks(site):
    """On the first sweep: its unfiltered reflectivity, the gates of clutter, and those without any."""
    sweep = volume_of(MARKED[site]).sweeps[0]
    if site == "Chenies":
        with netCDF4.Dataset(next(DATA.glob(f"**/{MARKED[site]}"))) as file:
            rays = [abs(file["azimuth"][:] - azimuth).argmin() for azimuth in sweep.azimuth]
            change, dbz = file["CI"][:].filled(np.nan)[rays], sweep.values("DZ")
        return dbz, (change < 3) & (dbz >= 5), (change >= 6) & (dbz >= 5)
    dbz, near = sweep.values("ZT"), sweep.range <= 1000 * FARTHEST_KM.get(site, 60)
    filtered = dbz - sweep.values("DZ")
    return dbz, (dbz >= 15) & ~(filtered < 10) & near, (dbz >= 5) & (filtered < 1.5)


class Ground(NamedTuple):
    """Clutter alone, in the order of azimuth, with the phase counted from the radar's own."""

    dbz: np.ndarray
    dr: np.ndarray
    rh: np.ndarray
    ph: np.ndarray


@cache
def ground_of(site):
    sweep, rng = volume_of(MARKED[site]).sweeps[0], np.random.default_rng(0)
    dbz, clutter, _ = marks(site)
    dr, rh, ph = (sweep.values(name) for name in ("DR", "RH", "PH"))
    ph = ph - np.degrees(np.angle(np.nansum(np.exp(1j * np.radians(ph[clutter & (rh > 0.8)])))))
    dr = dr - np.nanmedian(dr[clutter])
    made_up = rng.normal(0, 3.5, dr.shape), rng.uniform(0.4, 1, dr.shape), rng.normal(0, 60, dr.shape)
    fields = [np.where(np.isnan(own), made, own) for own, made in zip((dr, rh, ph), made_up, strict=True)]
    gates = slice(0, np.flatnonzero(clutter.any(0))[-1] + 1, 2 if sweep.grid.gate_spacing < 150 else 1)
    order = np.argsort(sweep.azimuth)
    return Ground(*(own[order, gates].astype("f4") for own in (np.where(clutter, dbz, np.nan), *fields)))


def _piece(ground, rays, rng):
    counts, step = np.isfinite(ground.dbz).sum(1), rng.integers(1, 3) if len(ground.dbz) > 400 else 1
    chosen = (rng.choice(len(counts), p=counts / counts.sum()) + step * (np.arange(rays) - rays // 2)) % len(counts)
    direction = rng.choice([1, -1])
    return Ground(*(own[chosen, ::direction] for own in ground))


def over_ground(scene, ground, rng):
    """The powers of both channels and their complex correlation add up. The stronger part gives the label."""
    wet = np.flatnonzero((scene.labels == WEATHER).any(0) & (scene.height_km < 2))
    if not wet.size:
        return scene
    piece, scene = _piece(ground, len(scene.angle), rng), replace(scene, needs_polarimetry=True)
    start = max(0, rng.choice(wet) - rng.integers(piece.dbz.shape[1]))
    span = slice(start, min(start + piece.dbz.shape[1], wet[-1] + 1))
    dbz, dr, rh, ph = (own[:, : span.stop - start] for own in piece)
    hills = gaussian_filter(rng.standard_normal(dbz.shape), rng.uniform(1, 4))
    dbz = dbz + rng.uniform(-18, 8) + np.minimum(hills / hills.std() - rng.uniform(-2, 1), 0) * 25
    rain = {name: values[:, span] for name, values in scene.fields.items()}
    ours, theirs = (np.nan_to_num(10 ** (own / 10)) for own in (rain["Z"], dbz))
    known = np.isfinite(rain["DR"] + rain["RH"] + rain["PH"])
    present = (theirs > 0.5) & (known | (ours == 0))
    rain_dr, rain_rh = np.nan_to_num(rain["DR"]), np.nan_to_num(rain["RH"])
    usual = np.angle(np.nansum(rain["RH"] ** 8 * np.exp(2j * np.pi * rain["PH"] / scene.period))) / (2 * np.pi)
    ours_v, theirs_v = ours / 10 ** (rain_dr / 10), theirs / 10 ** (dr / 10)
    share, total = theirs / (ours + theirs), 10 * np.log10(ours + theirs)
    if is_filtered := rng.random() < FILTERED_SHARE:
        left = 10 ** -rng.uniform(0.3, 2)
        theirs, theirs_v = theirs * left, theirs_v * left
    both = rain_rh * np.sqrt(ours * ours_v) + rh * np.sqrt(theirs * theirs_v) * np.exp(1j * np.radians(ph))
    sums = {
        "Z": total,
        "DR": 10 * np.log10((ours + theirs) / (ours_v + theirs_v)),
        "RH": abs(both) / np.sqrt((ours + theirs) * (ours_v + theirs_v)),
        "PH": (np.where(known, rain["PH"], usual * scene.period) + np.degrees(np.angle(both))) % scene.period,
    }
    if not is_filtered and rng.random() < 0.7 and np.isfinite(rain["VR"]).any():  # others filter only velocity
        sums["VR"] = np.where(share > 0.45, rng.normal(0, 0.3, share.shape), rain["VR"] * (1 - share))
    for name, values in sums.items():
        rain[name][present] = values[present]
    labels = scene.labels[:, span]
    labels[present] = np.select([share > DOMINANT, share < 1 - DOMINANT], [CLUTTER, labels], UNKNOWN)[present]
    return scene
