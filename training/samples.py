"""The labelled cells that the networks learn from. Each remembers its sites, so that a site can be left out whole."""

import zlib
from typing import NamedTuple

import numpy as np
from labels import FALSE, WEATHER
from scenes import NAMES, scenes_of, varied
from volumes import CASES, DRY

from dpqc_dask.steps.auto.features import PEAK, describe_cells, gates_per_cell

SITES = sorted({case.site for case in CASES})
SCENES_PER_CASE, CELLS_PER_SCENE = 160, 220
MIXED_SHARE = 0.3
WEAK_WEIGHT = 0.03  # of a gate under 5 dBZ


class Samples(NamedTuple):
    features: np.ndarray
    is_weather: np.ndarray
    needs_polarimetry: np.ndarray
    sites: np.ndarray  # two for each, as places in SITES

    def without(self, sites):
        kept = ~np.isin(self.sites, [SITES.index(site) for site in sites]).any(1)
        return Samples(*(column[kept] for column in self))


def _cells(scene, rng):
    fields = [np.ascontiguousarray(scene.fields[name], "f4") for name in NAMES]
    geometry = [np.ascontiguousarray(values, "f4") for values in (scene.angle, scene.elevation, scene.range_m)]
    rays, cells, features = describe_cells(*fields, *geometry, float(scene.period), -np.inf)
    features = features.T
    starts = np.arange(0, len(scene.range_m), gates_per_cell(geometry[2]))
    worth = np.where(fields[0] >= 5, 1, WEAK_WEIGHT * np.isfinite(fields[0])).astype("f4")
    weather, false = (
        np.add.reduceat(worth * (scene.labels == kind), starts, 1)[rays, cells] for kind in (WEATHER, FALSE)
    )
    weight = abs(weather - false).astype(float) * (features[:, PEAK] > -0.1)
    is_weather = weather > false
    # Weather among false echo, and the reverse, must not be drowned by the larger class.
    for own in (is_weather, ~is_weather):
        weight[own] /= np.sqrt(max(weight[own].sum(), 1))
    count = min(CELLS_PER_SCENE, np.count_nonzero(features[weight > 0, PEAK] >= 5 / 70))
    chosen = rng.choice(len(weight), count, p=weight / weight.sum()) if count else []
    return features[chosen], is_weather[chosen], np.full(count, scene.needs_polarimetry)


def _one_of(scenes, sizes, rng):
    return scenes[rng.choice(len(scenes), p=sizes / sizes.sum())]


def _sizes(scenes):
    return np.array([scene.taught().sum() ** 0.6 for scene in scenes])


def gather():
    dry = [(case, scenes_of(case)[0]) for case in DRY]
    parts = []
    for case in CASES:
        rng, scenes = np.random.default_rng(zlib.crc32(case.pattern.encode())), scenes_of(case)
        is_wet, sizes = case.clean_km is not None, _sizes(scenes)
        repeats = 2 if case.site == "KFDR" else 1  # four volumes of one hour
        for _ in range(SCENES_PER_CASE // repeats // (1 if case.scored else 2)):
            scene, (other, false_echo) = _one_of(scenes, sizes, rng), dry[rng.integers(len(dry))]
            if not (is_wet and scene.is_ppi and scene.gate_m == 250 and rng.random() < MIXED_SHARE):
                other, false_echo = case, None
            with np.errstate(all="ignore"):
                cells = _cells(varied(scene, is_wet, false_echo, rng), rng)
            sites = np.tile(np.int8([SITES.index(case.site), SITES.index(other.site)]), (len(cells[0]), 1))
            parts.append((*cells, sites))
    return Samples(*map(np.concatenate, zip(*parts, strict=True)))
