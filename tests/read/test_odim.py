"""What ODIM's names and attributes mean, in files and in xradar's trees."""

import shutil

import h5py
import numpy as np
import pytest
import xradar
from support import real_file

from dpqc_dask import DpqcWarning, apply_qc, open_store, read_volume, reprocess
from dpqc_dask.errors import ReadError
from dpqc_dask.model.fields import match_fields
from dpqc_dask.model.volume import Identity
from dpqc_dask.read.conform import conformed
from dpqc_dask.read.decode import read_file
from dpqc_dask.read.geometry import median_angle
from dpqc_dask.read.settings import ReadSettings
from dpqc_dask.read.sweep_files import are_of_two_volumes

pytestmark = pytest.mark.filterwarnings("ignore:.*was corrected")


def quantity(file, name):
    groups = (group for key, group in file["dataset1"].items() if key.startswith("data"))
    return next(group for group in groups if group["what"].attrs["quantity"].decode() == name)


def values(path, name):
    with h5py.File(path) as file:
        what, codes = quantity(file, name)["what"].attrs, quantity(file, name)["data"][:]
        known = codes[(codes != what["nodata"]) & (codes != what["undetect"])]
        return np.sort(known * what["gain"] + what["offset"])


def assert_holds(field, expected):
    np.testing.assert_allclose(np.sort(field.values[field.notnull().values]), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("names", "source_format", "expected"),
    [
        ("DBZH ZDR DR", "odim", {"DZ": "DBZH", "DR": "ZDR"}),
        ("DR", "odim", {}),
        ("DBZH DR", "cfradial", {"DZ": "DBZH"}),
        ("DZ DR ZDR", "cfradial", {"DZ": "DZ", "DR": "DR"}),
        ("DZ DR", "odim", {"DZ": "DZ", "DR": "DR"}),
        ("DBZ DR", "cfradial", {"DZ": "DBZ", "DR": "DR"}),
        ("DBZ RH RHOHV", "cfradial", {"DZ": "DBZ", "RH": "RHOHV"}),
        ("DBZ U V W", "cfradial", {"DZ": "DBZ"}),
        ("VR VE", "uf", {"VR": "VR"}),
        ("PhiDP uPhiDP uPhiDPu", "rainbow", {"PH": "uPhiDP"}),
        ("PHIDP PSIDP", "cfradial", {"PH": "PSIDP"}),
        ("differential_phase uncorrected_differential_phase", "", {"PH": "uncorrected_differential_phase"}),
    ],
)
def test_a_name_means_what_its_format_says(names, source_format, expected):
    assert match_fields(names.split(), {}, source_format) == expected


def test_dr_is_the_depolarisation_ratio():
    path = real_file("WKR_2012")
    volume = read_volume(path)
    assert_holds(volume["sweep_0/DR"], values(path, "ZDR"))
    clean = apply_qc(volume)["sweep_0"]
    assert (int(clean["CZ"].count()), int(clean["DZ"].count())) == (25_311, 225_005)
    assert_holds(read_volume(path, settings={"fields": {"DR": "DR"}})["sweep_0/DR"], values(path, "DR"))


def test_a_normalised_width_is_known_after_a_conversion(tmp_path):
    path, converted = real_file("WKR_2016"), tmp_path / "converted.nc"
    xradar.io.to_cfradial1(xradar.io.open_odim_datatree(path), converted)
    with pytest.warns(DpqcWarning, match="SW is left out"):  # the converter drops the Nyquist velocity
        assert "SW" not in read_volume(converted, {"radar.id": "WKR"})["sweep_0"]
    width = read_volume(converted, {"radar.id": "WKR", "radar.nyquist_m_s": 13.325})["sweep_0/SW"]
    assert float(width.mean()) == pytest.approx(0.989, abs=0.002)


def test_xradars_tree_keeps_its_depolarisation_ratio_apart():
    tree = xradar.io.open_odim_datatree(real_file("WKR_2012"))
    with pytest.warns(DpqcWarning, match="W is a fraction of a Nyquist velocity"):
        clean = apply_qc(tree)["sweep_0"]
        alone = conformed(tree["sweep_0"].to_dataset().drop_vars("ZDR"), {}, "other")
    assert int(clean["CZ"].count()) == 25_311
    np.testing.assert_array_equal(clean["DR_in_file"], tree["sweep_0/DR"])
    assert not {"DR", "SW"} & set(alone)


def test_xradars_normalised_velocity_and_horizon_ray():
    sweep = xradar.io.open_odim_datatree(real_file("hrbil"))["sweep_0"].to_dataset()
    assert_holds(conformed(sweep, {}, "other")["VR"], values(real_file("hrbil"), "VRAD") * 16.6005)
    rhi = xradar.io.open_rainbow_datatree(str(real_file("2015120916511800")))["sweep_0"].to_dataset()
    elevation = conformed(rhi, {}, "other")["elevation"].values
    assert (elevation.min(), elevation.max()) == pytest.approx((-0.03, 14.91), abs=0.005)


def test_the_median_of_angles_around_north():
    assert median_angle(np.array([359.8, 359.9, 0.3, 0.4])) % 360 == pytest.approx(0.1)


def test_a_normalised_width_is_scaled_by_one_prfs_nyquist_velocity():
    width = read_volume(real_file("WKR_2016"))["sweep_0/SW"]
    assert float(width.mean()) == pytest.approx(0.989, abs=5e-4)
    assert_holds(width, values(real_file("WKR_2016"), "W") * 0.0533 * 1000 / 4)


