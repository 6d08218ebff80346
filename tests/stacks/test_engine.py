import json
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support import no_compute, real_file, write_series

from dpqc_dask import apply_qc, open_store, read_volume, reprocess, verify_store
from dpqc_dask.errors import ReadError, UsageError
from dpqc_dask.stacks import from_store

PATH = "SIMA/ppi_500m"


@pytest.fixture(scope="module")
def two_sites(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_sites")
    for site in ("SIMA", "SIMB"):
        write_series(folder / "in", 3, site)
    reprocess(folder / "in", folder / "out.zarr", workers=0)
    return folder / "out.zarr"


@pytest.mark.parametrize("chunks", [None, {}])
@pytest.mark.parametrize("options", [{}, {"sites": "SIMB", "elevation": 1.5, "start": "2013-05-20 12:05"}])
def test_a_store_opens_as_with_open_store(two_sites, chunks, options):
    tree = xr.open_datatree(two_sites, engine="dpqc", chunks=chunks, **options)
    xr.testing.assert_identical(tree.compute(), open_store(two_sites, **options).compute())


@pytest.mark.parametrize("chunks", [None, {}])
def test_only_the_sweeps_that_are_used_are_read(two_sites, chunks, monkeypatch):
    expected, read, read_sweep = open_store(two_sites)[PATH]["CZ"].values, [], from_store.read_sweep
    monkeypatch.setattr(from_store, "read_sweep", lambda *given: read.append(given[1]) or read_sweep(*given))
    stack = xr.open_dataset(two_sites, engine="dpqc", group=PATH, chunks=chunks)
    assert read == []
    assert stack["CZ"].chunks == (None if chunks is None else ((1, 1, 1), (1, 1), (90,), (200,)))
    part = stack["CZ"].isel(time=[2, 0], sweep=1, ray=[40, 7, 7], range=slice(None, None, -3))
    np.testing.assert_array_equal(part, expected[[2, 0], 1][:, [40, 7, 7], ::-3])
    assert read == ["CZ", "CZ"]
    at = np.s_
    for key in (at[1:2, 1:2], at[-1, 1, 5:30:4], at[1, 0, 9, 20], at[1:3, :1], at[2:, 1:, ::-1], at[3:]):
        np.testing.assert_array_equal(stack["CZ"][key], expected[key])


@pytest.mark.parametrize("chunks", [None, {}])
def test_a_long_stack_whose_labels_are_read_late(two_sites, chunks, monkeypatch):
    expected = open_store(two_sites)[PATH].to_dataset().compute()
    monkeypatch.setattr(from_store, "_MOST_READ_AT_ONCE", 0)
    stack = xr.open_dataset(two_sites, engine="dpqc", group=PATH, chunks=chunks)
    xr.testing.assert_identical(stack.isel(time=[2, 0], sweep=1).compute(), expected.isel(time=[2, 0], sweep=1))


def test_a_chunked_stack_can_go_to_workers_and_through_the_qc(two_sites):
    stack = pickle.loads(pickle.dumps(xr.open_dataset(two_sites, engine="dpqc", group=PATH, chunks={})))
    again = apply_qc(stack)
    assert again["CZ"].chunks
    np.testing.assert_array_equal(again["CZ"], apply_qc(open_store(two_sites)[PATH].to_dataset())["CZ"])


def test_a_radar_file_opens_as_with_read_volume():
    path = real_file("cor-main")
    volume = read_volume(path, max_range_km=60)
    xr.testing.assert_identical(xr.open_datatree(path, engine="dpqc", max_range_km=60), volume)
    sweep = xr.open_dataset(path, engine="dpqc", group="sweep_1", max_range_km=60)
    xr.testing.assert_identical(sweep, volume["sweep_1"].to_dataset())
    np.testing.assert_array_equal(apply_qc(sweep)["CZ"], apply_qc(volume)["sweep_1/CZ"])


def test_groups_and_dropped_variables(two_sites, series):
    with no_compute():
        groups = xr.open_groups(two_sites, engine="dpqc", drop_variables=["DR", "absent"])
    assert set(groups) == {"/", "/SIMA", "/SIMB", f"/{PATH}", "/SIMB/ppi_500m"}
    xr.testing.assert_identical(groups[f"/{PATH}"], open_store(two_sites)[PATH].to_dataset().drop_vars("DR"))
    site = xr.open_datatree(two_sites, engine="dpqc", group="/SIMB")
    assert site.groups == ("/", "/ppi_500m") and site["ppi_500m"].attrs["site"] == "SIMB"
    sweep = xr.open_dataset(min(series.iterdir()), engine="dpqc", group="sweep_0", drop_variables="RH")
    assert "RH" not in sweep and "DR" in sweep


@pytest.mark.parametrize("group", [None, "/", "SIMA", "SIMA/ppi_250m", "KLBB/ppi_500m", "sweep_0"])
def test_a_wrong_group_of_a_store_lists_the_stacks(two_sites, group):
    with pytest.raises(UsageError, match=r"from SIMA/ppi_500m, SIMB/ppi_500m$"):
        xr.open_dataset(two_sites, engine="dpqc", group=group)


def test_other_mistakes_are_named(two_sites, series):
    for group in (None, "sweep_2"):
        with pytest.raises(UsageError, match=r"from sweep_0, sweep_1$"):
            xr.open_dataset(min(series.iterdir()), engine="dpqc", group=group)
    with pytest.raises(UsageError, match=r"no option 'max_range_km' for a store.*elevation"):
        xr.open_datatree(two_sites, engine="dpqc", max_range_km=50)
    with pytest.raises(ReadError, match="absent"):
        xr.open_datatree(series / "absent", engine="dpqc")


def test_other_engines_keep_their_files_and_pay_for_no_imports(two_sites):
    backend = xr.backends.list_engines()["dpqc"]
    assert not any(map(backend.guess_can_open, (two_sites, "radar.nc", "volume.h5")))
    code = """
import sys, xarray
before = set(sys.modules)
import dpqc_dask.stacks.engine
print(*set(sys.modules) - before)
"""
    added = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert {name.partition(".")[0] for name in added} - sys.stdlib_module_names == {"dpqc_dask"}
    assert len([name for name in added if name.startswith("dpqc_dask")]) <= 7


def test_the_root_says_how_to_open_the_store_and_older_roots_stay_sound(two_sites, tmp_path):
    assert "xr.open_datatree(store, engine='dpqc'" in xr.open_zarr(two_sites).attrs["how_to_open"]
    store = shutil.copytree(two_sites, tmp_path / "copy.zarr")
    assert verify_store(store, workers=0).whole
    root = json.loads((store / "zarr.json").read_text())
    for lost, sound in (("how_to_open", True), ("title", False)):
        del root["attributes"][lost]
        (store / "zarr.json").write_text(json.dumps(root))
        assert verify_store(store, workers=0).whole == sound
