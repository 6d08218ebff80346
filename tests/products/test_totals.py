from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from made_rain import (
    EARTH_M,
    GEOD,
    MINUTES,
    NOON,
    RATES,
    SITES,
    SMALL,
    WITH_RAIN,
    dbz_of,
    places,
    seconds_by_period,
    stored,
    volume,
)  # fmt: skip
from support import no_compute

from dpqc_dask import Settings, accumulate, apply_qc, at_points, open_campaign, open_store, to_grid
from dpqc_dask.errors import DpqcWarning, UsageError


def stored_rates(store):
    """One value for each volume, by plain indexing."""
    stacks = open_store(store)["WEST"].values()
    return xr.concat([own["RR"][:, 0, 0, 10].reset_coords(drop=True) for own in stacks], "time").sortby("time").values


def test_totals_are_plain_sums_over_gaps_repeats_and_a_change_of_pattern(showers):
    rates, seconds = stored_rates(showers), seconds_by_period(MINUTES, range(-60, 241, 60))
    np.testing.assert_allclose(rates, RATES, rtol=0.02)
    with no_compute():
        lazy = accumulate(showers, "1h", **SMALL)
    totals = lazy.compute()
    assert totals["time"].values[0] == np.datetime64(NOON - timedelta(hours=1))
    assert (totals["time_bounds"].diff("bounds") == np.timedelta64(1, "h")).all()
    assert (totals["rain"].attrs["units"], totals["volumes"].values.tolist()) == ("mm", [1, 5, 2, 1, 2])
    for name, expected in (("rain", rates @ seconds / 3600), ("coverage", seconds.sum(0) / 3600)):
        np.testing.assert_allclose(totals[name], np.broadcast_to(expected[:, None, None], (5, 41, 41)), rtol=1e-6)
    for every, count in (("1d", 1), ("month", 1), ("all", 1), (timedelta(minutes=10), 21)):
        rain = accumulate(showers, every, **SMALL)["rain"].sel(x=10_000, y=0).values
        assert (rain.size, np.nansum(rain)) == (count, pytest.approx((rates @ seconds).sum() / 3600))
    assert accumulate(showers, "1month", **SMALL)["coverage"].max() == pytest.approx(seconds.sum() / (31 * 86400))


def test_a_period_without_volumes_is_missing_and_one_volume_stands_for_the_limit(showers):
    totals = accumulate(showers, "30min", **SMALL).sel(time=NOON + timedelta(hours=2))
    assert totals["rain"].isnull().all() and (totals["coverage"] == 0).all() and (totals["radar"] == -1).all()
    alone = open_store(showers)["WEST/ppi_500m"].to_dataset().isel(time=1)
    for minutes in (15, 4):
        rain = accumulate(alone, "1d", volume_minutes=minutes, **SMALL)["rain"]
        np.testing.assert_allclose(rain, stored_rates(showers)[1] * minutes / 60, rtol=1e-6)


def test_totals_between_two_times_add_up_to_the_whole(showers):
    cuts = [None, "2020-01-31 12:05", "2020-01-31 13:00", None]
    parts = [accumulate(showers, "all", start=a, end=b, **SMALL)["rain"].values for a, b in pairwise(cuts)]
    np.testing.assert_allclose(sum(parts), accumulate(showers, "all", **SMALL)["rain"], rtol=1e-6)
    assert accumulate(showers, start="2020-01-31", end="2020-01-31", **SMALL).sizes["time"] == 24


def test_every_form_of_the_data_gives_the_same_totals(showers):
    expected, tree = accumulate(showers, **SMALL).compute(), open_store(showers)
    lazy = apply_qc(open_campaign(showers.with_suffix(".files")))
    without = tree.map_over_datasets(lambda own: own.drop_vars("RR", errors="ignore"))
    twice = tree.map_over_datasets(lambda own: own.isel(time=[0, *range(own.sizes["time"])]) if own.sizes else own)
    for data in (tree, tree.compute(), without, lazy, twice):
        xr.testing.assert_allclose(accumulate(data, **SMALL).compute(), expected, rtol=1e-6)
    series = at_points(showers, places(30, 20))
    lowest = series["RR"].compute().isel(sweep=series["fixed_angle"].compute().argmin("sweep"))
    grid = to_grid(showers, heights_m=700, fields="RR", **SMALL).sel(x=30_000, y=0)
    for data in (grid, lowest, lowest[::-1].chunk(time=3)):
        for name, values in accumulate(data).data_vars.items():
            np.testing.assert_allclose(values.squeeze(), expected[name].sel(x=0, y=0), rtol=1e-6)


