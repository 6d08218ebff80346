"""Analysis of a stack whose volumes differ in sweeps, rays and gates, and of its slices."""

from datetime import timedelta

import numpy as np
import pytest
import xarray as xr
import xradar
from matplotlib.figure import Figure
from support import START, no_compute, real_file, small_volume, write_uf

from dpqc_dask import clutter_map, georeference, on_azimuth_grid, open_store, read_volume, reprocess, stats
from dpqc_dask.errors import UsageError

PATH = "SIMA/ppi_500m"


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    folder = tmp_path_factory.mktemp("padded")
    shapes = [((0.5, 1.5, 2.5), 180, 60), ((0.5, 1.5, 0.5), 360, 100), ((0.5,), 360, 100)]
    for number, (angles, rays, gates) in enumerate(shapes):
        volume = small_volume(START + timedelta(minutes=5 * number), elevations=angles, rays=rays, gates=gates)
        write_uf(folder / f"in/{number}.uf", volume)
    reprocess(folder / "in", folder / "out.zarr", workers=0)
    return open_store(folder / "out.zarr")


@pytest.fixture
def stack(tree):
    return tree[PATH].to_dataset()


def drawn(field, **axes):
    return field.plot(ax=Figure().subplots(), **({"x": "x", "y": "y"} | axes))


def test_a_padded_sweep_is_drawn_with_every_ray_at_its_full_width(tree, stack):
    with no_compute():
        placed = georeference(tree)[PATH]
    field = placed["DZ"].isel(time=0, sweep=-1)
    mesh = drawn(field)
    assert mesh.get_array().count() == stack["DZ"][0, -1].count() > 0
    east, north = mesh.get_coordinates()[:181, 50].T
    np.testing.assert_allclose(np.diff(np.degrees(np.unwrap(np.arctan2(east, north)))), 2, atol=0.05)
    real = georeference(stack.isel(time=0, sweep=-1, ray=slice(180)))
    for name in ("x", "y", "z", "gate_latitude", "gate_longitude"):
        np.testing.assert_array_equal(field[name][:180], real[name])
    assert field["z"][180:].isnull().all() and field["elevation"][180:].isnull().all()
    assert drawn(field, x="gate_longitude", y="gate_latitude").get_array().count() == mesh.get_array().count()


def test_a_sweep_of_padding_alone_and_a_gridded_sector_are_drawn(stack):
    assert drawn(georeference(stack)["DZ"].isel(time=2, sweep=-1)).get_array().count() == 0
    sector = stack.isel(time=1, sweep=0, ray=slice(40, 200))
    assert drawn(georeference(on_azimuth_grid(sector))["DZ"]).get_array().count() == sector["DZ"].count() > 0


def test_a_padded_rhi_is_drawn_against_height():
    sweep = read_volume(real_file("MC3E_NPOL"))["sweep_0"].to_dataset().swap_dims(elevation="ray")
    placed = georeference(sweep[["DZ"]].pad(ray=(0, 5)))
    assert drawn(placed["DZ"], y="z").get_array().count() == sweep["DZ"].count()


@pytest.mark.parametrize("opener", [read_volume, xradar.io.open_odim_datatree])
def test_a_volume_is_placed_as_xradar_places_it(opener):
    volume = opener(real_file("volume.h5"))
    placed = georeference(volume)
    assert placed.groups == volume.groups and placed.attrs == volume.attrs and "x" not in volume["sweep_1"].coords
    theirs = volume.copy(deep=True).xradar.georeference(earth_radius=6_371_000)["sweep_1"]
    for name in "xyz":
        np.testing.assert_allclose(placed["sweep_1"][name], theirs[name], atol=10)
    np.testing.assert_array_equal(georeference(volume["sweep_1"])["z"], placed["sweep_1/z"])


def test_trees_that_cannot_be_placed():
    with pytest.raises(UsageError, match="no sweep"):
        georeference(xr.DataTree())
    sweep = small_volume().to_datatree()["sweep_0"].to_dataset().drop_vars("latitude")
    with pytest.raises(UsageError, match="moves"):
        georeference(xr.DataTree.from_dict({"/": xr.Dataset({"latitude": ("fix", [50, 50.5])}), "sweep_0": sweep}))


@pytest.mark.parametrize("place", [{"time": 1}, {"sweep": 0}, {"time": 1, "sweep": 0}, {"time": 1, "sweep": 2}])
def test_one_time_or_sweep_gives_what_a_list_of_one_gives(stack, place):
    one, listed = stack.isel(place), stack.isel({dim: [index] for dim, index in place.items()})
    xr.testing.assert_identical(clutter_map(one), clutter_map(listed))
    for function in (on_azimuth_grid, georeference):
        xr.testing.assert_identical(function(one), function(listed).squeeze(list(place)))
    assert stats(one).equals(stats(listed))


def test_the_clutter_map_of_one_sweep_is_its_flags(stack):
    for sweep in (0, 2):  # the last repeats the first
        clutter = clutter_map(stack.isel(time=1, sweep=sweep).transpose("range", ...))
        np.testing.assert_array_equal(clutter["kept"], stack["qc_flags"][1, sweep] == 0)
        assert clutter.attrs["elevation"] == 0.5 and clutter.attrs["volumes"] == 1


def test_padded_gates_are_no_observations_in_a_slice_of_range(stack):
    gates = {"range": slice(40, None, 2)}
    part = clutter_map(stack.isel(gates))
    xr.testing.assert_identical(part, clutter_map(stack).isel(gates))
    assert part["observations"].sum("azimuth").values.tolist() == [900] * 10 + [720] * 20


def test_slices_that_make_no_clutter_map(stack):
    refused = {
        "only padding": stack.isel(time=2, sweep=1),
        "not with where": stack.assign(qc_flags=stack["qc_flags"].where(stack["DZ"] > 0)),
        "n_gates": stack.drop_vars("n_gates"),
        "not empty": stack.isel(time=[]),
        "PPI stack": on_azimuth_grid(stack),
    }
    for message, part in refused.items():
        with pytest.raises(UsageError, match=message):
            clutter_map(part)
