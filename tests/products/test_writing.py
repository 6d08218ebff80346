import json
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_rain import SMALL, places, stored, volume
from s3_server import DUMMY_KEYS
from support import objects_of

from dpqc_dask import accumulate, to_grid, write_grid, write_points, write_rain
from dpqc_dask.errors import AccessError, StoreError, UsageError
from dpqc_dask.files.storage import Folder
from dpqc_dask.products.outputs import locked

HERE = {"workers": 0, **SMALL}


def assert_holds(path, expected, **options):
    with xr.open_dataset(path, **options) as read:
        xr.testing.assert_allclose(read.drop_vars("fingerprint", errors="ignore"), expected.compute())
        assert read.attrs["settings"] == expected.attrs["settings"] and "unfinished" not in read.attrs["dpqc_product"]


@pytest.fixture
def own_store(showers, store):
    shutil.copytree(showers.with_suffix(".files"), store.with_suffix(".files"))
    return shutil.copytree(showers, store)


@pytest.mark.parametrize("every", ["30min", "1d"])
def test_every_format_holds_the_same_totals(showers, tmp_path, every):
    import rioxarray

    options = {"every": every, "centre": (45.3, 10.1), **SMALL}  # so that the map is not symmetric
    expected = accumulate(showers, **options).compute()
    for name in ("rain.zarr", "rain.nc", "rain.tif"):
        assert str(tmp_path / name) in write_rain(showers, tmp_path / name, workers=0, **options).written
        again = write_rain(showers, tmp_path / name, workers=0, **options)
        assert (again.written, again.computed) == ([], 0)
    assert_holds(tmp_path / "rain.zarr", expected)
    assert_holds(tmp_path / "rain.nc", expected)
    for name, path in (("rain", "rain.tif"), ("coverage", "rain_coverage.tif"), ("radar", "rain_radar.tif")):
        with rioxarray.open_rasterio(tmp_path / path) as read:
            np.testing.assert_allclose(read.sel(x=expected["x"].values, y=expected["y"].values), expected[name], 1e-6)
            assert read.rio.crs.to_dict()["lat_0"] == 45.3 and read.attrs["input"] == str(showers)
    assert json.loads(expected.attrs["qc_settings"]) == [{"volumes": 8, "changed": {"rain_rate.enabled": True}}]
    assert (tmp_path / "rain_map.png").exists() and not list(tmp_path.glob("*.parts"))


def stop_after(count):
    def progress(done, _):
        if done >= count:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_an_interrupted_command_goes_on_where_it_stopped(showers, tmp_path, name):
    for write, lazy, steps, options in (
        (write_rain, accumulate, 5, {}),
        (write_grid, to_grid, 8, {"heights_m": 800, "fields": "CZ"}),
    ):
        path = tmp_path / write.__name__ / name
        with pytest.raises(KeyboardInterrupt):
            write(showers, path, progress=stop_after(1), **options, **HERE)
        if name == "out.zarr":
            assert "unfinished" in xr.open_zarr(path).attrs["dpqc_product"]
        else:
            assert not path.exists()
        made = write(showers, path, **options, **HERE)
        assert (made.kept, made.computed) == (1, steps - 1)
        assert_holds(path, lazy(showers, **options, **SMALL))


def test_points_go_on_where_they_stopped(showers, tmp_path):
    table = places([10, 20], 30)
    write_points(showers, table, tmp_path / "whole.parquet", workers=0)
    with pytest.raises(KeyboardInterrupt):
        write_points(showers, table, tmp_path / "resumed.parquet", workers=0, progress=stop_after(1))
    assert write_points(showers, table, tmp_path / "resumed.parquet", workers=0).kept == 5
    pd.testing.assert_frame_equal(*(pd.read_parquet(tmp_path / f"{name}.parquet") for name in ("whole", "resumed")))
    assert write_points(showers, table, tmp_path / "resumed.parquet", workers=0).written == []
    assert write_points(showers, places([10, 25], 30), tmp_path / "resumed.parquet", workers=0).computed == 8


def test_only_the_periods_whose_volumes_changed_are_made_again(own_store, tmp_path):
    path = tmp_path / "rain.zarr"
    write_rain(own_store, path, **HERE)
    for minute, computed in ((200, 1), (400, 1), (-200, 7)):  # the last moves every period to another place
        stored(own_store, [volume(minute, 7.0)])
        assert write_rain(own_store, path, **HERE).computed == computed
        assert_holds(path, accumulate(own_store, **SMALL))
    (path / "rain/c.0.0.0").unlink()
    assert write_rain(own_store, path, **HERE).computed == 1


def test_a_damaged_volume_fails_alone_and_is_made_up_for(own_store, tmp_path):
    shard, table = own_store / "WEST/ppi_500m/RR/c.1.0.0.0", places(10, 30)
    whole = shard.read_bytes()
    shard.write_bytes(whole[:20])
    made = write_rain(own_store, tmp_path / "rain.nc", **HERE)
    assert list(made.failed) == ["WEST 2020-01-31T12:07:00Z"] and "cut short" in made.failed[next(iter(made.failed))]
    with xr.open_dataset(tmp_path / "rain.nc") as read:
        np.testing.assert_allclose(read["coverage"][1], (4.5 + 10.5 + 15.5) / 60, 1e-6)
    assert write_points(own_store, table, tmp_path / "series.csv", workers=0).failed == made.failed
    assert pd.read_csv(tmp_path / "series.csv")["time"].nunique() == 7
    shard.write_bytes(whole)
    assert write_rain(own_store, tmp_path / "rain.nc", **HERE).computed == 1
    assert_holds(tmp_path / "rain.nc", accumulate(own_store, **SMALL))
    assert write_points(own_store, table, tmp_path / "series.csv", workers=0).computed == 5
    assert pd.read_csv(tmp_path / "series.csv")["time"].nunique() == 8


