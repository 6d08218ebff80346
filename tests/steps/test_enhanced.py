import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from support import ROOT, fails, make_sweep, real_data, real_file

from dpqc_dask import Settings, apply_qc, read_volume
from dpqc_dask.demo import START
from dpqc_dask.demo.simulation import KINDS, RADARS, simulate_volume

ENHANCED = Settings(profile="enhanced")
SHAPE = (360, 400)


def only(step, **more):
    return Settings(**{step: {"enabled": True}}, **more)


def patch(value, background, rays, gates):
    values = np.full(SHAPE, background, float)
    values[np.ix_(np.r_[rays], np.r_[gates])] = value
    return values


@given(st.integers(0, 2**32), st.sampled_from([0.1, 0.35, 0.6]), st.booleans())
def test_speckle_agrees_with_plain_labelling(seed, fill, whole_circle):
    echo = np.random.default_rng(seed).random((24, 30)) < fill
    azimuth = np.arange(24) * (15 if whole_circle else 2)
    sweep = make_sweep(azimuth, DZ=np.where(echo, 20, np.nan), RH=None, DR=None, PH=None)
    labels, count = ndimage.label(np.vstack([echo, echo[:1]]) if whole_circle else echo, np.ones((3, 3)))
    for gate in range(30 * whole_circle):  # join across north
        labels[labels == labels[-1, gate]] = labels[0, gate]
    labels = labels[:24]
    areas = np.bincount(
        labels.ravel(), np.tile(sweep["range"].values * 250 * np.radians(azimuth[1]) / 1e6, 24), count + 1
    )
    small = (areas < 3) | (np.bincount(labels.ravel(), minlength=count + 1) < 5)
    np.testing.assert_array_equal(fails(apply_qc(sweep, only("speckle")), "speckle"), echo & small[labels])


@given(st.integers(0, 2**32), st.sampled_from([0.2, 0.4]))
def test_neighbourhood_agrees_with_a_plain_window(seed, bad):
    random = np.random.default_rng(seed)
    dbz = np.where(random.random((360, 30)) < 0.8, 15, np.nan)
    rh = random.choice([0.5, 0.9, 0.99], dbz.shape, p=[bad, 0.65 - bad, 0.35])
    echo = np.isfinite(dbz)

    def around(marks):
        return ndimage.convolve1d(
            ndimage.convolve1d(marks.astype(int), np.ones(3), 0, mode="wrap"), np.ones(21), 1, mode="constant"
        )

    expected = (
        echo & (around(echo & (rh > 0.8)) < 0.65 * around(echo)) & (around(echo & (rh > 0.95)) < 0.4 * around(echo))
    )
    np.testing.assert_array_equal(
        fails(apply_qc(make_sweep(DZ=dbz, RH=rh, PH=None), only("neighbourhood")), "neighbourhood"), expected
    )


@pytest.mark.parametrize("rays", [[100], [359, 0]])
def test_a_spike_goes_at_all_heights_but_a_line_of_showers_stays(rays):
    dbz = patch(12, np.nan, rays, slice(50, 400))
    assert not apply_qc(make_sweep(DZ=dbz, RH=0.4, elevation=10, altitude=5000.0), only("spike"))["CZ"].count()
    assert apply_qc(make_sweep(DZ=dbz, RH=0.99), only("spike"))["CZ"].count() == 350 * len(rays)


def test_a_sector_edge_is_no_spike_and_neither_is_a_layer_in_an_rhi():
    sector = make_sweep(np.r_[340:360, 0:20], DZ=np.full((40, 400), 12), RH=0.9)
    assert not apply_qc(sector, ENHANCED)["qc_flags"].any()
    rhi = make_sweep(np.full(360, 90), np.arange(360) / 10, DZ=patch(12, np.nan, slice(20, 30), slice(50, 400)), RH=0.9)
    assert apply_qc(rhi.swap_dims(azimuth="elevation"), ENHANCED)["CZ"].count() == 3500


@pytest.mark.parametrize(("field", "value", "test"), [("RH", 0.7, "rh"), ("DR", 5.5, "dr"), ("DR", 3.5, "ap")])
def test_storms_are_protected_and_marked(field, value, test):
    storm = make_sweep(DZ=42.0, **{field: patch(value, {"RH": 0.98, "DR": 1}[field], slice(-10, 10), slice(100, 200))})
    paper, protected = apply_qc(storm), apply_qc(storm, only("protect"))
    assert fails(paper, test).sum() == 2000
    assert not protected["qc_flags"].any()
    np.testing.assert_array_equal(protected["qc_restored"], paper["qc_flags"])
    assert protected[field].equals(storm[field])
    assert fails(apply_qc(storm, only("protect", sectors=[{}])), "sector").all()


def test_rough_clutter_in_rain_is_not_protected():
    rough = patch(np.random.default_rng(0).uniform(25, 55, (10, 30)), 28, slice(50, 60), slice(100, 130))
    result = apply_qc(make_sweep(DZ=rough, DR=patch(-4, 0.5, slice(50, 60), slice(100, 130))), only("protect"))
    assert fails(result, "dr").sum() > 270


def test_ray_order_north_and_padding_change_nothing():
    volume, (truth,) = simulate_volume(RADARS[0], START, (0.5,))
    sweep = volume.to_datatree()["sweep_0"].to_dataset()
    expected = apply_qc(sweep, ENHANCED)["qc_flags"].values
    assert (expected[truth > KINDS.index("precipitation")] == 0).mean() < 0.001
    order = np.random.default_rng(0).permutation(360)
    turned = sweep.assign_coords(azimuth=(sweep["azimuth"] - 40) % 360).isel(azimuth=order).swap_dims(azimuth="ray")
    padded = turned.pad(ray=(0, 9), range=(0, 0))
    np.testing.assert_array_equal(apply_qc(padded, ENHANCED)["qc_flags"][:360], expected[order])


@pytest.mark.parametrize(
    ("prefix", "azimuth", "km"), [("SUR210819000227", (95, 145), (150, 250)), ("KLOT20210729", (289, 294), (100, 180))]
)
def test_real_spikes_are_removed(prefix, azimuth, km):
    sweep = read_volume(real_file(prefix))["sweep_0"].to_dataset()
    region = {"azimuth": slice(*azimuth), "range": slice(km[0] * 1000, km[1] * 1000)}
    paper, enhanced = (int(apply_qc(sweep, settings)["CZ"].sel(region).count()) for settings in (Settings(), ENHANCED))
    assert enhanced < 0.1 * paper


def test_the_profile_meets_its_targets(capsys, monkeypatch):
    monkeypatch.setenv("DPQC_TEST_DATA", str(real_data()))
    monkeypatch.setattr(sys, "path", [str(ROOT / "benchmarks"), *sys.path])
    import skill

    skill.main()
    lines = capsys.readouterr().out.splitlines()[:5]
    figures = [[float(word) for word in line[72:].split() if word != "paper"] for line in lines]
    false_echo, heavy_rain, clutter, snow, heidke = figures
    assert false_echo[0] <= 0.1
    assert heavy_rain[0] <= heavy_rain[1] / 4
    assert clutter[0] >= 75
    assert snow[0] >= 99
    assert heidke[0] >= heidke[1]
