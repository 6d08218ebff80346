"""Labelled pieces of real sweeps, changed at random into what other radars and days would show."""

from dataclasses import dataclass, replace

import numpy as np
from clutter import MARKED, marks, over_ground
from labels import CLUTTER, FALSE, UNKNOWN, WEATHER, label
from scipy.ndimage import uniform_filter
from volumes import EARTH_KM, fields_of, scan_angle, volume_of

NAMES = ("Z", "DR", "RH", "PH", "VR")
WIDTH_DEG = 70
DENSE_SHARE = 0.08  # of the gates; biology fills more, and clutter less


@dataclass
class Scene:
    fields: dict[str, np.ndarray]  # all of NAMES
    labels: np.ndarray
    angle: np.ndarray
    elevation: np.ndarray
    range_m: np.ndarray
    period: float
    is_ppi: bool
    needs_polarimetry: bool = False  # its false echo was made to look like weather in reflectivity

    @property
    def gate_m(self):
        return float(self.range_m[1] - self.range_m[0])

    @property
    def height_km(self):
        km = self.range_m / 1000
        return km * np.sin(np.radians(self.elevation.min())) + km**2 / (2 * EARTH_KM)

    def cut(self, rays=slice(None), gates=slice(None)):
        fields = {name: values[rays][:, gates].copy() for name, values in self.fields.items()}
        return replace(
            self, fields=fields, labels=self.labels[rays][:, gates].copy(), angle=self.angle[rays],
            elevation=self.elevation[rays], range_m=self.range_m[gates],
        )  # fmt: skip

    def taught(self):
        return (self.labels != UNKNOWN) & (self.fields["Z"] >= 5)


def scenes_of(case, with_marks=False):
    volume, scenes = volume_of(case.pattern), []
    for sweep in (sweep for sweep in volume.sweeps if {"DZ", "ZT"} & sweep.fields.keys()):
        fields = fields_of(volume, sweep)
        scene = Scene(
            {name: fields.get(name, np.full_like(fields["Z"], np.nan)) for name in NAMES}, label(case, sweep, fields),
            scan_angle(sweep), sweep.elevation, sweep.range, volume.phase_period if volume.phase_period > 0 else 360,
            sweep.grid.mode == "ppi",
        )  # fmt: skip
        if with_marks and MARKED.get(case.site) == case.pattern and sweep is volume.sweeps[0]:
            scene = _as_marked(scene, case.site)
        if scene.taught().sum() >= 20:
            last = np.flatnonzero((scene.labels != UNKNOWN).any(0))[-1]
            scenes.append(scene.cut(np.argsort(scene.angle), slice(0, last + 40)))
    return scenes


def _as_marked(scene, site):
    """Unfiltered, and with the radar's own marks of clutter in place of our rules."""
    dbz, clutter, clean = marks(site)
    doubtful = (scene.labels == WEATHER) & (dbz >= 5) & ~clean
    labels = np.select([clutter, doubtful], [CLUTTER, UNKNOWN], scene.labels).astype("i1")
    return replace(scene, fields=scene.fields | {"Z": dbz}, labels=labels)


def sector(scene, rng):
    if not scene.is_ppi:
        return scene.cut()
    rays, counts = len(scene.angle), np.sqrt(scene.taught().sum(1))
    half = rays * WIDTH_DEG // 720
    return scene.cut((rng.choice(rays, p=counts / counts.sum()) + np.arange(-half, half)) % rays)


