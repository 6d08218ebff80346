"""Real volumes as xradar and Py-ART write them, against their sources."""

import h5py
import netCDF4
import numpy as np
import pytest
from support import real_file

from dpqc_dask import apply_qc, read_volume
from dpqc_dask.read.decode import read_file
from dpqc_dask.read.settings import ReadSettings

NAMED = ReadSettings(radar={"id": "TEST"})


def converted(source, path, writer):
    import xradar

    getattr(xradar.io, writer)(xradar.io.open_odim_datatree(source), path)
    return path


def echo_in(source, quantity):
    """The sorted values, from the file's own codes."""
    values = []
    with h5py.File(source) as file:
        for data in (file[scan][name] for scan in file if "dataset" in scan for name in file[scan] if "data" in name):
            what, codes = data["what"].attrs, data["data"][...]
            if what["quantity"] == quantity:
                echo = codes[~np.isin(codes, [what["undetect"], what["nodata"]])]
                values.append(echo * what["gain"] + what["offset"])
    return np.sort(np.concatenate(values))


def known(volume, name):
    values = np.concatenate([sweep.values(name).ravel() for sweep in volume.sweeps])
    return np.sort(values[values == values])


@pytest.mark.parametrize("writer", ["to_cfradial1", "to_cfradial2"])
def test_undetect_is_missing(tmp_path, writer):
    volume = read_file(converted(real_file("volume.h5"), tmp_path / "v.nc", writer), NAMED)
    assert known(volume, "DZ").size == 108_791
    for name, quantity in (("DZ", b"DBZH"), ("VR", b"VRADH"), ("RH", b"RHOHV")):
        np.testing.assert_allclose(known(volume, name), echo_in(real_file("volume.h5"), quantity), atol=1e-4)


def test_undetect_is_missing_after_the_values_were_unpacked(tmp_path):
    with netCDF4.Dataset(path := converted(real_file("volume.h5"), tmp_path / "v.nc", "to_cfradial1"), "a") as file:
        floats = file.createVariable("DZ", "f4", file["DBZH"].dimensions)
        floats[:] = file["DBZH"][:]
        floats.setncattr("_Undetect", 0.0)
    np.testing.assert_array_equal(known(read_file(path, NAMED), "DZ"), echo_in(real_file("volume.h5"), b"DBZH"))


def test_a_sweep_of_undetect_has_no_echo_and_one_of_fill_has_no_reflectivity(tmp_path):
    with netCDF4.Dataset(path := converted(real_file("volume.h5"), tmp_path / "v.nc", "to_cfradial1"), "a") as file:
        for name in {"DBZH", "TH"} & file.variables.keys():
            file[name].set_auto_maskandscale(False)
            file[name][:360], file[name][360:720] = 0, 255
    sweeps = read_file(path, NAMED).sweeps
    assert ["DZ" in sweep.fields for sweep in sweeps] == [True, False, True]
    assert np.isnan(sweeps[0].values("DZ")).all()


def assert_same_gates(ours, source, names):
    """At each range, in any order of the rays."""
    for name in names:
        values, expected = ours.values(name), source.values(name)
        assert np.isnan(values[:, source.gates :]).all(), name
        np.testing.assert_allclose(np.sort(values[:, : source.gates], 0), np.sort(expected, 0), atol=1e-3, err_msg=name)


@pytest.mark.filterwarnings("ignore:saving variable", "ignore:invalid value")
@pytest.mark.parametrize("writer", ["to_cfradial1", "to_cfradial2"])
def test_level2_as_xradar_writes_it(tmp_path, writer):
    import xradar

    tree = xradar.io.open_nexradlevel2_datatree(str(real_file("KLBB")), sweep=[4, 5])
    tree.attrs = {key: text for key, text in tree.attrs.items() if isinstance(text, str)}  # netCDF has no booleans
    getattr(xradar.io, writer)(tree, tmp_path / "v.nc")
    sweeps, source = read_file(tmp_path / "v.nc", NAMED).sweeps, read_file(real_file("KLBB"), NAMED).sweeps[2:4]
    assert np.count_nonzero(np.isfinite(sweeps[0].values("DZ"))) == 81_224
    for ours, theirs in zip(sweeps, source, strict=True):
        assert_same_gates(ours, theirs, theirs.fields)