def test_nothing_of_the_users_is_overwritten(showers, tmp_path):
    xr.Dataset({"rain": 1}).to_zarr(tmp_path / "theirs.zarr")
    xr.Dataset({"rain": 1}).to_netcdf(tmp_path / "theirs.nc")
    (tmp_path / "drawn_map.png").write_text("a picture")
    pd.DataFrame(places(0, 20)).to_csv(tmp_path / "gauges.csv", index=False)
    write_grid(showers, tmp_path / "grid.zarr", heights_m=800, **HERE)
    write_rain(showers, tmp_path / "rain.zarr", **HERE)
    before = objects_of(tmp_path)
    for name in ("theirs.zarr", "theirs.nc", "drawn.tif", "grid.zarr", showers, showers / "inner.zarr"):
        with pytest.raises(AccessError, match=r"left untouched|outside the store"):
            write_rain(showers, tmp_path / name, force=True, **HERE)
    with pytest.raises(AccessError, match=r"gauges\.csv is not an output"):
        write_points(showers, tmp_path / "gauges.csv", tmp_path / "gauges.csv", force=True, workers=0)
    with pytest.raises(UsageError, match=r"other settings \(every 1h\)"):
        write_rain(showers, tmp_path / "rain.zarr", every="1d", **HERE)
    with pytest.raises(UsageError, match="3 times that would be lost"):
        write_rain(showers, tmp_path / "rain.zarr", end="2020-01-31 13:00", **HERE)
    with locked(Folder(tmp_path / "rain.zarr")), pytest.raises(StoreError, match="another run"):
        write_rain(showers, tmp_path / "rain.zarr", **HERE)
    assert objects_of(tmp_path) == before
    write_rain(showers, tmp_path / "rain.zarr", every="1d", force=True, **HERE)
    assert_holds(tmp_path / "rain.zarr", accumulate(showers, "1d", **SMALL))


def test_sites_that_share_no_grid_get_a_group_or_a_file_each(store, tmp_path):
    stored(store, [volume(30, 2.0), volume(30, 4.0, "EAST"), volume(30, 8.0, "FAR")])
    write_rain(store, tmp_path / "rain.zarr", **HERE)
    for group, sites in (("EAST_WEST", "EAST,WEST"), ("FAR", "FAR")):
        assert_holds(tmp_path / "rain.zarr", accumulate(store, sites=sites, **SMALL), group=group)
    options = {"heights_m": 800, "fields": "CZ", **SMALL}
    write_grid(store, tmp_path / "grid.nc", workers=0, **options)
    assert_holds(tmp_path / "grid_EAST.nc", to_grid(store, sites="EAST", **options))
    write_grid(store, tmp_path / "grid.zarr", sites="EAST,WEST", workers=0, **options)
    write_grid(store, tmp_path / "grid.zarr", sites="FAR", workers=0, **options)
    assert set(xr.open_datatree(tmp_path / "grid.zarr", engine="zarr")) == {"EAST", "FAR", "WEST"}


def test_workers_read_and_write_s3(showers, s3, client):
    key, secret = DUMMY_KEYS.values()
    bucket, options = "s3://products", {"endpoint_url": s3.url, "key": key, "secret": secret}
    s3.filesystem().mkdir(bucket)
    s3.filesystem().put(str(showers), f"{bucket}/store.zarr", recursive=True)
    remote = {"storage_options": options, "output_options": options, "client": client}
    assert not write_rain(f"{bucket}/store.zarr", f"{bucket}/rain.zarr", every="2h", **remote, **SMALL).failed
    assert_holds(f"{bucket}/rain.zarr", accumulate(showers, "2h", **SMALL), engine="zarr", storage_options=options)
    table = places(10, 30) | {"start": "2020-01-31 12:00", "end": "2020-01-31 12:10", "rain": 1}
    assert write_points(f"{bucket}/store.zarr", table, f"{bucket}/series.csv", **remote).gauges.scores["pairs"] == 1
    assert len(pd.read_csv(f"{bucket}/series.csv", storage_options=options)) == 17
    assert Folder(bucket, options).names() == [
        "rain.zarr", "rain_map.png", "series.csv", "series.csv.json", "series_gauges.csv", "series_gauges.png",
        "store.zarr",
    ]  # fmt: skip
    xr.testing.assert_equal(*(accumulate(showers, **SMALL).compute(scheduler=one) for one in (client, "sync")))


def test_the_commands_say_what_they_made(showers, tmp_path, monkeypatch):
    from typer.testing import CliRunner

    from dpqc_dask.cli import app

    monkeypatch.chdir(tmp_path)
    (tmp_path / "g.csv").write_text("name,lat,lon,end,rain\nA,45.1,10,2020-01-31 12:10,0.5\n")
    for line, said in (
        ("rain -o r.zarr --every 1d --half-width-m 9000", "computed 1 period\n"),
        ("grid -o g.zarr --heights-m 500:1000:500 --half-width-m 9000 --centre 45,10.1", "computed 8 volumes\n"),
        ("points g.csv -o s.csv --every 10min", "-0.24 mm (-48.3%)"),
    ):
        command, *arguments = line.split()
        result = CliRunner().invoke(app, [command, str(showers), *arguments, "--workers", "0"])
        assert result.exit_code == 0 and said in result.output, result.output
    assert xr.open_zarr("g.zarr")["RR"].shape == (8, 2, 19, 19)


def test_the_driver_loads_neither_numba_nor_xarray():
    modules = ", ".join(f"dpqc_dask.products.{name}" for name in ("totals", "grids", "point_files", "pictures"))
    script = f"import sys, {modules}; print({{'numba', 'xarray'}} & sys.modules.keys())"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
