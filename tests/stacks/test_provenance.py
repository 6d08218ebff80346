"""What is stored comes from the stack as the user left it."""

import shutil

import dask
import numpy as np
import pytest
import xarray as xr
from support import assert_same_stores, dpqc, real_file, stacks_of, write_series

from dpqc_dask import (
    DpqcError,
    DpqcWarning,
    Settings,
    apply_qc,
    export_uf,
    ingest,
    open_campaign,
    open_store,
    open_volume,
    read_volume,
    reprocess,
    stats,
    write_store,
)
from dpqc_dask.model.fields import FIELDS
from dpqc_dask.model.volume import PROVENANCE

PATH = "SIMA/ppi_500m"


def stack_in(store):
    return open_store(store)[PATH].to_dataset()


@pytest.fixture
def raw(series):
    return open_campaign(series)[PATH].to_dataset()


def rh_limits(stack):
    return [Settings.recorded(text).rh.min for text in stack["settings"].values]


@pytest.mark.parametrize("level", [2000.0, ("time", [2000.0] * 6)])
def test_a_melting_level_that_is_set_is_used_and_stored(level, raw, series, store, tmp_path):
    write_store(apply_qc(raw.assign(melting_level=level)), store, workers=0)
    back = stack_in(store)
    height = 2 - Settings().qc_height.below_melting_km
    assert (back["melting_level"] == 2000).all()
    assert (back["qc_height"] == height).all()
    assert set(back["edited"].values) == {"changed: melting_level"}
    reprocess(series, tmp_path / "run", Settings(qc_height={"km": height}), workers=0)
    np.testing.assert_array_equal(back["qc_flags"], stack_in(tmp_path / "run")["qc_flags"])
    assert (back["qc_flags"] != apply_qc(raw)["qc_flags"]).any()


@pytest.mark.parametrize("pick", [lambda n: n, lambda n: [n]])
def test_joined_volumes_keep_their_own_settings(pick, raw, store):
    parts = [apply_qc(raw.isel(time=pick(n)), Settings(rh={"min": least})) for n, least in enumerate((0.6, 0.95))]
    assert not write_store(xr.concat(parts, "time"), store).failed
    back = stack_in(store)
    assert rh_limits(back) == [0.6, 0.95]
    assert back["edited"].values.tolist() == ["", ""]
    assert float(back["RH"][0].min()) < 0.949 < float(back["RH"][1].where(back["range"] < 30e3).min())


@pytest.mark.parametrize("settings", [None, Settings(profile="enhanced", dealias={"enabled": True})])
@pytest.mark.parametrize("prefix", [None, "cor-main"])
def test_a_raw_store_through_stacks_gives_the_store_of_a_run(prefix, settings, series, store, tmp_path):
    inputs, reading = real_file(prefix) if prefix else series, {"max_range_km": 80}
    ingest(inputs, tmp_path / "raw", Settings(**reading), workers=0)
    write_store(apply_qc(open_store(tmp_path / "raw"), settings), store, workers=0)
    both = (settings or Settings()).updated(reading)
    reprocess(inputs, tmp_path / "run", both, workers=0)
    assert_same_stores(store, tmp_path / "run")
    assert reprocess(inputs, store, both, workers=0).processed == 0


def test_edited_labels_are_stored(filled_store, tmp_path):
    stack = stack_in(filled_store).isel(time=[0, 1])
    stack = stack.assign(scan_name=("time", ["surveillance", stack["scan_name"].values[1]]))
    write_store(stack, tmp_path / "edited")
    back = stack_in(tmp_path / "edited")
    assert back["scan_name"].values[0] == "surveillance"
    assert back["edited"].values.tolist() == ["changed: scan_name", ""]
    renamed = stack.assign(scan_name=("time", ["other", stack["scan_name"].values[1]]))
    summary = write_store(renamed, tmp_path / "edited")
    assert (summary.processed, summary.up_to_date) == (1, 1)
    assert stack_in(tmp_path / "edited")["scan_name"].values[0] == "other"


def test_an_edit_before_the_qc_is_still_told_after_it(raw, store):
    write_store(apply_qc(raw.assign(DZ=raw["DZ"] + 1)).isel(time=[0]), store)
    assert stack_in(store)["edited"].item() == "changed: DZ"