@pytest.mark.filterwarnings("ignore:saving variable", "ignore:invalid value")
@pytest.mark.parametrize("writer", ["to_cfradial1", "to_cfradial2"])
@pytest.mark.parametrize(
    ("prefix", "sweeps"),
    [("cor-main", [0]), ("cor-main", [0, 1]), ("SUR210819000227", [0])],
    ids=["one byte", "one byte in joined sweeps", "two bytes"],
)
def test_sigmet_as_xradar_writes_it(tmp_path, prefix, sweeps, writer):
    import xradar

    getattr(xradar.io, writer)(xradar.io.open_iris_datatree(str(real_file(prefix)), sweep=sweeps), tmp_path / "v.nc")
    volume, source = read_file(tmp_path / "v.nc", NAMED), read_file(real_file(prefix), NAMED).sweeps[0]
    if lost_calm := any("every VR of 0" in line for line in volume.corrections):
        source.fields["VR"] = np.where(source.values("VR") == 0, np.nan, source.values("VR"))
    assert prefix == "cor-main" or not lost_calm
    assert lost_calm or writer == "to_cfradial2" or len(sweeps) == 1  # xradar loses VR's mask when it joins sweeps
    assert_same_gates(volume.sweeps[0], source, source.fields)


@pytest.mark.filterwarnings("ignore:saving variable")
@pytest.mark.parametrize("writer", ["to_cfradial1", "to_cfradial2"])
def test_rainbow_as_xradar_opens_and_writes_it(tmp_path, writer):
    import xradar

    tree = xradar.io.open_rainbow_datatree(str(path := real_file("2013051000000600dBZ")))
    assert apply_qc(tree)["sweep_0/DZ"].count() == 13_620
    getattr(xradar.io, writer)(tree, tmp_path / "v.nc")
    for ours, theirs in zip(read_file(tmp_path / "v.nc", NAMED).sweeps, read_file(path, NAMED).sweeps, strict=True):
        assert_same_gates(ours, theirs, ["DZ"])

    # The highest code is a value, though it is netCDF's default fill.
    with netCDF4.Dataset(tmp_path / "v.nc", "a") as file:
        group = file.groups.get("sweep_0", file)
        (width := group.createVariable("WRADH", "u2", group["DBZH"].dimensions))[:] = 0
        width[:, :3] = [1, 30_000, 65_535]
        width.setncatts({"scale_factor": 1e-4, "add_offset": -1e-4})
    gates = read_file(tmp_path / "v.nc", NAMED).sweeps[0].values("SW")[0, :4]
    np.testing.assert_allclose(gates, [0, 2.9999, 6.5534, np.nan], atol=1e-5)


@pytest.fixture(scope="module")
def radar():
    import pyart

    return pyart.io.read_nexrad_archive(str(real_file("KLBB")), scans=[4])


@pytest.mark.parametrize(("writer", "precision"), [("write_cfradial", 0), ("write_uf", 0.0051)])
def test_level2_as_pyart_writes_it(radar, tmp_path, writer, precision):
    import pyart

    getattr(pyart.io, writer)(str(tmp_path / "written"), radar)
    (sweep,) = read_file(tmp_path / "written", NAMED).sweeps
    assert sweep.grid.first_gate == 2125
    assert np.nanmax(sweep.values("RH")) > 1.04
    assert np.nanmax(sweep.values("PH")) > 350
    order = np.argsort(radar.azimuth["data"])
    for name, theirs in (("DZ", "reflectivity"), ("RH", "cross_correlation_ratio"), ("PH", "differential_phase")):
        expected = radar.fields[theirs]["data"].filled(np.nan)[order]
        np.testing.assert_allclose(sweep.values(name), expected, atol=precision, err_msg=name)


def test_a_width_with_a_wrong_gain_costs_only_that_field():
    volume = read_volume(real_file("bornholm"))
    assert volume.attrs["corrections"].count("SW is left out") == 1
    assert not any("SW" in sweep for sweep in volume.children.values())
    assert all("DZ" in sweep and "VR" in sweep for sweep in volume.children.values())
