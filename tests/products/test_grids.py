import numpy as np
import pytest
import xarray as xr
from made_rain import EARTH_M, GEOD, SITES, SMALL, stored, volume
from support import START, no_compute, real_file

from dpqc_dask import Settings, apply_qc, cfad, open_store, read_volume, time_height, to_grid, to_pyart, write_grid
from dpqc_dask.demo.simulation import RADARS, simulate_volume
from dpqc_dask.errors import UsageError

TILTS = (0.5, 1.5, 3.0, 6.0, 10.0, 19.0)


def sloping(sweep, azimuth, km):
    """DR is linear in x, y and height. DZ alternates from gate to gate, and VR folds."""
    tilt, slant = np.radians(TILTS[sweep]), km * 1000.0
    rise = np.hypot(slant * np.cos(tilt), EARTH_M + slant * np.sin(tilt)) - EARTH_M
    ground = EARTH_M * np.arcsin(slant * np.cos(tilt) / (EARTH_M + rise))
    x, y = ground * np.sin(np.radians(azimuth)), ground * np.cos(np.radians(azimuth))
    odd = np.arange(km.size) % 2
    return {"DR": slope(x, y, rise + 100), "DZ": 20 + 20 * odd, "VR": 20 - 40 * odd, "SW": 2}


def slope(x, y, z):
    return x / 50_000 + y / 100_000 + z / 10_000


@pytest.fixture(scope="module")
def sloped(tmp_path_factory):
    volumes = [volume(0, sloping, tilts=TILTS, rays=360, gates=300, spacing=200.0)]
    return stored(tmp_path_factory.mktemp("sloped") / "sloped.zarr", volumes, Settings())


def test_cells_hold_the_values_of_their_place(sloped):
    with no_compute():
        lazy = to_grid(open_store(sloped)["WEST/ppi_200m"], heights_m=[1000, 2500, 6000], **SMALL)
    grid = lazy.isel(time=0).compute()
    ground = np.hypot(grid["x"], grid["y"])
    angle = np.degrees(np.arctan2(grid["z"] - 100 - ground**2 / (2 * EARTH_M), ground))
    error = (grid["DR"] - slope(grid["x"], grid["y"], grid["z"])).where((ground > 8000) & (angle < 10))
    assert error.count() > 2000 and abs(error).max() < 0.012
    # The mean of 20 and 40 dBZ in linear units, and velocities that are never blended.
    assert grid["CZ"].median() == pytest.approx(10 * np.log10(5050), abs=0.1)
    assert set(np.unique(grid["VR"].fillna(20))) == {-20, 20} and set(np.unique(grid["qc_flags"])) == {0, 1}
    assert (grid["SW"].fillna(2) == 2).all()
    # No rings: filled between the sweeps, and empty over the radar and in the gap of nine degrees.
    for low, high, filled in ((0.1, 10.4, True), (10.7, 18.3, False), (18.7, 19.3, True), (19.7, 90, False)):
        within = (angle > low) & (angle < high) & (ground < 55_000)
        assert within.any() and (grid["SW"].notnull() == filled).where(within, True).all(), low


def test_positions_agree_with_pyproj_and_another_centre_shifts_the_field(sloped):
    grid = to_grid(sloped, heights_m=2000, fields="DR", centre=(45.1, 10.2), **SMALL).squeeze().compute()
    longitude, latitude, ones = grid["longitude"].values, grid["latitude"].values, np.ones((41, 41))
    np.testing.assert_allclose(
        GEOD.inv(10.2 * ones, 45.1 * ones, longitude, latitude)[2], np.hypot(grid.y, grid.x), atol=0.01
    )
    azimuth, _, ground = GEOD.inv(SITES["WEST"][1] * ones, SITES["WEST"][0] * ones, longitude, latitude)
    error = grid["DR"].values - slope(ground * np.sin(np.radians(azimuth)), ground * np.cos(np.radians(azimuth)), 2000)
    assert np.nanmax(abs(error[(ground > 12_000) & (ground < 57_000)])) < 0.012


