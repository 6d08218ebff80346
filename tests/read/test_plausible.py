"""The check behind all readers, on a sound CfRadial file with one thing changed."""

import re
import shutil

import netCDF4
import numpy as np
import pytest
from support import small_volume

from dpqc_dask import read_volume
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.model.errors import DpqcWarning, ReadError

FIELDS = ["DZ", "DR", "RH", "PH", "VR"]


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    """With fields as plain floats, which can hold any value."""
    path = tmp_path_factory.mktemp("plausible") / "sound.nc"
    volume = small_volume()
    volume.sweeps[0].fields["VR"][0, :2] = -volume.sweeps[0].nyquist_velocity, volume.sweeps[0].nyquist_velocity
    path.write_bytes(encode_cfradial(volume, []))
    with netCDF4.Dataset(path, "a") as file:
        file.history = ""
        for name in FIELDS:
            values = np.concatenate([sweep.fields[name] for sweep in volume.sweeps])
            file.createVariable(name, "f4", ("time", "range"))[:] = np.ma.masked_invalid(values)
    return path


def changed(sound, folder, change):
    with netCDF4.Dataset(path := shutil.copyfile(sound, folder / "changed.nc"), "a") as file:
        change(file)
    return path


def times(name, factor, plus=0):
    return lambda file: file[name].__setitem__(..., file[name][...] * factor + plus)


def filled(name, fill):
    return lambda file: file[name].__setitem__(..., file[name][...].filled(fill))


def time_units(units, factor=1, plus=0):
    return lambda file: (times("time", factor, plus)(file), file["time"].setncattr("units", units))


def mode(word):
    return lambda file: file["sweep_mode"].__setitem__(..., np.array([word] * 2, "S32")[:, None].view("S1"))


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (times("RH", 100), "RH is in percent"),
        (times("PH", np.pi / 180), "PH is in radians"),
        (lambda file: times("VR", 1 / file["nyquist_velocity"][0])(file), "VR is a fraction"),
        (filled("DZ", -99900), "DZ of -99900 is missing"),
        (filled("DZ", -99.9), "DZ of -99.9 is missing"),
        (filled("VR", -128), "VR of -128 is missing"),
        (filled("PH", -999), "PH of -999 is missing"),
        (filled("DR", 1e20), r"DR of 1e\+20 is missing"),
        (lambda file: (times("RH", 100)(file), filled("RH", -9999)(file)), "RH of -9999 is missing\nRH is in percent"),
        (times("range", 0.001), "ranges are in km"),
        (times("frequency", 1e-9), "wavelength"),
        (times("pulse_width", 1e6), "microseconds"),
        (mode(""), "no scan mode, and the angles show a PPI"),
        (mode("rhi"), "declares an RHI, but the angles show a PPI"),
        (times("fixed_angle", 1, 220), "fixed angle"),
        (time_units("seconds since 2013-05-20 12:00:00 0:00"), "^$"),
        (time_units("seconds since 2013-05-20 07:00:00 -5:00"), "^$"),
        (time_units("hours since 2013-5-20", 1 / 3600, 12), "^$"),
        (time_units("milliseconds since 2013-05-20T13:30:00.000+0130", 1000), "^$"),
        (time_units("seconds"), "^$"),
    ],
)
def test_what_has_one_reading_is_corrected(sound, tmp_path, change, note):
    volume, expected = read_volume(changed(sound, tmp_path, change)), read_volume(sound)
    assert expected.attrs["corrections"] == ""
    assert re.search(note, volume.attrs["corrections"])
    assert float(volume["wavelength"]) == pytest.approx(float(expected["wavelength"]))
    for name, sweep in expected.children.items():
        for key in ("time", "sweep_mode"):
            np.testing.assert_array_equal(volume[name][key], sweep[key])
        for key in (*FIELDS, "range", "azimuth", "pulse_width", "sweep_fixed_angle"):
            np.testing.assert_allclose(volume[name][key], sweep[key], rtol=1e-5, atol=1e-9, err_msg=key)