def test_a_slice_outlives_its_source_in_netcdf(series, filled_store, tmp_path):
    expected = stack_in(filled_store).isel(time=[1, 2]).compute()
    theirs = export_uf(expected, tmp_path / "theirs").written
    apply_qc(open_campaign(series))[PATH].to_dataset().isel(time=[1, 2]).to_netcdf(tmp_path / "slice.nc")
    shutil.rmtree(series)
    shutil.rmtree(filled_store)
    with xr.open_dataset(tmp_path / "slice.nc") as loaded:
        write_store(loaded, tmp_path / "again")
        ours = export_uf(loaded, tmp_path / "ours").written
    assert len(ours) == len(theirs) == 2
    xr.testing.assert_identical(stack_in(tmp_path / "again").compute(), expected)
    with open(ours[0].replace(".uf.gz", "_params.txt")) as parameters:
        assert expected["source"].values[0] in parameters.read()


def test_a_tree_outlives_its_source_in_netcdf(series, filled_store, tmp_path):
    apply_qc(read_volume(min(series.iterdir()))).to_netcdf(tmp_path / "tree.nc")
    with xr.open_datatree(tmp_path / "tree.nc") as loaded:
        write_store(loaded, tmp_path / "again")
    ours, theirs = (stack_in(one).drop_vars(["source", "source_version"]) for one in (tmp_path / "again", filled_store))
    xr.testing.assert_identical(ours.compute(), theirs.isel(time=[0]).compute())


def test_an_edit_to_a_tree_is_told(series, store):
    tree = apply_qc(read_volume(min(series.iterdir())))
    tree["sweep_1/DR"].values[:] += 0.5
    tree.attrs["scan_name"] = "mine"
    write_store(tree, store)
    assert stack_in(store)["edited"].item() == "changed: DR, scan_name"


def test_a_run_leaves_edited_volumes_unless_forced(series, filled_store, tmp_path):
    edited = stack_in(filled_store).isel(time=[2]).compute()
    write_store(edited.assign(CZ=edited["CZ"] + 3), filled_store)
    done = dpqc("run", series, "-o", filled_store, "--workers", 0, "--set", "rh.min=0.7")
    assert "processed 5 volumes" in done.stdout
    assert "left 1 edited volume in the store unchanged" in done.stderr
    moved = shutil.copytree(series, tmp_path / "moved")
    assert reprocess(moved, filled_store, workers=0).edited == 1
    np.testing.assert_allclose(stack_in(filled_store)["CZ"][2], edited["CZ"][0] + 3, atol=0.006)
    assert reprocess(series, filled_store, workers=0, force=True).processed == 6
    assert set(stack_in(filled_store)["edited"].values) == {""}


def test_fields_of_two_settings_merge_and_compare(raw):
    loose, strict = (apply_qc(raw, Settings(rh={"min": least}))["CZ"] for least in (0.6, 0.95))
    both = xr.Dataset({"loose": loose, "strict": strict}).count()
    assert both["loose"] > both["strict"] > 0


def test_a_slice_without_its_provenance_says_so(filled_store, tmp_path):
    with pytest.warns(DpqcWarning, match="lost the variables that hold its source"):
        write_store(stack_in(filled_store)[["CZ"]].isel(time=[0]), tmp_path / "part")
    back = stack_in(tmp_path / "part")
    assert back["settings_id"].item() == "unknown"
    assert back["latitude"].item() == stack_in(filled_store)["latitude"][0]


def test_a_volume_is_never_stored_under_the_site_of_another(raw, store, tmp_path):
    other = open_campaign(write_series(tmp_path / "other", 2, "SIMB"))["SIMB/ppi_500m"].to_dataset()
    summary = write_store(apply_qc(xr.concat([raw.isel(time=[0]), other.isel(time=[1])], "time")), store)
    assert summary.processed == 1
    assert "a volume of SIMB in a stack of SIMA" in next(iter(summary.failed.values()))


def test_persisted_stacks(raw, filled_store, client, tmp_path):
    with client.as_current(), dask.config.set(scheduler=client):
        write_store(apply_qc(raw.persist()).persist(), tmp_path / "ours")
    assert_same_stores(tmp_path / "ours", filled_store)


def test_real_files_pass_for_unedited(real_store, store):
    prefixes = ("KLOT20201019", "KLIX", "SUR210819000847", "MC3E", "volume.h5", "cfrad")
    assert not write_store(apply_qc(open_campaign([real_file(one) for one in prefixes])), store, workers=0).failed
    theirs = open_store(real_store)
    for path, stack in stacks_of(open_store(store)).items():
        expected = theirs[path].to_dataset().sel(time=stack["time"]).isel(sweep=slice(stack.sizes["sweep"]))
        for name in (*PROVENANCE, "qc_checksum", "qc_tally"):
            np.testing.assert_array_equal(stack[name], expected[name], err_msg=f"{path} {name}")


