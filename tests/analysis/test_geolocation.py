from datetime import timedelta

import numpy as np
import pyart
import pytest
from support import START, no_compute, real_file, small_volume, write_uf

from dpqc_dask import DpqcError, georeference, on_azimuth_grid, open_campaign, open_store, reprocess, write_store
from dpqc_dask.model.volume import POSITION
from dpqc_dask.stacks import from_store

PATH = "SIMA/ppi_500m"


@pytest.fixture
def patterns(tmp_path, store):
    (tmp_path / "in").mkdir()
    for number, angles in enumerate([(0.5, 1.5), (0.5, 0.9, 1.4, 0.5), (2.5,)]):
        write_uf(tmp_path / f"in/{number}.uf", small_volume(START + timedelta(minutes=5 * number), elevations=angles))
    reprocess(tmp_path / "in", store, workers=0)
    return tmp_path / "in"


@pytest.mark.parametrize(
    ("options", "numbers"),
    [
        ({"elevation": 1.4}, [[1], [2]]),
        ({"elevation": 1.4, "tolerance": 0.05}, [[2]]),
        ({"elevation": 0.6, "tolerance": 0.5, "repeats": "last"}, [[0], [3]]),
        ({"elevation": 0.5, "repeats": "all"}, [[0, -1], [0, 3]]),
    ],
)
@pytest.mark.slow
def test_sweeps_are_picked_by_angle(options, numbers, patterns, store):
    stored, lazy = open_store(store, **options)[PATH], open_campaign(patterns, **options)[PATH]
    assert stored["sweep_number"].values.tolist() == lazy["sweep_number"].values.tolist() == numbers
    whole = open_store(store)[PATH]["DZ"].sel(time=stored["time"][-1].values)
    for stack in (stored, lazy):
        np.testing.assert_allclose(stack["DZ"][-1], whole[numbers[-1]], atol=0.006)


def test_an_elevation_that_no_volume_has(patterns, store, tmp_path):
    for opening in (lambda: open_store(store, elevation=7), lambda: open_campaign(patterns, elevation=7)):
        with pytest.raises(DpqcError, match=r"0\.5, 0\.9, 1\.4, 1\.5, 2\.5"):
            opening()
    write_store(open_store(store, elevation=1.4), tmp_path / "one")
    assert open_store(tmp_path / "one")[PATH]["sweep_number"].values.tolist() == [[1], [2]]


def test_columns_that_are_read_late_are_the_same_or_refused(patterns, store, monkeypatch):
    early = open_store(store)[PATH].to_dataset()
    monkeypatch.setattr(from_store, "_MOST_READ_AT_ONCE", 0)
    late, unread = (open_store(store)[PATH].to_dataset() for _ in range(2))
    assert late.isel(time=1, sweep=[0, 2]).compute().identical(early.isel(time=1, sweep=[0, 2]).compute())
    assert late.compute().identical(early.compute())
    reprocess(patterns, store, overrides=["rh.min=0.9"], workers=0)
    with pytest.raises(DpqcError, match="open the store again"):
        unread["settings"].load()


def test_positions_are_lazy_and_agree_with_py_art():
    (node,) = open_campaign(real_file("cor-main"), sweeps=[3])["COROZAL"].children.values()
    with no_compute():
        placed = georeference(node.to_dataset())
    sweep = placed.isel(time=0, sweep=0).compute()
    x, y, z = pyart.core.antenna_vectors_to_cartesian(
        *(sweep[n].values.astype(float) for n in ("range", "azimuth", "elevation"))
    )
    longitude, latitude = pyart.core.cartesian_to_geographic_aeqd(
        x, y, sweep["longitude"].item(), sweep["latitude"].item()
    )
    for name, theirs in {"x": x, "y": y, "z": z + sweep["altitude"].item()}.items():
        np.testing.assert_allclose(sweep[name], theirs, atol=0.5)
    np.testing.assert_allclose(sweep["gate_latitude"], latitude, atol=1e-5)
    np.testing.assert_allclose(sweep["gate_longitude"], longitude, atol=1e-5)


def test_rays_go_to_their_nearest_bins_and_gaps_stay_empty(filled_store):
    stack = open_store(filled_store, elevation=0.5)[PATH].to_dataset().isel(ray=slice(5, 20))
    with no_compute():
        regular = on_azimuth_grid(stack, 2)
        mean = georeference(regular["DZ"].mean("time"), like=stack)
    azimuth, one = stack["azimuth"].values[0, 0], regular.isel(time=0, sweep=0)
    np.testing.assert_array_equal(one["DZ"].sel(azimuth=azimuth, method="nearest"), stack["DZ"][0, 0])
    assert one["DZ"].sel(azimuth=359).isnull().all() and (one["qc_flags"].sel(azimuth=359) == 1).all()
    np.testing.assert_array_equal(georeference(stack.set_coords(POSITION)["DZ"])["z"], georeference(stack)["z"])
    assert mean["x"].dims == ("sweep", "azimuth", "range")