def test_a_store_its_edited_stack_and_the_files_agree(sloped, tmp_path):
    import pyart
    import rioxarray  # noqa: F401

    options = {"heights_m": [1000, 2000], "fields": ["CZ", "RR", "qc_flags"], **SMALL}
    grid, stack = to_grid(sloped, **options).compute(), open_store(sloped)["WEST/ppi_200m"].to_dataset()
    edited = to_grid(stack.assign(CZ=(stack["CZ"] + 3).assign_attrs(units="dBZ")), **options).compute()
    xr.testing.assert_allclose(edited["CZ"], grid["CZ"] + 3)
    xr.testing.assert_equal(edited["qc_flags"], grid["qc_flags"])
    assert edited["RR"].mean() > 1.5 * grid["RR"].mean()
    grid.to_netcdf(tmp_path / "lazy.nc")
    for name in ("written.nc", "written.zarr"):
        write_grid(sloped, tmp_path / name, workers=0, **options)
    for name in ("lazy.nc", "written.nc", "written.zarr"):
        with xr.open_dataset(tmp_path / name, decode_coords="all") as read:
            xr.testing.assert_equal(read.drop_vars("fingerprint", errors="ignore"), grid)
            assert read["CZ"].rio.crs.to_dict()["proj"] == "aeqd" and read.rio.resolution() == (2000, 2000)
    theirs = pyart.io.read_grid(str(tmp_path / "written.nc"))
    np.testing.assert_array_equal(theirs.fields["CZ"]["data"].filled(np.nan), grid["CZ"][0])
    np.testing.assert_allclose(theirs.point_longitude["data"][0], grid["longitude"], atol=1e-9)
    assert theirs.point_altitude["data"][:, 0, 0].tolist() == [1000, 2000]


