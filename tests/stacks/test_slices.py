import gzip
import io

import netCDF4
import numpy as np
import pandas as pd
import pyart
import pytest
from support import no_compute, real_file

from dpqc_dask import (
    DpqcError,
    apply_qc,
    export_cfradial,
    export_uf,
    open_campaign,
    open_store,
    plot_store,
    read_volume,
    stats,
    to_pyart,
)

PATH = "SIMA/ppi_500m"


@pytest.fixture
def stack(filled_store):
    return open_store(filled_store)[PATH].to_dataset()


def test_an_untouched_slice_gives_the_files_of_the_store(stack, filled_store, tmp_path):
    ours = export_uf(stack.isel(time=[0, 5]), tmp_path / "a").written
    theirs = sorted(export_uf(filled_store, tmp_path / "b", workers=0).written)
    assert [open(path, "rb").read() for path in ours] == [open(theirs[n], "rb").read() for n in (0, 5)]  # noqa: SIM115


def test_values_are_exported_as_they_were_left(stack, client, tmp_path):
    part = stack.isel(time=3, sweep=1, range=slice(20, 80))[["CZ", "DR"]]
    part["CZ"] = part["CZ"].fillna(0) + 2
    with open(export_uf(part, tmp_path, client=client).written[0], "rb") as file:
        radar = pyart.io.read_uf(io.BytesIO(gzip.decompress(file.read())), file_field_names=True)
    assert set(radar.fields) == {"CZ", "DR"}
    assert radar.fixed_angle["data"].tolist() == [1.5]
    np.testing.assert_allclose(radar.fields["CZ"]["data"], part["CZ"], atol=0.006)
    with netCDF4.Dataset(export_cfradial(part["CZ"], tmp_path).written[0]) as file:
        np.testing.assert_allclose(file["CZ"][:], part["CZ"], atol=0.006)
        np.testing.assert_array_equal(file["range"][:], part["range"])


def test_an_edited_export_never_passes_for_the_stores(stack, filled_store, tmp_path):
    export_uf(stack.isel(time=[0]).assign(CZ=lambda s: s["CZ"] + 1), tmp_path)
    assert len(export_uf(filled_store, tmp_path, workers=0).written) == 6


def test_lazy_stacks_give_the_values_of_the_store(series, filled_store, tmp_path):
    def cz(path):
        with open(path, "rb") as file:
            radar = pyart.io.read_uf(io.BytesIO(gzip.decompress(file.read())), file_field_names=True)
        return radar.fields["CZ"]["data"]

    ours = sorted(export_uf(apply_qc(open_campaign(series)), tmp_path / "a", workers=0).written)
    theirs = sorted(export_uf(filled_store, tmp_path / "b", workers=0).written)
    np.testing.assert_allclose(cz(ours[3]).filled(np.nan), cz(theirs[3]).filled(np.nan), atol=0.011)


def test_pictures_of_a_slice(series, tmp_path):
    lazy = apply_qc(open_campaign(series))[PATH].to_dataset()
    (path,) = plot_store(lazy[["CZ"]].isel(time=0, sweep=[1]), tmp_path).written
    assert path.endswith("_ppi01.png")


def test_statistics_of_slices(stack, series, filled_store):
    whole = stats(filled_store, "elevation")
    for data in (stack, apply_qc(open_campaign(series))):
        pd.testing.assert_frame_equal(stats(data, "elevation", workers=0), whole, rtol=1e-3)
    near = stack.isel(time=[1], range=slice(40))
    table = stats(near).set_index("test")
    assert table.loc["kept", "gates"] == (near["qc_flags"] == 0).sum().compute() > 0
    assert stats(near[["CZ", "qc_flags"]])["rain_share"].isna().all()
    with pytest.raises(DpqcError, match="qc_flags"):
        stats(near[["CZ"]])


def test_uneven_gates_are_refused(stack, tmp_path):
    with no_compute(), pytest.raises(DpqcError, match="evenly spaced"):
        export_uf(stack.isel(range=[0, 1, 5]), tmp_path)


def test_a_radar_that_py_art_can_work_with():
    tree = apply_qc(read_volume(real_file("cor-main")))
    radar = to_pyart(tree)
    np.testing.assert_array_equal(radar.get_field(2, "CZ").filled(np.nan), tree["sweep_2/CZ"])
    assert radar.get_nyquist_vel(0) == pytest.approx(tree["sweep_0/nyquist_velocity"].item())
    one = radar.extract_sweeps([0])
    assert pyart.correct.dealias_region_based(one, vel_field="VR")["data"].count() == one.fields["VR"]["data"].count()
    grid = pyart.map.grid_from_radars(one, (1, 20, 20), ((1e3, 1e3), (-1e5, 1e5), (-1e5, 1e5)), fields=["CZ"])
    assert grid.fields["CZ"]["data"].max() > 20
    pyart.graph.RadarDisplay(one).plot_ppi("CZ")


@pytest.mark.parametrize("prefix", ["KLBB", "cor-main"])
def test_a_radar_in_and_a_radar_out(prefix):
    radar = apply_qc(pyart.io.read(str(real_file(prefix))))
    tree = apply_qc(read_volume(real_file(prefix)))
    assert radar.nsweeps == len(tree.children)
    for number, sweep in enumerate(tree.children.values()):
        gates = sweep.sizes["range"]
        assert (radar.get_field(number, "qc_flags")[:, :gates] == sweep["qc_flags"].values).mean() > 0.9995
    if prefix == "KLBB":
        np.testing.assert_array_equal(radar.get_field(0, "VR").filled(np.nan), tree["sweep_0/VR"])


def test_a_sweep_taken_out_of_its_volume_keeps_its_site_and_time(series, stack, tmp_path):
    sweep = apply_qc(read_volume(sorted(series.iterdir())[0]))["sweep_1"].to_dataset()
    near = stack.isel(time=0, sweep=1)["CZ"].compute().where(lambda one: one["range"] < 20e3, drop=True)
    assert export_uf(sweep, tmp_path).written == export_uf(near, tmp_path).written != []
