import json
import os
import shutil
from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
import xradar  # noqa: F401  (registers the accessors)
from format1 import ARCHIVE
from support import (
    START,
    assert_plain_xarray_agrees,
    assert_same_stores,
    dpqc,
    no_compute,
    real_file,
    small_volume,
    stacks_of,
    write_series,
    write_uf,
)

import dpqc_dask
from dpqc_dask import Settings, apply_qc, open_store, open_volume, read_volume, reprocess, stats, store_status
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import StoreError, UsageError
from dpqc_dask.model.fields import FIELDS
from dpqc_dask.model.selection import Selection
from dpqc_dask.store.tile_reader import TileReader
from dpqc_dask.store.volumes import find_volumes


def assert_whole(store, path, settings=None):
    expected = apply_qc(read_volume(path), settings)
    stored = open_volume(store, expected.attrs["site"], expected["time_coverage_start"].item())
    assert list(stored.children) == list(expected.children)
    assert stored.attrs["partial"] == expected.attrs["partial"]
    for name, sweep in expected.children.items():
        assert FIELDS.keys() & stored[name].data_vars.keys() == FIELDS.keys() & sweep.data_vars.keys()
        for variable in (
            "qc_flags",
            "azimuth",
            "elevation",
            "time",
            "range",
            "sweep_fixed_angle",
            "is_repeat",
            "sweep_mode",
        ):
            np.testing.assert_array_equal(stored[name][variable], sweep[variable])
        for field in FIELDS.keys() & sweep.data_vars.keys():
            step = FIELDS[field].step
            packable = sweep[field].values.clip(-32767 * step, 32767 * step)
            assert np.allclose(stored[name][field].values, packable, 0, 0.503 * step, equal_nan=True), field
    return stored


@pytest.mark.parametrize(
    "prefix",
    [
        "KLOT20201019",
        "KLOT20210215",
        "KLOT20210729",
        "KLOT20220317",
        "KLIX",
        "cor-main",
        "SUR210819000847",
        "MC3E",
        "volume.h5",
        "cfrad",
    ],
)
def test_real_volumes_come_back_whole(real_store, prefix):
    assert_whole(real_store, real_file(prefix))


def test_different_vcps_share_a_stack_that_plain_xarray_opens(real_store):
    tree = xr.open_datatree(real_store, engine="zarr")
    stack = tree["KLOT/ppi_250m"].to_dataset()
    assert stack["CZ"].dims == ("time", "sweep", "ray", "range")
    assert (stack["CZ"].shape, stack["n_sweeps"].values.tolist()) == ((4, 16, 720, 1832), [2, 5, 16, 9])
    assert stack["qc_flags"].dtype == np.uint16
    assert (stack["qc_flags"][0, 2] == 1).all()
    assert stack["CZ"][0, 2].isnull().all()
    np.testing.assert_allclose(stack["RH"][2, 0], open_store(real_store)["KLOT/ppi_250m"]["RH"][2, 0], rtol=1e-6)
    assert stack["source"].values[2] == str(real_file("KLOT20210729"))
    assert Settings.model_validate_json(stack["settings"].values[2]).model_dump() == Settings().model_dump()
    assert (tree.attrs["dpqc_store_format"], stack["package_version"].values[0]) == (1, dpqc_dask.__version__)


def test_xradars_accessors_work(real_store):
    assert open_volume(real_store, "klbb", "2016-06-01 15:00").xradar.georeference()["sweep_0"]["z"].max() > 10_000


def test_opening_is_lazy(filled_store):
    with no_compute():
        stack = open_store(filled_store, start="2013-05-20 12:10")["SIMA/ppi_500m"]
    assert stack["CZ"].data.chunksize == (1, 1, 90, 200)
    assert stack.sizes["time"] == 4
    np.testing.assert_array_equal(stack["CZ"][1, 1, 3:9, ::2], stack["CZ"].values[1, 1, 3:9, ::2])


def test_a_stack_can_be_written_again(filled_store, tmp_path):
    stack = open_store(filled_store)["SIMA/ppi_500m"].to_dataset()
    stack.to_zarr(tmp_path / "copy.zarr")
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "copy.zarr")[["CZ", "qc_flags"]], stack[["CZ", "qc_flags"]])