def test_a_graph_has_few_tasks_for_each_volume(series):
    total = (apply_qc(open_campaign(series))[PATH]["CZ"] > 35).sum("time")
    assert len(total.data.dask) <= 6 * 6


def test_profile(raw):
    assert Settings.recorded(apply_qc(raw, profile="enhanced")["settings"].values[0]) == Settings(profile="enhanced")
    both = Settings.recorded(apply_qc(raw, Settings(rh={"min": 0.7}), profile="auto")["settings"].values[0])
    assert (both.profile, both.rh.min) == ("auto", 0.7)
    with pytest.raises(DpqcError, match="profile"):
        apply_qc(raw, profile="best")


def test_an_unknown_site_and_the_nearest_time(filled_store):
    with pytest.raises(DpqcError, match="no site KXXX; its sites are SIMA"):
        open_store(filled_store, sites="KXXX")
    for time, start in (("2013-05-20 12:07", "12:05"), ("2013-05-20 12:08", "12:10"), ("2020-01-01", "12:25")):
        assert start in open_volume(filled_store, "SIMA", time, method="nearest")["time_coverage_start"].item()
    with pytest.raises(DpqcError, match="the nearest is at 2013-05-20T12:25"):
        open_volume(filled_store, "SIMA", "2013-05-20 13:00", method="nearest", tolerance="10min")


def _step(stack, random, folder):
    """One thing that a user might do, and the edit that it must leave in the record."""
    times, kind = stack.sizes["time"], random.choice(["isel", "concat", "assign", "label", "qc", "netcdf", "sweep"])
    if kind == "isel":
        return stack.isel(time=np.sort(random.choice(times, random.integers(1, times + 1), replace=False))), None
    if kind == "concat":
        return xr.concat([stack.isel(time=[n]) for n in random.permutation(times)], "time"), None
    if kind == "assign":
        return stack.assign(DZ=stack["DZ"] + 0.5), "DZ"
    if kind == "label":
        return stack.assign(scan_name=("time", [f"scan {n}" for n in random.integers(99, size=times)])), "scan_name"
    if kind == "sweep":
        return stack.isel(sweep=[-1]), "sweeps are left out"
    if kind == "netcdf":
        stack.to_netcdf(path := folder / f"{random.integers(1 << 30)}.nc")
        return xr.load_dataset(path), None
    limits = random.choice([0.6, 0.8, 0.95], times)
    parts = [apply_qc(stack.isel(time=[n]), Settings(rh={"min": least})) for n, least in enumerate(limits)]
    return xr.concat(parts, "time"), "QC before" if "qc_flags" in stack else None


@pytest.mark.parametrize("seed", range(12))
def test_any_chain_gives_back_its_values_and_provenance(seed, raw, filled_store, tmp_path):
    random, expected = np.random.default_rng(seed), set()
    stack = (stack_in(filled_store) if seed % 3 == 0 else raw).isel(time=slice(3))
    for _ in range(5):
        stack, edit = _step(stack, random, tmp_path)
        expected |= {edit} - {None}
    assert not write_store(stack, tmp_path / "chain", workers=0).failed
    stack, back = stack.sortby("time").compute(), stack_in(tmp_path / "chain").compute()
    for name in FIELDS.keys() & stack.keys():
        np.testing.assert_allclose(back[name], stack[name], atol=0.51 * FIELDS[name].step, err_msg=name)
    same = ["time", "azimuth", "ray_time", "scan_name", "fixed_angle", "source", "source_version", "melting_level"]
    for name in same + ["qc_flags", "skipped_tests", "settings", "settings_id", "qc_height"] * ("qc_flags" in stack):
        np.testing.assert_array_equal(back[name], stack[name], err_msg=name)
    for told in back["edited"].values:
        assert {edit for edit in ("DZ", "scan_name", "sweeps are left out", "QC before") if edit in told} == expected
        assert bool(told) == bool(expected)
    if "qc_flags" in stack:
        assert stats(tmp_path / "chain").set_index("test").loc["kept", "gates"] == (stack["qc_flags"] == 0).sum()
