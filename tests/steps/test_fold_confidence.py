"""How sure a sweep's overall fold is, and the winds of soundings that can settle it."""

import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from support import real_file, small_volume, stacks_of, write_uf

from dpqc_dask import DpqcWarning, Settings, apply_qc, open_campaign, open_store, read_volume, reprocess, write_store
from dpqc_dask.catalog.soundings import parse_soundings
from dpqc_dask.model.flags import FOLD_CONFIDENCE, SURE_FOLD

ON = Settings().updated({"dealias.enabled": True})
HEAD = "height_m,temperature_C,wind direction_degree,wind speed_m/s\n"


def gale(path, rays):
    """Simulated: 19 m/s from the west, folded at 8 m/s, with echo on those rays. Returns the true velocity."""
    volume, sweeps, truths = small_volume(rays=360), [], []
    for sweep in volume.sweeps:
        there = np.full((360, sweep.gates), np.nan, "f4")
        there[rays, 100:160] = 0
        truths.append(true := there + 19 * np.sin(np.radians(sweep.azimuth))[:, None])
        fields = {"DZ": there + 30, "VR": (true + 8) % 16 - 8}
        sweeps.append(replace(sweep, fields=fields, nyquist_velocity=8.0))
    write_uf(path, replace(volume, sweeps=sweeps))
    return np.array(truths)


def sounding(path, speed=19):
    path.write_text(HEAD + "".join(f"{km * 1000},{20 - 6 * km},270,{speed}\n" for km in range(8)))
    return path


def stack_of(store):
    (stack,) = stacks_of(open_store(store)).values()
    return stack


def test_echo_all_around_is_sure(tmp_path, store):
    true = gale(tmp_path / "a.uf", slice(None))
    assert not reprocess(tmp_path / "a.uf", store, ON, workers=0).unsure_folds
    np.testing.assert_allclose(stack_of(store)["VC"][0], true, atol=0.05)
    assert (stack_of(store)[FOLD_CONFIDENCE] > 0.99).all()


def test_a_narrow_sector_is_flagged_on_every_path_and_a_sounding_settles_it(tmp_path, store):
    true = gale(source := tmp_path / "a.uf", slice(85, 95))
    with pytest.warns(DpqcWarning, match="fold of VC is not sure in 2 sweeps of 1 volume of SIMA"):
        reprocess(source, store, ON, workers=0)
    stored = stack_of(store).compute()
    assert np.nanmin(abs(stored["VC"][0] - true)) > 15 and (stored[FOLD_CONFIDENCE] < SURE_FOLD).all()
    with pytest.warns(DpqcWarning, match="fold of VC is not sure in 2 sweeps"):
        assert apply_qc(read_volume(source), ON)["sweep_1"][FOLD_CONFIDENCE] == stored[FOLD_CONFIDENCE][0, 1]
    (lazy,) = stacks_of(apply_qc(open_campaign(source, ON))).values()
    write_store(lazy, tmp_path / "copy", workers=0)
    np.testing.assert_array_equal(stack_of(tmp_path / "copy")[FOLD_CONFIDENCE], stored[FOLD_CONFIDENCE])

    winds = sounding(tmp_path / "s.csv")
    assert not reprocess(source, store, ON, soundings=winds, workers=0).unsure_folds
    np.testing.assert_allclose(stack_of(store)["VC"][0], true, atol=0.05)
    (raw,) = stacks_of(open_campaign(source, ON, soundings=winds)).values()
    for lazy in (apply_qc(raw), apply_qc(raw, ON), apply_qc(raw.isel(range=[*range(190), 195]))):
        np.testing.assert_allclose(lazy["VC"][0, ..., :190], true[..., :190], atol=0.05)


@pytest.mark.parametrize(
    ("changes", "counts"),
    [({}, False), ({"dealias.enabled": True}, True), ({"dealias.enabled": True, "dealias.use_sounding": False}, False)],
)
def test_winds_count_only_where_they_are_used(tmp_path, store, changes, counts):
    gale(source := tmp_path / "a.uf", slice(None))
    for speed in (19, 21):
        summary = reprocess(source, store, overrides=changes, soundings=sounding(tmp_path / "s.csv", speed), workers=0)
    assert summary.processed == counts
    assert json.loads(stack_of(store)["settings"].item())["dealias"]["wind"][:1] == [[0, 21, 0]] * counts


@pytest.mark.parametrize(
    ("prefix", "height", "direction", "speed"),
    [
        ("may22", 1500, 175, 33 * 0.5144),
        ("bna", 500, 197, 27 * 0.5144),
        ("wyoming", 1000, 179, 20),
        ("14061619", 500, 147, 27 * 0.5144),
        ("ord", 500, 81, 24.6 * 0.5144),
        ("USM", 1500, 58, 1.7),
    ],
)
def test_the_winds_of_each_format(prefix, height, direction, speed):
    levels = {level[0]: level[1:] for level in parse_soundings(real_file(prefix).read_text())[0].wind.levels}
    expected = -speed * np.sin(np.radians(direction)), -speed * np.cos(np.radians(direction))
    np.testing.assert_allclose(levels[height], expected, atol=0.4)


def test_units_and_gaps():
    (found,) = parse_soundings("height,temperature,DRCT,SKNT\n0,9,180,20\n500,-1,180,20\n900,-2,,\n5000,-30,90,20\n")
    assert found.wind.levels == ((0, 0, 10.3), (500, 0, 10.3), (5000, -10.3, 0))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HEAD + "0,9,400,5\n3000,-9,90,5\n", "400 degrees"),
        (HEAD + "0,9,NW,5\n3000,-9,90,5\n", "line 2"),
        (HEAD.replace("_m/s", "") + "0,9,40,5\n3000,-9,90,5\n", "no unit"),
    ],
)
def test_bad_winds_spoil_no_melting_level_and_are_told_only_if_wanted(tmp_path, text, cause):
    gale(source := tmp_path / "a.uf", slice(None))
    (path := tmp_path / "s.csv").write_text(text)
    with warnings.catch_warnings(action="error", category=DpqcWarning):
        (stack,) = stacks_of(open_campaign(source, soundings=path)).values()
    assert stack["melting_level"] == 1500
    with pytest.warns(DpqcWarning, match=rf"cannot use the winds of 1 soundings; in s\.csv.*{cause}"):
        open_campaign(source, ON, soundings=path)


def test_a_real_volume_that_comes_out_one_fold_off_is_flagged():
    tree = read_volume(real_file("KAPX"))
    for name, sweep in tree.children.items():
        low = sweep.to_dataset().drop_vars("ray_nyquist", errors="ignore")
        tree[name] = low.assign(VR=(low["VR"] + 6) % 12 - 6, nyquist_velocity=6.0)
    with pytest.warns(DpqcWarning, match="fold of VC is not sure"):
        assert apply_qc(tree, ON)["sweep_0"][FOLD_CONFIDENCE] < SURE_FOLD