@pytest.mark.slow
def test_a_store_grows_in_every_way(series, store, tmp_path):
    reprocess(series, store, workers=0)
    huge = small_volume(START + timedelta(days=1), elevations=tuple(0.5 + n for n in range(34)), rays=12, gates=2100)
    huge.sweeps[33] = small_volume(START + timedelta(days=1), elevations=(40,), rays=1100, gates=30).sweeps[0]
    (series / "huge.nc").write_bytes(encode_cfradial(huge, ["DZ", "RH"]))
    richer = small_volume(START - timedelta(days=1))
    richer.sweeps[0].fields["SQ"] = richer.sweeps[0].fields["RH"]
    write_uf(series / "earlier.uf", richer)
    write_series(series, 1, "SIMB")
    assert reprocess(series, store, workers=0).processed == 3
    stack = open_store(store)["SIMA/ppi_500m"]
    assert (dict(stack["SQ"].sizes), stack.indexes["time"].is_monotonic_increasing) == (
        {"time": 8, "sweep": 34, "ray": 1100, "range": 2100},
        True,
    )
    for path in series.iterdir():
        assert_whole(store, path)
    plain = xr.open_datatree(store, engine="zarr")["SIMA/ppi_500m"].to_dataset().sortby("time")
    for name in ("DZ", "azimuth", "n_rays"):
        np.testing.assert_allclose(plain[name][-1, 31:], stack[name][-1, 31:], rtol=1e-6)
    reprocess(series, tmp_path / "at_once.zarr", workers=0)
    assert stats(store, "site,day,elevation").equals(stats(tmp_path / "at_once.zarr", "site,day,elevation"))


@pytest.mark.slow
def test_more_volumes_than_a_chunk_of_the_tables(store, tmp_path):
    folder = write_series(tmp_path / "many", 530, elevations=(0.5,), rays=16, gates=8)
    reprocess(folder, store, end=START + timedelta(minutes=5 * 500), workers=0)
    assert reprocess(folder, store, workers=0).processed == 29
    plain = xr.open_datatree(store, engine="zarr")["SIMA/ppi_500m"]
    assert plain["source"].values.tolist() == sorted(map(str, folder.iterdir()))
    assert plain["finished"].all()
    assert_whole(store, max(folder.iterdir()))


def test_a_volume_on_two_grids_lands_in_both(store, tmp_path):
    volume = small_volume(elevations=(0.5, 1.5, 2.5))
    volume.sweeps[1] = small_volume(gate_spacing=250.0).sweeps[1]
    reprocess(path := write_uf(tmp_path / "two.uf", volume), store, workers=0)
    assert {name: stack["sweep_number"].values.tolist() for name, stack in stacks_of(open_store(store)).items()} == {
        "/SIMA/ppi_500m": [[0, 2]],
        "/SIMA/ppi_250m": [[1]],
    }
    assert_whole(store, path)
    assert store_status(store)["volumes"] == 1
    reprocess(write_uf(path, small_volume(elevations=(0.5, 1.5, 2.5))), store, workers=0)
    assert (list(stacks_of(open_store(store))), list(store.glob("*/ppi_250m/DZ/c.*"))) == (["/SIMA/ppi_500m"], [])
    assert_whole(store, path)


def test_values_saturate(store, tmp_path):
    reprocess(write_uf(tmp_path / "a.uf", small_volume()), store, overrides=["calibration.dbz=400"], workers=0)
    cz = open_store(store)["SIMA/ppi_500m"]["CZ"]
    assert float(cz.min()) == float(cz.max()) == pytest.approx(327.67)


@pytest.mark.slow
def test_a_replacement_leaves_nothing_of_the_old_result(series, store, tmp_path):
    reprocess(series, store, Settings(profile="enhanced"), workers=0)
    volume = small_volume()
    del volume.sweeps[0].fields["VR"]
    write_uf(min(series.iterdir()), volume)
    for target in (store, tmp_path / "fresh.zarr"):
        assert reprocess(series, target, Settings(max_range_km=40), workers=0).processed == 6
    assert_same_stores(store, tmp_path / "fresh.zarr")
    assert_plain_xarray_agrees(store)
    assert xr.open_datatree(store, engine="zarr", consolidated=False)["SIMA/ppi_500m"].sizes["time"] == 6


