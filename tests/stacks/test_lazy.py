"""`open_campaign`, and `apply_qc` on lazy stacks."""

import shutil
from collections import Counter
from os.path import basename

import dask
import numpy as np
import pytest
import xarray as xr
from support import assert_same_stores, no_compute, real_file, small_volume, stacks_of, write_uf

from dpqc_dask import DpqcWarning, Settings, apply_qc, open_campaign, open_store, read_volume, reprocess
from dpqc_dask.model.errors import ReadError, UsageError
from dpqc_dask.model.fields import FIELDS
from dpqc_dask.read import level2
from dpqc_dask.run import tasks

ENHANCED = Settings(profile="enhanced", sectors=[{"azimuth": [350, 10], "sweeps": [1]}])


def assert_as_stored(lazy, stored):
    lazy = lazy.compute().isel({dim: slice(size) for dim, size in stored.sizes.items()})
    for name in (
        "time",
        "range",
        "qc_flags",
        "azimuth",
        "ray_time",
        "fixed_angle",
        "n_rays",
        "skipped_tests",
        "qc_height",
        "settings",
    ):
        np.testing.assert_array_equal(lazy[name], stored[name], err_msg=name)
    for name in FIELDS.keys() & stored.data_vars.keys():
        assert np.allclose(lazy[name].values, stored[name].values, 0, 0.503 * FIELDS[name].step, equal_nan=True), name


def test_real_stacks_give_the_values_of_a_run(real_store, client):
    prefixes = ("KLOT20201019", "KLOT20220317", "KLIX", "cor-main", "SUR210819000847", "MC3E", "volume.h5", "cfrad")
    with no_compute():
        result = apply_qc(open_campaign([real_file(prefix) for prefix in prefixes], sweeps="0-1"))
    stored = open_store(real_store)
    assert len(stacks_of(result)) == 7
    with client.as_current():
        for path, stack in stacks_of(result).items():
            assert_as_stored(
                stack.compute(scheduler=client), stored[path].to_dataset().sel(time=stack["time"]).isel(sweep=slice(2))
            )


def test_opening_decodes_no_level2_gates(real_store, monkeypatch):
    monkeypatch.setattr(level2, "_decode", lambda *_: pytest.fail("gates were decoded"))
    raw = open_campaign([real_file(prefix) for prefix in ("KLBB", "KLOT20210729", "KFWS", "KDMX")])
    for path, stack in stacks_of(raw).items():
        stored = open_store(real_store)[path].to_dataset().sel(time=stack["time"])
        assert stack["DZ"].shape == (1, stored["n_sweeps"].item(), 720, 1832)
        assert stack["altitude"] == stored["altitude"]


def test_computing_decodes_each_file_once(series, monkeypatch):
    decoded, decode = Counter(), tasks.decode
    monkeypatch.setattr(
        tasks, "decode", lambda files, *rest: decoded.update(map(basename, files)) or decode(files, *rest)
    )
    stack = apply_qc(open_campaign(series), ENHANCED)["SIMA/ppi_500m"].to_dataset()
    assert not decoded
    stack.compute(scheduler="threads")
    assert decoded == {path.name: 1 for path in series.iterdir()}
    decoded.clear()
    stack["CZ"][2].max().compute()
    assert len(decoded) == 1