@pytest.mark.parametrize("dtype", ["u2", "i2", "i4"])
def test_a_normalised_velocity_in_widened_codes(dtype, tmp_path):
    path = shutil.copyfile(real_file("WKR_2016"), tmp_path / "a.h5")
    expected = read_volume(path)["sweep_0/VR"]
    with h5py.File(path, "a") as file:
        group = quantity(file, "VRADH")
        group["data"] = group.pop("data")[:].astype(dtype)
        group["what"].attrs.update({"gain": 1 / 127, "offset": -128 / 127})
    np.testing.assert_allclose(read_volume(path)["sweep_0/VR"], expected, atol=1e-4)


def test_the_unfiltered_phase_is_preferred_unless_it_is_empty(tmp_path):
    path = shutil.copyfile(real_file("CASBV"), tmp_path / "a.h5")
    assert_holds(read_volume(path)["sweep_0/PH"], values(path, "UPHIDP"))
    with h5py.File(path, "a") as file:
        quantity(file, "UPHIDP")["data"][...] = 65535
    assert_holds(read_volume(path)["sweep_0/PH"], values(path, "PHIDP"))


@pytest.mark.parametrize("factor", [1, 1e-3, 1e3, 1e6])
def test_a_frequency_in_any_unit(factor, tmp_path):
    path = shutil.copyfile(real_file("CASRA_20171215200514_"), tmp_path / "a.h5")
    with h5py.File(path, "a") as file:
        file["how"].attrs["frequency"] *= factor
    assert float(read_volume(path)["wavelength"]) == pytest.approx(0.1063, abs=5e-5)


def test_a_malfunction_is_noted(tmp_path):
    path = shutil.copyfile(real_file("volume.h5"), tmp_path / "a.h5")
    assert "malfunction" not in read_volume(path).attrs["corrections"]
    with h5py.File(path, "a") as file:
        file["dataset2/how"].attrs.update({"malfunc": np.bytes_("True"), "radar_msg": np.bytes_("low power")})
    with pytest.warns(DpqcWarning, match=r"reports a malfunction \(low power\)"):
        read_volume(path)


def write_sweep(folder, angle, start, nominal=None, **how):
    """A real sweep that lasts until the end of its minute."""
    folder.mkdir(exist_ok=True)
    with h5py.File(shutil.copyfile(real_file("T_PAZE63"), folder / f"{angle}_{start}.h5"), "a") as file:
        file["what"].attrs["time"] = np.bytes_(nominal or start)
        file["dataset1/what"].attrs.update({"starttime": np.bytes_(start), "endtime": np.bytes_(start[:4] + "59")})
        file["dataset1/where"].attrs["elangle"] = angle
        file["dataset1/how"].attrs.update(how)
        for key in ("startazT", "stopazT"):
            del file["dataset1/how"].attrs[key]


def sweeps_per_volume(store):
    angles = open_store(store)["FRAVE/ppi_960m/fixed_angle"]
    return angles.count("sweep").values.tolist()


def test_sweeps_with_their_own_nominal_times_make_one_volume(store, tmp_path):
    write_sweep(folder := tmp_path / "in", 8.0, "065010")
    write_sweep(folder, 3.6, "065110")
    assert len(read_volume(folder).children) == 2
    reprocess(folder, store, workers=0)
    write_sweep(folder, 0.4, "065310")
    write_sweep(folder, 6.0, "065510")
    assert reprocess(folder, store, workers=0).processed == 2
    assert sweeps_per_volume(store) == [3, 1]


@pytest.mark.parametrize(
    ("sweeps", "expected"),
    [
        ([(0.4, "065010"), (1.0, "065110"), (0.4, "065210"), (1.0, "065310")], [2, 2]),
        ([(0.4, "065010"), (0.4, "065110")], [1, 1]),
        ([(0.4, "065010", "065000"), (1.0, "065110", "065000"), (2.0, "065410", "065200")], [2, 1]),
    ],
)
def test_two_scans_within_five_minutes_stay_apart(sweeps, expected, store, tmp_path):
    for sweep in sweeps:
        write_sweep(tmp_path / "in", *sweep)
    reprocess(tmp_path / "in", store, workers=0)
    assert sweeps_per_volume(store) == expected
    assert len(read_volume(sorted((tmp_path / "in").iterdir())).children) == len(sweeps)


def test_a_volume_from_an_older_store_is_not_joined_to_the_next(tmp_path):
    older = Identity("odim 20230420065000 50.128 3.812 ppi", (("NOD", "frave"),))
    for start, apart in (("065000", False), ("065210", True)):
        write_sweep(tmp_path, 0.4, start)
        identity = read_file(tmp_path / f"0.4_{start}.h5", ReadSettings()).identity
        assert (identity.key, are_of_two_volumes(identity, older)) == (older.key, apart)


@pytest.mark.parametrize("later", [{"scan_index": 1}, {"scan_index": 18, "task": "other"}])
def test_the_next_scan_is_told_by_its_index_or_task(later, tmp_path):
    write_sweep(tmp_path, 0.4, "065010", scan_index=17)
    write_sweep(tmp_path, 8.0, "065110", **later)
    with pytest.raises(ReadError, match="not one volume"):
        read_volume(tmp_path)