def test_a_reader_notices_a_replacement(series, filled_store):
    stack = open_store(filled_store)["SIMA/ppi_500m"]
    reprocess(series, filled_store, overrides=["rh.min=0.95"], workers=0)
    with pytest.raises(StoreError, match="open it again"):
        stack["CZ"].compute()


def test_damage_is_never_read_as_data(series, filled_store):
    shard = filled_store / "SIMA/ppi_500m/CZ/c.0.0.0.0"
    shard.write_bytes(shard.read_bytes()[:-20] + bytes(20))
    (filled_store / "SIMA/ppi_500m/DR/c.1.0.0.0").unlink()
    for minute, cause in ((0, "damaged"), (5, "missing")):
        with pytest.raises(StoreError, match=cause):
            open_volume(filled_store, "SIMA", START + timedelta(minutes=minute))
    reprocess(series, filled_store, force=True, workers=0)
    assert_plain_xarray_agrees(filled_store)


def test_a_foreign_output_is_refused_untouched(series, tmp_path):
    xr.Dataset({"a": 1}).to_zarr(tmp_path / "theirs.zarr")
    (tmp_path / "file").write_text("mine")
    before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}
    for output in ("theirs.zarr", "file", "radar"):
        assert "not a dpqc store" in dpqc("run", series, "-o", tmp_path / output, "--workers", 0, status=2).stderr
    assert before == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*")}


def test_a_later_format_is_refused(filled_store):
    root = json.loads((filled_store / "zarr.json").read_text())
    root["attributes"]["dpqc_store_format"] = 2
    (filled_store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(StoreError, match="upgrade"):
        open_store(filled_store)


def test_a_missing_volume_says_what_there_is(filled_store):
    with pytest.raises(UsageError, match=r"SIMA \(6 from 2013-05-20T12:00:00Z"):
        open_volume(filled_store, "SIMA", "2014-01-01 12:00")
    with pytest.raises(UsageError, match="does not name exactly one volume"):
        open_volume(filled_store, "SIMA", "2013-05-20")


def test_format_1_opens_whole_and_takes_more(series, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    store = tmp_path / "store.zarr"
    stacks = stacks_of(open_store(store))
    with np.load(tmp_path / "values.npz") as values:
        assert len(values) > 100
        for key, expected in values.items():
            path, name = key.replace("+", "/").split()
            np.testing.assert_array_equal(stacks[path][name].values.astype(expected.dtype), expected, err_msg=key)
    assert open_volume(store, "SIMA", START)["sweep_0"]["ray_nyquist"].values[[0, -1]].tolist() == [26, 28]
    assert stats(store).set_index("test")["gates"]["kept"] == sum(
        int((s["qc_flags"] == 0).sum()) for s in stacks.values()
    )
    assert [os.path.basename(note["source"]) for note in store_status(store)["failed"]] == ["empty.uf"]
    assert reprocess(max(series.iterdir()), store, workers=0).processed == 1
    assert_plain_xarray_agrees(store)


@pytest.mark.parametrize("field", ["CZ", "DZ"])
def test_a_volume_that_is_replaced_while_it_is_loaded_is_refused(series, filled_store, monkeypatch, field):
    """The new tiles of CZ lie elsewhere, which looks like damage. Those of DZ lie where the old ones did."""
    read = TileReader.sweep

    def replaced_before_the_second(reader, name, sweep, *rest):
        if sweep == 1:
            monkeypatch.undo()
            reprocess(series, filled_store, overrides=["rh.min=0.8001"], workers=0)
        return read(reader, name, sweep, *rest)

    (stored, *_) = find_volumes(folder := Folder(filled_store), Selection())
    monkeypatch.setattr(TileReader, "sweep", replaced_before_the_second)
    with pytest.raises(StoreError, match="belongs to another result"):
        stored.load(folder, [field])
