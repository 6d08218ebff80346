import gzip
import io
from dataclasses import replace

import netCDF4
import numpy as np
import pyart
import pytest
from support import no_compute, real_data, real_file

from dpqc_dask import (
    DpqcWarning,
    Settings,
    apply_qc,
    explain,
    export_cfradial,
    export_uf,
    open_campaign,
    open_store,
    read_volume,
    reprocess,
    store_status,
    write_store,
)
from dpqc_dask.steps.dealias.volume import Doppler, dealias_sweeps

ON = Settings().updated({"dealias.enabled": True})
RANGE = np.arange(500, 100_000, 500.0)


def windy(azimuth, elevation, nyquist=8.0, *, is_rhi=False):
    """A sweep in a wind that veers and grows with height, folded; and its true velocity."""
    azimuth, elevation, nyquist = np.broadcast_arrays(azimuth, elevation, nyquist)
    az, el = np.radians(azimuth)[:, None], np.radians(elevation)[:, None]
    km = RANGE / 1000 * np.sin(el) + (RANGE / 1000) ** 2 / 17_000
    true = ((5 + 3 * km) * np.sin(az) + (9 - km) * np.cos(az)) * np.cos(el) - 2 * np.sin(el)
    true = np.where(km < 10, true + np.random.default_rng(1).normal(0, 0.7, true.shape), np.nan)
    return Doppler(
        folded(true, nyquist[:, None]), np.zeros(true.shape, "u2"), azimuth, elevation, nyquist, RANGE, is_rhi
    ), true


def folded(values, nyquist):
    return ((values + nyquist) % (2 * nyquist) - nyquist).astype("f4")


CIRCLE = np.arange(0.5, 360)


@pytest.mark.parametrize(
    "scans",
    [
        [(CIRCLE, 0.5), (CIRCLE, 3.0), (CIRCLE, 8.0)],
        [(np.arange(320, 420) % 360, 1.0), (np.arange(320, 420) % 360, 4.0)],
        [(CIRCLE, 2.0, np.where((CIRCLE > 70) & (CIRCLE < 200), 6.0, 9.0))],
        [(80.0, np.arange(0.5, 40, 0.5))],
    ],
    ids=["ppis", "sectors across north", "two nyquist velocities", "rhi"],
)
def test_a_known_wind_comes_back(scans):
    sweeps, truths = zip(*(windy(*scan, is_rhi=np.ndim(scan[1]) > 0) for scan in scans), strict=True)
    assert all(np.nanmax(abs(true)) > 10 for true in truths)
    for (values, skipped), true in zip(dealias_sweeps(sweeps), truths, strict=True):
        np.testing.assert_allclose(values, true, atol=1e-4)
        assert not skipped


def test_an_isolated_cell_takes_its_fold_from_the_sweep_below():
    (below, _), (above, true) = windy(CIRCLE, 4.0), windy(CIRCLE, 5.0)
    above.flags[:] = 1
    above.flags[80:86, 120:130] = 0
    assert true[80:86, 120:130].min() > 16
    values = dealias_sweeps([below, above])[1][0]
    np.testing.assert_allclose(values, np.where(above.flags, np.nan, true), atol=1e-4)


def test_a_mesocyclone_survives_among_folds():
    sweep, true = windy(CIRCLE, 3.0, 15.0)
    across, along = np.arange(360)[:, None] - 169.5, np.arange(RANGE.size) - 100.0
    true = true + 11 * np.sign(across) * np.exp(-((across / 5) ** 2) - (along / 8) ** 2)  # 22 m/s from ray to ray
    ((values, _),) = dealias_sweeps([replace(sweep, velocity=folded(true, 15.0))])
    assert (values[170] - values[169])[97:104].min() > 15
    assert np.nanmax(abs(values - true)) < 1e-4