@pytest.mark.parametrize(
    ("change", "cause", "setting"),
    [
        (times("latitude", 10), r"latitude, \d{3}", {"radar.latitude": 35}),
        (times("longitude", 10), "longitude, -", {"radar.longitude": -97}),
        (times("altitude", 0, -30480), "altitude, -30480", {"radar.altitude_m": 300}),
        (times("altitude", 0, -9999), "no altitude", {"radar.altitude_m": 300}),
        (times("frequency", 0.003), "wavelength, 3466", {"radar.wavelength_cm": 10}),
        (times("nyquist_velocity", 100), r"Nyquist velocity, \d{4}", {"radar.nyquist_m_s": 26}),
        (times("range", 100), "gates of 50000 m", {"reading.range_scale": 0.01}),
        (times("DZ", 100), "DZ runs from", {"reading.scale.DZ": 0.01}),
        (times("azimuth", np.pi / 180), "azimuths|moves", {"reading.scan_mode": "sector"}),
        (times("elevation", 1, -60), "elevations, -5", {"reading.scan_mode": "ppi"}),
        (times("elevation", np.arange(180) % 90), "at once", {"reading.scan_mode": "ppi"}),
        (time_units("seconds since 1970-01-01"), "1970-01-01T00:00:0", {"reading.time_shift_s": 1e9}),
        (time_units("seconds since 2113-05-20"), "2113", {"reading.trust": "time"}),
        (times("time", 1e4), "over a day", {"reading.trust": "time"}),
        (lambda file: [file.renameVariable("DZ", "Zh_raw")], "it has Zh_raw", {"fields.DZ": "Zh_raw"}),
    ],
)
def test_the_rest_is_refused_with_the_setting_that_overrides_it(sound, tmp_path, change, cause, setting):
    path = changed(sound, tmp_path, change)
    with pytest.raises(ReadError, match=rf"changed\.nc: .*({cause}).*{next(iter(setting))}"):
        read_volume(path)
    assert read_volume(path, setting)["sweep_0"]["DZ"].max() == pytest.approx(read_volume(sound)["sweep_0"]["DZ"].max())


@pytest.mark.parametrize(("name", "factor"), [("RH", 255), ("VR", 100), ("VR", 0.01), ("PH", 0.005), ("DR", 1000)])
def test_an_implausible_field_is_left_out_and_the_rest_is_read(sound, tmp_path, name, factor):
    path, expected = changed(sound, tmp_path, times(name, factor)), read_volume(sound)["sweep_0"]
    with pytest.warns(DpqcWarning, match=rf"changed\.nc .*{name} is left out.*reading.scale.{name}") as warned:
        volume = read_volume(path)
    assert len(warned) == 1
    assert name not in volume["sweep_0"]
    assert name in volume.attrs["unused_fields"].split()
    for other in set(FIELDS) - {name}:
        np.testing.assert_array_equal(volume["sweep_0"][other], expected[other])
    scaled = read_volume(path, {f"reading.scale.{name}": 1 / factor})["sweep_0"]
    np.testing.assert_allclose(scaled[name], expected[name], rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (time_units("fortnights since the flood"), "no date to count from"),
        (times("sweep_end_ray_index", 5), "not among its 180"),
        (times("sweep_start_ray_index", 0), "overlap"),
        (lambda file: file.renameVariable("range", "distance"), "no variable 'range'"),
    ],
)
def test_broken_structure_is_named(sound, tmp_path, change, cause):
    with pytest.raises(ReadError, match=cause):
        read_volume(changed(sound, tmp_path, change))


def test_no_cause_quotes_an_exception(sound, tmp_path):
    data, random, refused = sound.read_bytes(), np.random.default_rng(1), 0
    for start in random.integers(8, 30_000, 25):
        (tmp_path / "damaged").write_bytes(data[:start] + bytes(400) + data[start + 400 :])
        try:
            read_volume(tmp_path / "damaged")
        except ReadError as error:
            refused += 1
            assert not re.search(r"[A-Z]\w+Error|Errno", str(error))
    assert refused > 5


def test_ragged_rays_and_a_range_grid_for_each_sweep(sound, tmp_path):
    def change(file):
        file.renameVariable("DZ", "old")
        gates = np.repeat([200, 120], 90)
        file.createDimension("n_points", gates.sum())
        points = np.ma.concatenate([ray[:count] for ray, count in zip(file["old"][:], gates, strict=True)])
        file.createVariable("DBZ", "f4", ("n_points",))[:] = points
        per_ray = {"ray_n_gates": gates, "ray_start_index": gates.cumsum() - gates}
        per_ray |= {"ray_start_range": np.repeat([250, 125], 90), "ray_gate_spacing": np.repeat([500, 250], 90)}
        for name, values in per_ray.items():
            file.createVariable(name, "i4", ("time",))[:] = values

    volume, expected = read_volume(changed(sound, tmp_path, change)), read_volume(sound)
    np.testing.assert_array_equal(volume["sweep_0"]["DZ"], expected["sweep_0"]["DZ"])
    np.testing.assert_array_equal(volume["sweep_1"]["DZ"].values, expected["sweep_1"]["DZ"].values[:, :120])
    np.testing.assert_array_equal(volume["sweep_1"]["range"], 125 + 250 * np.arange(120))