def test_a_long_lazy_series_is_summed_by_month():
    minutes = np.sort(np.random.default_rng(0).choice(900, 90, replace=False))
    rates = np.random.default_rng(1).gamma(1, 3, (90, 2))
    rates[::7, 1] = np.nan
    times = np.datetime64(NOON) + minutes.astype("m8[m]")
    totals = accumulate(xr.DataArray(rates, {"time": times}, ("time", "point")).chunk(time=50), "1month")
    seconds = seconds_by_period(minutes, [-60, 720, 910])
    np.testing.assert_allclose(totals["rain"], seconds.T @ np.nan_to_num(rates) / 3600, rtol=1e-6)
    np.testing.assert_allclose(totals["coverage"], seconds.T @ np.isfinite(rates) / [[31], [29]] / 86400, rtol=1e-6)


def beam_height(totals, site):
    longitude, latitude = totals["longitude"].values, totals["latitude"].values
    origin = np.full_like(longitude, SITES[site][1]), np.full_like(longitude, SITES[site][0])
    ground, tilt = GEOD.inv(*origin, longitude, latitude)[2], np.radians(0.5)
    height = EARTH_M * np.cos(tilt) / np.cos(tilt + ground / EARTH_M) - EARTH_M + SITES[site][2]
    return np.where(ground < 59_000, height, np.where(ground < 61_000, np.nan, np.inf))


def test_two_radars_share_a_map_without_a_seam_and_stand_in_for_each_other(store):
    west, east = [volume(m, 4.0) for m in (5, 15, 25)], [volume(m, 4.0, "EAST") for m in range(2, 60, 8)]
    stored(store, [*west, *east, volume(0, 4.0, "FAR")])
    with pytest.raises(UsageError, match="EAST_WEST, FAR are too far apart"):
        accumulate(store)
    options = {"sites": "WEST,EAST", "start": NOON, "end": NOON + timedelta(hours=1), **SMALL}
    totals = accumulate(store, "30min", **options).compute()
    rate = (totals["rain"] / totals["coverage"] * 2).values
    assert np.nanmax(rate) == pytest.approx(np.nanmin(rate), rel=1e-6) == pytest.approx(4, rel=0.02)
    assert totals["radar"].attrs["flag_meanings"] == "none EAST WEST"
    heights, first = np.array([beam_height(totals, site) for site in ("EAST", "WEST")]), totals.isel(time=0)
    with np.errstate(invalid="ignore"):
        clear = abs(heights[0] - heights[1]) > 20
    assert (first["radar"].values[clear] == heights.argmin(0)[clear]).all() and len(set(heights.argmin(0)[clear])) == 2
    np.testing.assert_allclose(first["beam_height"].values[clear], heights.min(0)[clear], atol=8)
    assert (totals["coverage"].values[:, heights[0] < np.inf] == 1).all()  # EAST takes over when WEST stops
    np.testing.assert_allclose(totals["coverage"].values[1, np.isinf(heights[0]) & np.isfinite(heights[1])], 2.5 / 30)
    far = accumulate(store, "all", sites="FAR", **SMALL)  # across the date line
    assert far["rain"].notnull().all() and far["longitude"].min() < -179


def spoilt(sweep, azimuth, km):
    """2 mm/h below and 8 above. The north-east is dry. The south-east has clutter below, the south-west in both."""
    clutter = (azimuth > (180 if sweep else 90)) & (azimuth < 270)
    dbz = np.where(azimuth < 90, np.where(km < 25, np.nan, 0), np.where(clutter, 50, dbz_of(8 if sweep else 2)))
    return {"DZ": dbz, "RH": np.where(clutter, 0.4, 0.99)}