def test_a_catalogs_windows_and_soundings_reach_the_lazy_stack(series, store, tmp_path, client):
    single_pol = small_volume(elevations=(0.5,), gates=120, rays=60)
    single_pol.sweeps[0].fields = {"DZ": single_pol.sweeps[0].fields["DZ"]}
    write_uf(min(series.iterdir()), single_pol)
    (tmp_path / "levels.csv").write_text("time,melting_level_km\n2013-05-20 12:00,2\n2013-05-20 12:25,3\n")
    (catalog := tmp_path / "c.toml").write_text(
        'soundings = "levels.csv"\n[[sources]]\nurl = "radar/*"\n[[windows]]\nstart = "2013-05-20 12:10"\n'
        'end = "2013-05-20 12:15"\nsettings = {profile = "enhanced", calibration.dbz = 2, max_range_km = 60}\n'
    )
    reprocess(catalog, store, workers=0)
    with no_compute():
        result = apply_qc(open_campaign(catalog))
    stored = open_store(store)["SIMA/ppi_500m"].to_dataset()
    assert_as_stored(result["SIMA/ppi_500m"].to_dataset(), stored)
    with dask.config.set(scheduler=client):
        result.to_zarr(tmp_path / "lazy.zarr")
    written = xr.open_datatree(tmp_path / "lazy.zarr", engine="zarr")["SIMA/ppi_500m"].to_dataset()
    assert_as_stored(written, stored)
    np.testing.assert_array_equal(written["qc_restored"], stored["qc_restored"])


@pytest.mark.parametrize("settings", [Settings(), ENHANCED])
@pytest.mark.parametrize("chunks", [{"time": 4}, {"sweep": 1, "ray": 37}, {"time": -1, "range": 77}])
def test_any_chunking_gives_the_same(series, chunks, settings):
    stack = open_campaign(series)["SIMA/ppi_500m"].to_dataset().compute()
    with no_compute():
        lazy = apply_qc(
            stack.chunk({"ray": -1} | chunks).assign({name: stack[name] for name in ("settings", "source_format")}),
            settings,
        )
    xr.testing.assert_identical(lazy.compute(), apply_qc(stack, settings))


@pytest.mark.parametrize("left_out", [[], ["PH"], ["VR", "RH"]])
@pytest.mark.parametrize(
    "changes", [{}, {"kd.source": "file"}, {"profile": "enhanced", "dealias.enabled": True, "auto_score.enabled": True}]
)
def test_a_stack_gets_the_fields_that_each_of_its_sweeps_would(series, changes, left_out):
    settings, path = Settings().updated(changes), min(series.iterdir())
    stack = apply_qc(open_campaign(path)["SIMA/ppi_500m"].to_dataset().drop_vars(left_out), settings)
    tree = apply_qc(read_volume(path).map_over_datasets(lambda s: s.drop_vars(left_out, errors="ignore")), settings)
    sweep = tree["sweep_1"]
    gridded = [name for name in stack if "range" in stack[name].dims]
    assert set(gridded) == {name for name in sweep.data_vars if "range" in sweep[name].dims}
    for name in gridded:
        np.testing.assert_array_equal(stack[name][0, 1], sweep[name], err_msg=name)


def test_broken_files(series, tmp_path):
    (series / "empty").touch()
    with pytest.warns(DpqcWarning, match="empty is left out"):
        strict, lenient = (open_campaign(series, errors=errors)["SIMA/ppi_500m"] for errors in ("raise", "skip"))
    shutil.copy(series / "empty", max(series.iterdir()))
    with pytest.raises(ReadError, match=r"1225\.uf: the file is empty"):
        strict["DZ"].compute()
    assert (apply_qc(lenient)["CZ"].count(("sweep", "ray", "range")) > 0).values.tolist() == [True] * 5 + [False]


def test_runs_on_threads_equal_runs_in_process(series, filled_store, tmp_path):
    from distributed import Client

    with Client(
        processes=False,
        protocol="tcp://",
        threads_per_worker=3,
        n_workers=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ):
        reprocess(series, tmp_path / "threads.zarr")
    assert_same_stores(filled_store, tmp_path / "threads.zarr")


def test_a_forced_source_never_wipes_a_volume_that_lacks_it(series):
    volume = small_volume()
    for sweep in volume.sweeps:
        sweep.fields["ZT"] = sweep.fields["DZ"]
    write_uf(min(series.iterdir()), volume)
    cz = apply_qc(open_campaign(series), Settings(cz={"source": "ZT"}))["SIMA/ppi_500m"]["CZ"]
    assert cz[0].count() > 0
    with pytest.raises(UsageError, match="lack that field"):
        cz.compute()
