"""A survey's map of fixed clutter and blocked rays, and runs that use it."""

import json
import pickle
import shutil
import warnings
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
from support import START, dpqc, real_data, small_volume, stacks_of, write_uf

from dpqc_dask import (
    DpqcWarning,
    Settings,
    apply_qc,
    explain,
    export_cfradial,
    export_uf,
    load_settings,
    open_campaign,
    open_store,
    read_volume,
    report,
    reprocess,
    stats,
    store_status,
    survey,
    whatif,
    write_store,
)
from dpqc_dask.catalog.inputs import Request, gather
from dpqc_dask.errors import UsageError
from dpqc_dask.model.clutter_map import KNOWN
from dpqc_dask.review.requests import Nothing, Saving
from dpqc_dask.review.saving import Desk

HILL, SHADOW = np.s_[100:106, 40:50], np.s_[200:205, 60:]
CLUTTER, BLOCKED = "fixed-clutter", "blocked-ray"


def scene(hours, rain_dbz=None, site="SIMA", shadow=True):
    """Simulated: a hill of 35 dBZ and a shadow from 30 km on the lower sweep, and rain everywhere or nowhere."""
    volume, random = small_volume(START + timedelta(hours=hours), site, rays=360), np.random.default_rng(hours)
    sweeps = []
    for sweep in volume.sweeps:
        shape = (sweep.rays, sweep.gates)
        usual = {"DZ": (rain_dbz or np.nan, 1), "DR": (0.6, 0.15), "RH": (0.99, 0.003), "PH": (60, 2)}
        fields = {name: random.normal(*own, shape).astype("f4") for name, own in usual.items()}
        if not sweep.number:
            fields["DZ"][SHADOW] = np.nan if shadow else fields["DZ"][SHADOW]
            if not rain_dbz:
                for name, limits in {"DZ": (33, 37), "DR": (-6, 6), "RH": (0.3, 0.8), "PH": (0, 360)}.items():
                    fields[name][HILL] = random.uniform(*limits, (6, 10))
        fields = {name: np.where(np.isnan(fields["DZ"]), np.nan, values) for name, values in fields.items()}
        sweeps.append(replace(sweep, fields=fields))
    return replace(volume, sweeps=sweeps)


def surveyed(folder, *scenes, **options):
    for number, volume in enumerate(scenes):
        write_uf(folder / "series" / f"{number}.uf", volume)
    survey(folder / "series", path := folder / "map.nc", **{"workers": 0} | options)
    return path


def lowest(path):
    return xr.load_dataset(path, group="SIMA/elevation_0.5", engine="h5netcdf")


def flagged(data, test):
    flags = data["qc_flags"]
    return flags.values & flags.attrs["flag_masks"][flags.attrs["flag_meanings"].split().index(test)] != 0


def only(where):
    marks = np.zeros((360, 200), bool)
    marks[where] = True
    return marks


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    dry, wet = (scene(hours) for hours in (1, 2, 3)), (scene(24 * day, 30) for day in (1, 2, 3))
    return surveyed(tmp_path_factory.mktemp("map"), *dry, *wet)


@pytest.fixture
def rain(tmp_path):
    return write_uf(tmp_path / "in/rain.uf", scene(200, 30))


def test_the_map_has_the_hill_and_the_shadow_and_nothing_else(made):
    found = lowest(made)
    np.testing.assert_array_equal(found["clutter_dbz"].notnull()[:, :200], only(HILL))
    np.testing.assert_allclose(found["clutter_dbz"][HILL], 35, atol=2)
    assert found["blocked_from"].dropna("azimuth").to_series().to_dict() == {n + 0.5: 30_000 for n in range(200, 205)}


def test_lasting_rain_is_no_clutter_and_one_days_gap_no_blockage(tmp_path):
    found = lowest(surveyed(tmp_path, *(scene(hours, 30) for hours in range(5))))
    assert found["clutter_dbz"].isnull().all() and found["blocked_from"].isnull().all()


def test_a_single_elevation_shows_its_shadow_too(tmp_path):
    scenes = (scene(24 * day, 30) for day in range(3))
    found = lowest(surveyed(tmp_path, *(replace(one, sweeps=one.sweeps[:1]) for one in scenes)))
    assert np.flatnonzero(found["blocked_from"].notnull()).tolist() == list(range(200, 205))


def test_too_few_volumes_or_a_radar_that_moved_give_no_map(tmp_path):
    with pytest.warns(DpqcWarning, match="needs 3 volumes"), pytest.raises(UsageError, match=r"map\.nc is not written"):
        surveyed(tmp_path, scene(0), scene(1))
    with pytest.warns(DpqcWarning, match="since it moved"), pytest.raises(UsageError):
        surveyed(tmp_path, scene(0), scene(1), replace(scene(2), latitude=10.0))