@pytest.mark.parametrize("settings", [WITH_RAIN, Settings()], ids=["stored", "computed"])
def test_dry_is_zero_clutter_is_filled_from_above_and_what_is_hidden_is_missing(store, settings):
    stored(store, [volume(30, spoilt)], settings.updated({"sectors": [{"azimuth": [330, 350]}]}))
    table = places([45, 45, 135, 135, 225, 300, 340, 300], [15, 35, 20, 50, 20, 20, 20, 70])
    expected = [0, 0, 8, 0, 0, 2, np.nan, np.nan]
    for data in (store, open_store(store).compute()):
        series = at_points(data, table, fields="RR", fill_height_m=1000).isel(time=0, sweep=0)
        np.testing.assert_allclose(series["RR"], expected, rtol=0.02)
        totals = accumulate(data, spacing_m=1000, half_width_m=70_000, fill_height_m=1000).isel(time=0)
        east, north = (series["distance"] * turn(np.radians(series["azimuth"])) for turn in (np.sin, np.cos))
        totals = totals.compute().sel(x=east.variable, y=north.variable, method="nearest")
        np.testing.assert_allclose(totals["rain"] * 4, expected, rtol=0.02)
        np.testing.assert_allclose(totals["coverage"], np.isfinite(expected) / 4)
    np.testing.assert_allclose(series["rain_height"][[2, 5]], [647, 298], atol=2)


def behind_a_core(sweep, azimuth, km):
    wet = (km < 25) & (azimuth < 180)
    return {"DZ": np.where(wet, 48, np.nan), "DR": 1.5, "PH": np.where(wet, 20 + 8 * km, np.nan)}


@pytest.mark.parametrize("settings", [WITH_RAIN, Settings()], ids=["stored", "computed"])
def test_a_lost_signal_is_not_dry_and_another_radar_fills_it(store, settings):
    volumes = [volume(30, behind_a_core, wavelength=0.032), volume(30, 4.0, "EAST")]
    stored(store, volumes, settings.updated({"kd.enabled": False}))
    for data in (store, open_store(store).compute()):
        alone = accumulate(data, sites="WEST", **SMALL)["rain"].isel(time=0).sel(y=0)
        assert alone.sel(x=-30_000) == 0 and alone.sel(x=10_000) > 5 and alone.sel(x=28_000).isnull()
    both = accumulate(store, centre=SITES["WEST"][:2], **SMALL).isel(time=0).sel(y=0, x=[10_000, 28_000])
    assert both["radar"].values.tolist() == [1, 0] and both["rain"][1] == pytest.approx(1, rel=0.02)


def test_a_beam_that_is_too_high_or_has_no_reflectivity_says_nothing_of_rain(store):
    blind = volume(30, lambda sweep, *_: {"DZ": dbz_of(2)} if sweep else {"VR": np.arange(120) % 7})
    stored(store, [blind, volume(150, 2.0, tilts=(12.0,))])
    for data in (store, open_store(store).compute()):
        rain = accumulate(data, **SMALL)["rain"].sel(y=0, x=[10_000, 36_000])
        np.testing.assert_allclose(rain[[0, 2]], [[0.5, 0.5], [0.5, np.nan]], rtol=0.02)


def test_doubtful_input_is_named(showers):
    stack = open_store(showers)["WEST/ppi_500m"].to_dataset()
    with pytest.warns(DpqcWarning) as caught:
        accumulate(stack)
        accumulate(stack["RR"])
    assert any("6 of the volumes of WEST, the QC had the paper profile" in str(one.message) for one in caught)
    assert any("no qc_flags" in str(one.message) for one in caught)
    for data, options, message in (
        (stack["CZ"], {}, "no RR"),
        (to_grid(stack, fields="CZ")["CZ"], {}, "these values are in dBZ"),
        (to_grid(stack), {"spacing_m": 500}, "not sweeps"),
        (stack, {"every": "1m"}, "every must be"),
        (stack, {"spacing_m": 1}, "in metres"),
        (stack, {"spacing_m": 10}, "too large"),
        (stack, {"start": "2020-01-31 15:20"}, "no volume stands for"),
        (showers, {"sites": "KTLX"}, "no site KTLX"),
    ):
        with pytest.raises(UsageError, match=message):
            accumulate(data, **options)
