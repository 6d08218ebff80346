"""The labelled cells and gates that the networks learn from.

Each remembers its sites, so that a site can be left out whole.
"""

import zlib
from typing import NamedTuple

import numpy as np
from clutter import MARKED, ground_of
from labels import CLUTTER, FALSE, WEATHER
from scenes import NAMES, scenes_of, varied
from volumes import CASES, DRY, FOR_GATES

from dpqc_dask.steps.auto import clutter
from dpqc_dask.steps.auto.features import PEAK, STRONG_DBZ, WITH_RH, describe_cells, gates_per_cell
from dpqc_dask.steps.auto.rh_gain import rh_gain
from dpqc_dask.steps.auto.score import DUAL_POL_SHARE

SITES = sorted({case.site for case in (*CASES, *FOR_GATES)})
SCENES_PER_CASE, CELLS_PER_SCENE, GATES_PER_SCENE = 160, 220, 400
MIXED_SHARE = 0.3  # of the wet scenes, which are laid over a dry scene or over clutter
WEAK_WEIGHT = 0.03  # of a gate under 5 dBZ


class Samples(NamedTuple):
    features: np.ndarray
    is_weather: np.ndarray
    needs_polarimetry: np.ndarray
    sites: np.ndarray  # two for each, as places in SITES

    def without(self, sites):
        kept = ~np.isin(self.sites, [SITES.index(site) for site in sites]).any(1)
        return Samples(*(column[kept] for column in self))


def _drawn(weight, is_weather, count, rng):
    """Weather among false echo, and the reverse, must not be drowned by the larger class."""
    for own in (is_weather, ~is_weather):
        weight[own] /= np.sqrt(max(weight[own].sum(), 1))
    return rng.choice(len(weight), count, p=weight / weight.sum()) if count else np.zeros(0, int)


def _arrays(scene):
    own = (*(scene.fields[name] for name in NAMES), scene.angle, scene.elevation, scene.range_m)
    return [np.ascontiguousarray(values, "f4") for values in own]


def _cells(scene, rng):
    cz, *_, range_m = arrays = _arrays(scene)
    rays, cells, features = describe_cells(*arrays, float(scene.period), 1.0, -np.inf)
    starts = np.arange(0, len(range_m), gates_per_cell(range_m))
    worth = np.where(cz >= 5, 1, WEAK_WEIGHT * np.isfinite(cz)).astype("f4")
    weather, false = (
        np.add.reduceat(worth * (scene.labels == kind), starts, 1)[rays, cells] for kind in (WEATHER, FALSE)
    )
    weight = abs(weather - false).astype(float) * (features[PEAK] > -0.1)
    count = min(CELLS_PER_SCENE, np.count_nonzero(features[PEAK, weight > 0] >= 5 / 70))
    chosen = _drawn(weight, weather > false, count, rng)
    return features[:, chosen].T, (weather > false)[chosen]


def _gates(scene, rng):
    cz, dr, rh, ph, vr, angle, elevation, range_m = arrays = _arrays(scene)
    period, gain = float(scene.period), rh_gain(cz, rh)
    rays, cells, features = describe_cells(*arrays, period, gain, STRONG_DBZ)
    dual = np.flatnonzero(features[WITH_RH] >= DUAL_POL_SHARE)
    rows, gates = clutter.rough_gates(cz, dr, rh, ph, elevation, range_m, period, gain, rays, cells, dual)
    labels = scene.labels[rays[rows], gates]
    # Strong echo is rare, but most of the rain is in it.
    weight = np.isin(labels, (WEATHER, CLUTTER)) * np.where(cz[rays[rows], gates] >= 35, 3.0, 1.0)
    chosen = _drawn(weight, labels == WEATHER, min(GATES_PER_SCENE, np.count_nonzero(weight)), rng)
    described = np.empty((clutter.FEATURES, chosen.size), "f4")
    clutter.describe_gates(
        cz, dr, rh, ph, vr, clutter.rays_beside(angle), range_m, period, gain, rays, features, rows[chosen],
        gates[chosen], described,
    )  # fmt: skip
    return described.T, labels[chosen] == WEATHER


def _one_of(scenes, sizes, rng):
    return scenes[rng.choice(len(scenes), p=sizes / sizes.sum())]


def _sizes(scenes):
    return np.array([scene.taught().sum() ** 0.6 for scene in scenes])


def _labelled(examples, scene, site, other):
    features, answers = examples
    sites = np.tile(np.int8([SITES.index(site), SITES.index(other)]), (len(answers), 1))
    return features, answers, np.full(len(answers), scene.needs_polarimetry), sites


def _joined(parts):
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))


@np.errstate(all="ignore")
def gather_cells():
    dry, parts = [(case, scenes_of(case)[0]) for case in DRY], []
    for case in CASES:
        rng, scenes = np.random.default_rng(zlib.crc32(case.pattern.encode())), scenes_of(case)
        is_wet, sizes = case.clean_km is not None, _sizes(scenes)
        repeats = 2 if case.site == "KFDR" else 1  # four volumes of one hour
        for _ in range(SCENES_PER_CASE // repeats // (1 if case.scored else 2)):
            scene, (other, false_echo) = _one_of(scenes, sizes, rng), dry[rng.integers(len(dry))]
            if not (is_wet and scene.is_ppi and scene.gate_m == 250 and rng.random() < MIXED_SHARE):
                other, false_echo = case, None
            scene = varied(scene, is_wet, false_echo, rng)
            parts.append(_labelled(_cells(scene, rng), scene, case.site, other.site))
    return _joined(parts)


@np.errstate(all="ignore")
def gather_gates():
    parts = []
    for case in FOR_GATES:
        rng, scenes = np.random.default_rng(zlib.crc32(case.pattern.encode())), scenes_of(case, with_marks=True)
        # Chenies has the only marks that owe nothing to a filter.
        share = 2 if case.site == "Chenies" else 1 if case.scored or case.pattern in MARKED.values() else 0.5
        sizes = _sizes(scenes)
        for _ in range(int(SCENES_PER_CASE * share)):
            scene, other, ground = _one_of(scenes, sizes, rng), case.site, None
            if scene.is_ppi and rng.random() < MIXED_SHARE:
                ground = ground_of(other := str(rng.choice(list(MARKED))))
            scene = varied(scene, True, None, rng, for_gates=True, ground=ground)
            parts.append(_labelled(_gates(scene, rng), scene, case.site, other))
    return _joined(parts)