@pytest.mark.parametrize(("dbz", "offset", "goes"), [(30, 0, True), (50, 0, False), (36, 12, True), (50, -12, False)])
def test_a_mapped_gate_goes_unless_rain_dominates_it(made, tmp_path, dbz, offset, goes):
    settings = Settings().updated({"qc_clutter.map": made, "calibration.dbz": offset})
    sweep = apply_qc(read_volume(write_uf(tmp_path / "a.uf", scene(200, dbz))), settings)["sweep_0"]
    np.testing.assert_array_equal(flagged(sweep, CLUTTER), only(HILL) & goes)
    assert sweep["CZ"][HILL].isnull().all() == goes


def test_every_path_gives_the_same_and_blocked_gates_differ_from_dry_ones(made, rain, store, tmp_path):
    write_uf(rain.with_name("dry.uf"), scene(199))
    reprocess(rain.parent, store, clutter_map=made, workers=0)
    (stored,) = stacks_of(open_store(store)).values()
    (lazy,) = stacks_of(apply_qc(open_campaign(rain.parent, clutter_map=made))).values()
    np.testing.assert_array_equal(lazy["qc_flags"], stored["qc_flags"])
    np.testing.assert_array_equal(flagged(stored, BLOCKED)[:, 0], [only(SHADOW)] * 2)
    assert not flagged(stored, BLOCKED)[:, 1].any()
    (raw,) = stacks_of(open_campaign(rain.parent)).values()
    uneven = apply_qc(raw.isel(range=[*range(100), 150]), Settings().updated({"qc_clutter.map": made}))
    for test in (CLUTTER, BLOCKED):
        np.testing.assert_array_equal(flagged(uneven, test)[..., :100], flagged(stored, test)[..., :100])

    counted = stats(store).set_index("test")["gates"]
    assert (counted[CLUTTER], counted[BLOCKED]) == (60, 0)
    write_store(lazy, tmp_path / "copy", workers=0)
    assert store_status(tmp_path / "copy")["sites"]["SIMA"]["edits"] == {}
    assert stats(tmp_path / "copy").equals(stats(store))
    table = whatif(store, "qc_clutter.margin_db=-20", workers=0)
    assert table[table["test"] == "kept"]["gates_gained"].tolist() == [0, 60]
    table = whatif(rain, {"qc_clutter.map": [str(made)]}, workers=0)
    assert table[table["test"] == "kept"]["gates_lost"].tolist() == [0, 60]
    titles = [axes.get_title("left") + axes.get_title() for axes in explain(rain, clutter_map=made).axes]
    assert any("mapped clutter: 60 removed" in title for title in titles)
    assert any("on blocked rays: 0 removed" in title for title in titles)  # they had no echo
    report(store, tmp_path / "report.html")
    assert CLUTTER in (tmp_path / "report.html").read_text()
    assert not export_cfradial(store, tmp_path / "nc", workers=0).failed
    assert not export_uf(store, tmp_path / "uf", workers=0).failed
    recorded = json.loads(stored["settings"].values[0])["qc_clutter"]["map"]
    assert load_settings(next((tmp_path / "uf").rglob("*.txt"))).qc_clutter.map == recorded


def test_its_content_counts_and_not_its_path(made, rain, store, tmp_path):
    assert reprocess(rain, store, clutter_map=made, workers=0).processed
    moved = shutil.copy(made, tmp_path / "moved.nc")
    (catalog := tmp_path / "c.toml").write_text('clutter_map = "moved.nc"\nsources = [{url = "in/*.uf"}]')
    assert reprocess(catalog, store, workers=0).up_to_date
    edited = xr.load_datatree(made, engine="h5netcdf")
    edited["SIMA/elevation_0.5"]["blocked_from"][10] = 0
    edited.to_netcdf(moved, engine="h5netcdf")
    assert reprocess(catalog, store, workers=0).processed
    (stack,) = stacks_of(open_store(store)).values()
    assert flagged(stack, BLOCKED)[0, 0, 10].all()
    assert json.loads(stack["settings"].item())["qc_clutter"]["map"].startswith(f"{moved}#")
    shutil.copy(made, moved)
    KNOWN.clear()
    with pytest.raises(UsageError, match=r"moved\.nc: it has changed since"):
        whatif(store, "rh.min=0.9", workers=0)