def moved(scene, km):
    """Further out, or nearer by cutting off its start."""
    gates = round(km * 1000 / scene.gate_m)
    if gates < 0:
        near = scene.cut(gates=slice(min(-gates, len(scene.range_m) // 2), None))
        return replace(near, range_m=scene.range_m[: len(near.range_m)])
    return _padded(scene, gates, 0)


def far_away(scene, km):
    """As anomalous propagation and chaff appear. Its weakest parts sink into the noise."""
    scene = moved(scene, km)
    scene.fields["Z"] += 5
    scene.needs_polarimetry = np.isfinite(scene.fields["Z"]).mean() > DENSE_SHARE
    silent = scene.fields["Z"] < _noise_dbz(scene, -5)
    for values in scene.fields.values():
        values[silent] = np.nan
    return scene


def _padded(scene, before, after):
    pad = ((0, 0), (before, after))
    fields = {name: np.pad(values, pad, constant_values=np.nan) for name, values in scene.fields.items()}
    range_m = scene.range_m[0] + scene.gate_m * np.arange(fields["Z"].shape[1], dtype="f4")
    return replace(scene, fields=fields, labels=np.pad(scene.labels, pad), range_m=range_m)


def coarser(scene, rays, gates):
    """Reflectivity is averaged as a signal processor would; the rest is thinned."""
    whole = scene.cut(slice(len(scene.angle) // rays * rays), slice(len(scene.range_m) // gates * gates))
    power = np.nan_to_num(10 ** (whole.fields["Z"] / 10)).reshape(len(whole.angle) // rays, rays, -1, gates)
    thin = whole.cut(slice(None, None, rays), slice(None, None, gates))
    thin.fields["Z"] = 10 * np.log10(power.mean((1, 3))) + 0 * thin.fields["Z"]
    return thin


def as_old_level2(scene):
    """Single-pol, with each kilometre of reflectivity repeated on the gates of velocity."""
    scene = coarser(scene, 2 if len(scene.angle) > 1.5 * WIDTH_DEG else 1, 1)
    dbz = coarser(scene, 1, 4).fields["Z"].repeat(4, 1)
    scene = scene.cut(gates=slice(dbz.shape[1]))
    scene.fields |= {"Z": dbz} | dict.fromkeys(("DR", "RH", "PH"), dbz * np.nan)
    return scene


def mixed(wet, dry):
    """Weather seen through false echo, on the same gates. Where the two compete, neither is taught."""
    if len(dry.angle) != len(wet.angle):
        dry = dry.cut(np.arange(len(wet.angle)) * len(dry.angle) // len(wet.angle))
    gates = max(len(wet.range_m), len(dry.range_m))
    wet, dry = (_padded(one, 0, gates - len(one.range_m)) for one in (wet, dry))
    a, b = wet.fields, dry.fields
    ours, theirs = (np.nan_to_num(10 ** (one["Z"] / 10)) for one in (a, b))
    share = ours / (ours + theirs)
    usual = np.angle(np.nansum(np.exp(1j * np.radians(b["PH"][::5]))))
    both = share * a["RH"] + (1 - share) * b["RH"] * np.exp(1j * (np.radians(b["PH"]) - usual))
    blend = {"RH": abs(both), "PH": a["PH"] + np.degrees(np.angle(both)), "DR": share * a["DR"] + (1 - share) * b["DR"]}
    fields = {name: np.where(share > 0.5, a[name], b[name]) for name in NAMES}
    fields |= {name: np.where(np.isnan(values), fields[name], values) for name, values in blend.items()}
    fields["Z"] = np.where(share >= 0, 10 * np.log10(ours + theirs), np.nan)
    false = (share < 0.25) & (dry.labels == FALSE) & ~((a["Z"] >= 5) & (wet.labels != FALSE))
    return replace(wet, fields=fields, labels=np.where(share > 0.7, wet.labels, false * FALSE).astype("i1"))


def thicken(scene, rng):
    """Dense flocks and swarms are smoother and purer than most false echo."""
    fields, scene.needs_polarimetry = scene.fields, True
    fields["RH"] = fields["RH"] + rng.uniform(0, 0.6) * (0.9 - fields["RH"])
    for name in ("Z", "DR", "VR", "PH"):
        wave = np.exp(2j * np.pi * fields[name] / scene.period) if name == "PH" else fields[name]
        known = np.isfinite(wave)
        local = uniform_filter(np.where(known, wave, 0), (3, 9)) / uniform_filter(known.astype("f4"), (3, 9))
        ripple = np.angle(wave / local) * scene.period / (2 * np.pi) if name == "PH" else wave - local
        fields[name] = fields[name] - rng.uniform(0.1, 0.8 if name == "PH" else 0.6) * ripple


def attenuate(scene, rng):
    """As at C and X band: behind a core, Z and DR fall while the phase rises."""
    fields = scene.fields
    rain = np.where(scene.labels == WEATHER, np.minimum(fields["Z"], 54), np.nan)
    loss = np.nan_to_num(10 ** (0.078 * rain)) * rng.uniform(1e-5, 1.5e-4) * scene.gate_m / 500
    path = np.minimum(loss.cumsum(1), 45).astype("f4")
    backscatter = rng.uniform(0, 4) * np.nan_to_num(np.clip(fields["DR"] - 1.3, 0, 3) * (rain > 35))
    fields["PH"] = (fields["PH"] + path / rng.uniform(0.08, 0.32) + backscatter) % scene.period
    fields["Z"], fields["DR"] = fields["Z"] - path, fields["DR"] - path * rng.uniform(0.12, 0.35)


def _noise_dbz(scene, at_100_km):
    return at_100_km + 20 * np.log10(np.maximum(scene.range_m, 500) / 1e5)


def _fill_with_noise(scene, where, dbz, rh, rng):
    count, fields = np.count_nonzero(where), scene.fields
    noise = {
        "Z": np.broadcast_to(dbz, where.shape)[where] + rng.normal(0, rng.uniform(0.7, 3), count),
        "RH": rng.normal(rh, 0.12, count).clip(0.02, 1.05),
        "PH": rng.normal(0, rng.uniform(25, 200), count) % scene.period,
        "DR": rng.normal(rng.uniform(-3, 3), rng.uniform(1, 3), count),
        "VR": rng.uniform(-15, 15, count),
    }
    for name, values in noise.items():
        fields[name][where] = values if np.isfinite(fields[name]).any() else np.nan
    scene.labels[where] = FALSE


def deafen(scene, rng):
    """A less sensitive radar, which may not correct RH for noise, and may not blank its noise."""
    fields, floor = scene.fields, _noise_dbz(scene, rng.uniform(-6, 12))
    noise = 10 ** ((floor - fields["Z"]) / 10)
    scatter = np.sqrt(noise / (1 + noise)) * rng.uniform(0.3, 1)
    for name, size in (("PH", 22), ("DR", 1.8), ("RH", 0.09)):
        fields[name] = fields[name] + size * scatter * rng.standard_normal(noise.shape, "f4")
    if rng.random() < 0.5:
        fields["RH"] = fields["RH"] / (1 + noise * rng.uniform(0.2, 0.8))
    silent = ~(noise <= 1)
    if rng.random() < 0.2:
        _fill_with_noise(scene, silent, floor - 3, rng.uniform(0.1, 0.4), rng)
    else:
        for values in fields.values():
            values[silent] = np.nan


def add_spikes(scene, rng):
    for _ in range(rng.integers(1, 4)):
        ray, dbz = rng.integers(len(scene.angle)), _noise_dbz(scene, rng.uniform(0, 25))
        where = np.zeros(scene.labels.shape, bool)
        where[ray : ray + rng.integers(1, 4)] = rng.random(len(dbz)) < rng.uniform(0.4, 1.5)
        hidden = where & (scene.fields["Z"] >= 5) & (scene.labels == WEATHER)
        _fill_with_noise(scene, where & ~hidden & ~(scene.fields["Z"] > dbz - 3), dbz, rng.uniform(0.2, 0.85), rng)


def varied(scene, is_wet, false_echo, rng, *, for_gates=False, ground=None):
    """`false_echo` is a dry scene to lay under this one, or None. `ground` is clutter to lay under it.

    The networks for cells see no rain over clutter, which would teach them to keep wind farms.
    """
    scene = sector(scene, rng)
    if not is_wet and rng.random() < 0.25:
        scene = far_away(scene, rng.uniform(40, 180))
    elif rng.random() < 0.4:
        scene = moved(scene, rng.uniform(-120, 60) if is_wet else rng.uniform(0, 40))
    if is_wet and scene.is_ppi and rng.random() < 0.35:
        scene.elevation = np.full_like(scene.elevation, rng.uniform(0.3, 1.5))
    if rng.random() < 0.6:
        scene.fields["Z"] += rng.uniform(-16, 8) if is_wet else rng.uniform(-3, 10)
    if not is_wet and rng.random() < 0.35 and np.isfinite(scene.fields["Z"]).mean() > DENSE_SHARE:
        thicken(scene, rng)
    if for_gates and rng.random() < 0.2:
        attenuate(scene, rng)
    if for_gates and rng.random() < 0.15:  # fewer pulses
        for name, most in (("Z", 1.5), ("DR", 0.4), ("PH", 4)):
            scene.fields[name] += rng.uniform(0, most) * rng.standard_normal(scene.labels.shape, "f4")
    if false_echo:
        scene = mixed(scene, sector(false_echo, rng))
    if rng.random() < 0.25:
        deafen(scene, rng)
    if scene.is_ppi and rng.random() < 0.12:
        add_spikes(scene, rng)
    if scene.is_ppi and scene.gate_m <= 250 and not (scene.labels == CLUTTER).any() and (chance := rng.random()) < 0.3:
        is_old = chance < 0.1 and not scene.needs_polarimetry
        scene = as_old_level2(scene) if is_old else coarser(scene, rng.integers(1, 3), rng.choice([1, 2, 4]))
    if ground and np.isfinite(scene.fields["RH"]).any():
        scene = over_ground(scene, ground, rng)
    scene.fields["DR"] += rng.uniform(-4, 4) * (rng.random() < 0.8)
    scene.fields["RH"] *= rng.uniform(0.94 if for_gates else 0.97, 1) if is_wet and rng.random() < 0.15 else 1
    for name, chance in (("VR", 0.35), ("DR", 0.07), ("PH", 0.07)):
        if rng.random() < chance:
            scene.fields[name] *= np.nan
    return scene
