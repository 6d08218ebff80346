import numpy as np
import pandas as pd
import pytest
import xarray as xr
from made_rain import EARTH_M, MINUTES, NOON, RATES, SITES, places, seconds_by_period, stored, volume

from dpqc_dask import Settings, at_points, compare_gauges, open_store, write_points
from dpqc_dask.errors import DpqcWarning, UsageError
from dpqc_dask.products.gauge_table import read_gauges
from dpqc_dask.store import tile_reader


@pytest.fixture(scope="module")
def numbered(tmp_path_factory):
    """DR tells the ray and SW the gate. It has two rows of three tiles."""

    def fields(sweep, azimuth, km):
        return {"DZ": 20 + 20 * (np.arange(km.size) % 2), "DR": azimuth // 0.5 / 500, "SW": np.arange(km.size) / 100}

    volumes = [volume(0, fields, tilts=(0.5, 8.0), rays=720, gates=600, spacing=250.0)]
    return stored(tmp_path_factory.mktemp("numbered") / "numbered.zarr", volumes, Settings())


def test_each_place_gets_its_nearest_gate(numbered):
    random = np.random.default_rng(0)
    azimuth, km = random.uniform(0, 360, 200), random.uniform(1, 145, 200)
    series = at_points(numbered, places(azimuth, km)).isel(time=0).compute()
    np.testing.assert_allclose(series["distance"], km * 1000, atol=0.05)
    np.testing.assert_allclose(series["azimuth"], azimuth, atol=1e-3)
    tilt, arc = np.radians([[0.5], [8.0]]), km * 1000 / EARTH_M
    np.testing.assert_allclose(series["beam_height"], EARTH_M * (np.cos(tilt) / np.cos(tilt + arc) - 1) + 100, atol=0.1)
    np.testing.assert_allclose(series["SW"], EARTH_M * np.sin(arc) / np.cos(tilt + arc) // 250 / 100, atol=1e-5)
    np.testing.assert_allclose(series["DR"][0], azimuth // 0.5 / 500, atol=0.0051)
    seconds = (series["ray_time"] - np.datetime64(NOON)) / np.timedelta64(1, "s")
    np.testing.assert_allclose(seconds, [[0], [10]] + azimuth // 0.5 / 72, atol=0.002)
    in_memory = at_points(open_store(numbered).compute(), pd.DataFrame(places(azimuth, km)).set_index("name"))
    xr.testing.assert_equal(in_memory.isel(time=0).compute(), series)
    around = at_points(numbered, places(azimuth, km), radius_m=1000).compute()
    assert around["CZ"].median() == pytest.approx(10 * np.log10(5050), abs=0.2)
    np.testing.assert_allclose(around["SW"][0], series["SW"], atol=0.02)


def test_only_the_chunks_with_those_gates_are_read(numbered, monkeypatch):
    decoded, decode = [], tile_reader.decode
    monkeypatch.setattr(tile_reader, "decode", lambda *given: decoded.append(given[-1]) or decode(*given))
    series = at_points(open_store(numbered)["WEST/ppi_250m"], places([200, 300], 100))["SW"].values
    assert np.isfinite(series).all()
    assert sorted(key.split("/")[-2] for key in decoded) == ["SW", "SW", "azimuth", "elevation"]


def hourly_gauges():
    table = pd.DataFrame(places([10, 200], [20, 30])).assign(name=["=cmd()", "007"])
    starts = pd.DataFrame({"start": NOON + pd.to_timedelta([0, 10, 50, 120, 185], "min")})
    table = table.merge(starts, "cross").assign(rain=np.arange(10) / 4)
    return table.assign(end=table["start"] + pd.to_timedelta([10, 10, 15, 10, 10] * 2, "min"))


def test_gauges_are_paired_with_plain_sums_and_scored(showers, tmp_path):
    table = hourly_gauges()
    made = write_points(showers, table, tmp_path / "series.csv", workers=0)
    series, pairs = pd.read_csv(tmp_path / "series.csv"), pd.read_csv(tmp_path / "series_gauges.csv")
    assert set(series["name"]) == set(pairs["name"]) == {"'=cmd()", "007"} and len(series) == 2 * 17
    lowest = series[(series["name"] == "007") & ~series["is_repeat"] & (series["fixed_angle"] < 1)]
    np.testing.assert_allclose(lowest["RR"], RATES, rtol=0.02)
    seconds = seconds_by_period(MINUTES, [0, 10, 20, 50, 65, 120, 130, 185, 195])[:, [0, 1, 3, 5, 7]]
    radar = np.tile(np.where(seconds.any(0), lowest["RR"].values @ seconds / 3600, np.nan), 2)
    np.testing.assert_allclose(pairs["radar_mm"], radar, atol=1e-4)
    assert pairs["coverage"].tolist() == [1, 1, 1, 0, 1] * 2 == pairs["used"].tolist()
    radar, gauge = radar[pairs["used"]], table["rain"].values[pairs["used"]]
    expected = {
        "pairs": 8, "bias_mm": np.mean(radar - gauge), "bias_percent": 100 * (radar.sum() / gauge.sum() - 1),
        "rmse_mm": np.mean((radar - gauge) ** 2) ** 0.5, "mae_mm": np.mean(abs(radar - gauge)),
        "correlation": pd.Series(radar).corr(pd.Series(gauge)),
    }  # fmt: skip
    assert {name: made.gauges.scores[name] for name in expected} == pytest.approx(expected, rel=1e-5)
    assert compare_gauges(showers, table, workers=0).scores == made.gauges.scores
    assert compare_gauges(showers, table, min_mm=2, workers=0).scores["pairs"] == 1
    assert {path.name for path in tmp_path.iterdir()} == {
        "series.csv", "series.csv.json", "series_gauges.csv", "series_gauges.png",
    }  # fmt: skip
    with pytest.warns(DpqcWarning, match="no total of the table is compared"):
        compare_gauges(showers, table.assign(start="2019-01-01", end="2019-01-02", rain=1), workers=0)


HOUR = (np.datetime64("2020-01-31T23") - np.datetime64("1970")) / np.timedelta64(1, "s")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("name,lat,lon,start,end,rain\nNA,-9.99,-99,2020-01-31 23:00,2020-02-01,25.4", {}),
        ("Gauges\n\nStation;Lat (\u00b0N);Lon (\u00b0W);End;Rain (in)\nNA;-9,990;99,000;31.01.2020 24:00;1",
         {"every": "1h"}),
        ("id\tlatitude\tlongitude\tdate\ttime\tprecip_cm\nNA\t9\u00b059'24\"S\t261\t2020-01-31\t23:00\t2.54",
         {"every": "hour", "time_marks": "start"}),
        ("name,lat,lon,start,rain\nNA,9.99 S,W99,2020-01-31T18:00-05:00,25.4\nNA,,,2020-02-01 00:00,0\n"
         "NA,,,2020-02-01 01:00,-999\nNA,,,2020-02-01 00:00,T", {}),
    ],
)  # fmt: skip
def test_tables_are_read_as_people_save_them(tmp_path, text, options):
    (path := tmp_path / "gauges.csv").write_text(text, "utf-16")
    table = read_gauges(path, 0, totals=True, **options)
    assert (table.names, table.places.latitudes, table.places.longitudes) == (["NA"], pytest.approx([-9.99]), (-99,))
    assert (table.starts[0], table.ends[0], table.totals.sum()) == (HOUR, HOUR + 3600, 25.4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,lon\nA,45.1,10\nB,10.1,45", "gauges.csv: latitude and longitude seem to be swapped for B"),
        ("name,lat,lon\nA,-97,36", "line 2: A: the latitude -97 is beyond 90 degrees; .* swapped"),
        ("name,lat,lon\nA,45,-10", "no radar has A within its range; the longitude of A may have the wrong sign"),
        ("name,lat,lon\nA,45,10\nA,45.2,10", "line 3: A is at 45, 10 above"),
        ("name,lat,lon\nA,45,", "line 2: A: it gives no longitude"),
        ("name,x,y\nA,45,10", "columns name, latitude and longitude"),
        ("name,lat,lon,time,rain\nA,45,10,2020-01-31 12:00,1", "begins or ends"),
        ("name,lat,lon,end,rain\nA,45,10,2020-01-31 12:00,1", "how long a period is"),
        ("name,lat,lon,date,rain\nA,45,10,2020-01-31,1\nA,45,10,2020-01-31,2", "lines 2 and 3 give A different"),
        ("name,lat,lon,date,rain\nA,45,10,2020-01-31,-2", "line 2: the rain of -2 is negative"),
        ("name,lat,lon,date,rain (mm/h)\nA,45,10,2020-01-31,2", "not a unit for the rain"),
    ],
)
def test_a_wrong_table_is_refused_with_its_cause(showers, tmp_path, text, message):
    (path := tmp_path / "gauges.csv").write_text(text)
    with pytest.raises(UsageError, match=message):
        write_points(showers, path, tmp_path / "series.csv", workers=0)
    assert list(tmp_path.iterdir()) == [path]


def test_a_place_out_of_range_is_named_and_missing(showers):
    with pytest.warns(DpqcWarning, match="no radar has P1 within its range"):
        series = at_points(showers, places(0, [20, 200]))
    assert series["RR"].notnull().any(("time", "sweep")).values.tolist() == [True, False]
    assert series["radar_latitude"] == SITES["WEST"][0]