def test_plans_and_settings_bring_the_map_along(made, rain, tmp_path):
    own = shutil.copy(made, tmp_path / "own.nc")
    (catalog := tmp_path / "c.toml").write_text(
        f"sources = [{{url = 'in/*.uf'}}]\n[[windows]]\nstart = 2013-05-21\nsettings.qc_clutter.map = '{own}'"
    )
    (plan,), settings = gather(catalog, Request()).plans, Settings().updated({"qc_clutter.map": own})
    plan._resolved.clear()
    sent = pickle.dumps(plan), pickle.dumps(settings)
    own.unlink()
    KNOWN.clear()
    assert pickle.loads(sent[0]).effective("SIMA", START + timedelta(days=5)).settings.qc_map().sweeps
    KNOWN.clear()
    assert pickle.loads(sent[1]).qc_map().sweeps


def test_workers_need_not_see_the_file(made, rain, store, tmp_path, client):
    settings = Settings().updated({"qc_clutter.map": (own := shutil.copy(made, tmp_path / "own.nc"))})
    own.unlink()
    assert not reprocess(rain, store, settings, client).failed
    assert stats(store).set_index("test")["gates"][CLUTTER] == 60


def test_a_review_redoes_with_the_recorded_map(made, rain, store):
    reprocess(rain, store, clutter_map=made, workers=0)
    KNOWN.clear()
    desk = Desk(store)
    desk.save(Saving.checked({"sites": ["SIMA"], "start": "2013-05-20", "change": {"rh.min": 0.9}}))
    desk.redo(Nothing())
    desk.redoing.join()
    (stack,) = stacks_of(open_store(store)).values()
    assert json.loads(stack["settings"].item())["rh"]["min"] == 0.9 and flagged(stack, CLUTTER).sum() == 60
    assert reprocess(rain, store, clutter_map=made, workers=0).up_to_date


def test_the_commands(made, rain, store, tmp_path):
    assert "wrote a map" in dpqc("survey", made.with_name("series"), "-o", tmp_path / "m.nc", "--workers", 0).stdout
    dpqc("run", rain, "-o", store, "--clutter-map", tmp_path / "m.nc", "--workers", 0)
    assert reprocess(rain, store, clutter_map=made, workers=0).up_to_date


@pytest.mark.parametrize("other", [{"site": "SIMB"}, {"latitude": 10.0}])
def test_another_radar_is_left_alone_with_a_warning(made, tmp_path, store, other):
    source = write_uf(tmp_path / "a.uf", replace(scene(200, 30), **other))
    with pytest.warns(DpqcWarning, match="clutter map was not applied"):
        reprocess(source, store, clutter_map=made, workers=0)
    (stack,) = stacks_of(open_store(store)).values()
    assert not flagged(stack, CLUTTER).any() and not flagged(stack, BLOCKED).any()


def test_bad_maps_are_refused_by_name(made, rain, store, tmp_path):
    (tmp_path / "cut.nc").write_bytes(made.read_bytes()[:2000])
    xr.Dataset({"a": 1}).to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    xr.load_datatree(made, engine="h5netcdf").isel(range=slice(9)).to_netcdf(tmp_path / "part.nc", engine="h5netcdf")
    for name, cause in {
        "gone": "no such file",
        "cut": "damaged",
        "other": "not a map",
        "part": "not on the grid",
    }.items():
        with pytest.raises(UsageError, match=rf"{name}\.nc: .*{cause}"):
            reprocess(rain, store, clutter_map=tmp_path / f"{name}.nc", workers=0)


def test_plugins_keep_their_names(made, rain, store, tmp_path):
    names = ("clutter_map", "clutter", "blocked", "fixed_clutter", "blocked_ray", "rh_level", "fold_confidence")
    tests = (
        f"@gate_test\ndef {name}(s):\n    return s.CZ.notnull() & (s.azimuth // 1 == {n})\n"
        for n, name in enumerate(names)
    )
    (plugin := tmp_path / "mine.py").write_text("from dpqc_dask import gate_test\n" + "".join(tests))
    with warnings.catch_warnings(action="ignore"):
        reprocess(rain, store, clutter_map=made, plugins=plugin, workers=0)
    (stack,) = stacks_of(open_store(store)).values()
    assert [set(np.nonzero(flagged(stack, name))[2]) for name in names] == [{n} for n in range(len(names))]
    assert flagged(stack, CLUTTER).sum() == 60


def test_a_wind_farm_goes_by_a_map_from_other_volumes(tmp_path):
    scored, *others = sorted(real_data().glob("more/dry/KFDR*"))
    survey(others, tmp_path / "map.nc", workers=0)
    alone = {f"{test}.enabled": False for test in ("rh", "dr", "sd", "kd", "ap")}
    sweep = apply_qc(read_volume(scored), Settings().updated(alone | {"qc_clutter.map": tmp_path / "map.nc"}))[
        "sweep_0"
    ]
    farm = sweep.to_dataset().sel(azimuth=slice(240, 268), range=slice(30e3, 62e3))
    assert (farm["CZ"] >= 20).sum() < 0.25 * (farm["DZ"] >= 20).sum()