@pytest.mark.parametrize("turn", [0.0, 0.5])
def test_cells_of_patchy_echo_are_plain_means_over_their_spots(turn):
    echo = np.random.default_rng(0).random((120, 20)).repeat(3, 0).repeat(4, 1)
    scan = volume(0, lambda *_: {"DZ": np.where(echo > 0.7, 50 * echo, np.nan)}, tilts=(0.0,), rays=360, gates=80)
    scan.sweeps[0].azimuth = (np.arange(360) + turn).astype("f4")
    scan.sweeps[0].fields["DZ"][0], scan.beam_width_v = np.nan, 10.0  # so that one height takes all of the sweep
    grid = to_grid(scan.to_datatree(), fields="DZ", heights_m=110, half_width_m=25_000)["DZ"].squeeze()
    spots = (grid["x"].values[:, None] + [-375, -125, 125, 375]).ravel()
    azimuth, ground = np.degrees(np.arctan2(spots, spots[:, None])), np.hypot(spots, spots[:, None])
    rays = np.rint((azimuth // 0.02 + 0.5) * 0.02 - turn).astype(int) % 360
    z = 10 ** (scan.sweeps[0].fields["DZ"][rays, (ground // 500).astype(int)] / 10).reshape(51, 4, 51, 4)
    count = np.isfinite(z).sum((1, 3))
    expected = 10 * np.log10(np.nansum(z, (1, 3)) / np.where(count >= 8, count, np.nan))
    agree = np.isclose(grid, expected, atol=1e-3, equal_nan=True)  # but for spots on the very edge of a gate or ray
    assert np.isfinite(expected).sum() > 500 and agree.mean() > 0.98 and agree[26:, 25].all()


def test_an_rhi_fills_the_cells_in_its_plane():
    rhi = simulate_volume(RADARS[0], START, rhi_azimuth=90.0, rays=150)[0]
    sweep = rhi.sweeps[0]
    sweep.fields["DR"] = (sweep.range * np.sin(np.radians(sweep.elevation[:, None])) / 10_000).astype("f4")
    grid = to_grid(rhi.to_datatree(), fields="DR", heights_m=[2320, 5320], **SMALL)["DR"].isel(time=0).compute()
    assert grid.drop_sel(y=0).isnull().all() and grid.sel(x=slice(None, 0)).isnull().all()
    ahead = grid.sel(y=0, x=slice(12_000, None))
    np.testing.assert_allclose(ahead, (ahead["z"] - 320 - ahead["x"] ** 2 / (2 * EARTH_M)) / 10_000, atol=0.008)


def test_a_real_volume_agrees_with_pyart():
    import pyart

    clean = apply_qc(read_volume(real_file("cor-main")))
    ours = to_grid(clean, fields="CZ", heights_m=[2000, 3000, 4000], half_width_m=100_000)["CZ"].values[0]
    radar = to_pyart(clean)
    radar.add_field("z", {"data": 10 ** (radar.fields["CZ"]["data"] / 10)})
    limits = ((2000, 4000), (-100_000, 100_000), (-100_000, 100_000))
    theirs = pyart.map.grid_from_radars(
        radar, (3, 201, 201), limits, fields=["z"], grid_origin_alt=0.0, roi_func="constant", constant_roi=1000.0
    )
    theirs = 10 * np.log10(theirs.fields["z"]["data"].filled(np.nan))
    both = np.isfinite(ours + theirs)
    assert both.sum() > 3000 and abs(np.median((ours - theirs)[both])) < 0.3
    assert np.corrcoef(ours[both], theirs[both])[0, 1] > 0.95


def test_profiles_are_means_and_counts_by_height(sloped, showers, tmp_path):
    section = time_height(sloped, "DR", radius_km=30, output=tmp_path / "section.png").isel(time=0).dropna("z")
    np.testing.assert_allclose(section, section["z"] / 10_000, atol=0.01)  # x and y cancel around the radar
    assert section["z"].max() == pytest.approx(100 + 30_000 * np.tan(np.radians(19)), abs=250)
    assert time_height(sloped).compute().median() == pytest.approx(10 * np.log10(5050), abs=0.1)
    by_volume = time_height(showers, "RR").sel(z=375)
    np.testing.assert_allclose(by_volume, [1, 2, 4, 8, 3, 6, 5, 10], rtol=0.02)

    frequency = cfad(sloped, bins=[15, 25, 35], heights_m=[1000, 2000], output=tmp_path / "cfad.pdf", **SMALL)
    grid = to_grid(sloped, method="nearest", heights_m=[1000, 2000], **SMALL)
    cells = grid["CZ"].count(("time", "y", "x")).values
    np.testing.assert_allclose(frequency.sel(CZ=20), 100 * (grid["CZ"] == 20).sum(("time", "y", "x")) / cells)
    assert (frequency["cells"] == cells).all() and not frequency.sel(CZ=30).any()
    xr.testing.assert_equal(cfad(grid, bins=[15, 25, 35]), frequency)
    assert (tmp_path / "section.png").read_bytes()[1:4] + (tmp_path / "cfad.pdf").read_bytes()[1:4] == b"PNGPDF"


def test_mistakes_are_named(sloped):
    for function, options, message in (
        (to_grid, {"heights_m": [2, 3]}, "not in km"),
        (to_grid, {"heights_m": "high"}, "heights_m must be"),
        (to_grid, {"fields": "CZZ"}, "did you mean 'CZ'"),
        (to_grid, {"centre": (10.0, 45.0)}, "km from the centre"),
        (to_grid, {"method": "linear"}, "'mean' or 'nearest'"),
        (time_height, {"field": "VR"}, "no meaning"),
        (cfad, {"field": "VR"}, "no usual bins"),
    ):
        with pytest.raises(UsageError, match=message):
            function(sloped, **options)