@pytest.mark.parametrize("stated", [np.nan, 4.0, 25.0])
def test_a_nyquist_velocity_that_the_folds_contradict_is_never_used(stated):
    sweep, _ = windy(CIRCLE, 3.0)
    ((values, skipped),) = dealias_sweeps([replace(sweep, nyquist=np.full(360, stated))])
    assert skipped and np.isnan(values).all()


def test_velocity_that_is_already_unfolded_passes():
    sweep, true = windy(CIRCLE, 3.0)
    ((values, skipped),) = dealias_sweeps([replace(sweep, velocity=true.astype("f4"))])
    np.testing.assert_array_equal(values, true.astype("f4"))
    assert not skipped


def test_a_missing_nyquist_velocity_is_recorded(store):
    files = sorted((real_data() / "more/split").glob("Z__C*"))
    with pytest.warns(DpqcWarning, match="dealias was skipped"):
        reprocess(files, store, ON, workers=0)
    ((site, state),) = store_status(store)["sites"].items()
    assert state["skipped_tests"]["dealias"] == 1
    (stack,) = open_store(store)[site].children.values()
    np.testing.assert_allclose(stack["VC"], stack["VR"], atol=0.006)
    assert stack["dealias_skipped"].all() and stack["VC"].max() > 60


@pytest.mark.parametrize(("prefix", "most"), [("KLBB", 0.004), ("KFWS", 0.05)])
def test_real_volumes_without_folds_are_unchanged_and_come_back_when_folded(prefix, most):
    tree = read_volume(real_file(prefix))
    truths = {}
    for name, sweep in apply_qc(tree, ON).children.items():
        if "VR" in sweep:
            np.testing.assert_array_equal(sweep["VC"], truths.setdefault(name, sweep["VR"].values))
            low = tree[name].to_dataset().drop_vars("ray_nyquist", errors="ignore")
            tree[name] = low.assign(VR=folded(low["VR"], 8.0), nyquist_velocity=8.0)
    back = apply_qc(tree, ON)
    wrong = [~(abs(back[name]["VC"].values - true) <= 1)[np.isfinite(true)] for name, true in truths.items()]
    assert np.concatenate(wrong).mean() < most


def test_every_path_gives_the_same_and_it_is_exported(store, tmp_path):
    source = real_file("cor-main")
    reprocess(source, store, ON, workers=0)
    (stored,) = open_store(store)["COROZAL"].children.values()
    campaign = open_campaign(source, ON)
    with no_compute():
        (lazy,) = apply_qc(campaign)["COROZAL"].children.values()
    values, tree = stored["VC"].values, apply_qc(read_volume(source), ON)
    np.testing.assert_array_equal(lazy["VC"], values)
    np.testing.assert_array_equal(tree["sweep_1/VC"], values[0, 1])
    folds = (values - stored["VR"].values) / (2 * stored["nyquist_velocity"].values[..., None, None])
    assert np.nanmax(abs(folds - np.rint(folds))) < 1e-3 and np.nanmax(abs(folds)) > 0.9
    assert (abs(np.diff(values, axis=2)) > 6.7).sum() + (abs(np.diff(values, axis=3)) > 6.7).sum() <= 124

    with open(export_uf(store, tmp_path, workers=0).written[0], "rb") as file:
        radar = pyart.io.read_uf(io.BytesIO(gzip.decompress(file.read())), file_field_names=True)
    np.testing.assert_allclose(radar.get_field(0, "VC").filled(np.nan), values[0, 0], atol=0.006)
    with netCDF4.Dataset(export_cfradial(store, tmp_path, workers=0).written[0]) as file:
        assert file["VC"][:].max() == np.nanmax(values)
    write_store(stored.to_dataset().compute(), tmp_path / "copy")
    assert store_status(tmp_path / "copy")["sites"]["COROZAL"]["edits"] == {}
    assert any("VC" in axes.get_title("left") + axes.get_title() for axes in explain(source, settings=ON).axes)
