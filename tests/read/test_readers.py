"""Every real file against Py-ART, or against its own bytes."""

import bz2
import contextlib
import gc
import gzip
import shutil
import struct

import h5py
import ncompress
import netCDF4
import numpy as np
import psutil
import pyart
import pytest
import xarray as xr
import xradar
from support import real_file, small_volume, uf_bytes, write_uf
from xarray.backends.file_manager import FILE_CACHE

from dpqc_dask import Settings, read_volume
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.model.errors import ReadError
from dpqc_dask.model.sites import site_id
from dpqc_dask.read.level2_records import records

pytestmark = pytest.mark.quick  # so that the quick tests read every common format

LEVEL2 = {  # sweeps and rays after merging, and whether the file ends early
    "KLBB": (9, 3960, False),
    "KLOT20210729": (16, 7560, False),
    "KLOT20210215": (5, 2880, False),
    "KLOT20201019": (2, 1080, True),
    "KLOT20220317": (9, 4320, False),
    "KTLX": (5, 2520, False),
    "KLSX": (5, 2520, False),
    "KDMX": (5, 2880, False),
    "KFWS": (2, 1440, True),
    "KCRP": (2, 1440, True),
    "KLIX": (14, 5121, False),
}
PYART_NAMES = {
    "ZT": "total_power",
    "DZ": "reflectivity",
    "DR": "differential_reflectivity",
    "RH": "cross_correlation_ratio",
    "PH": "differential_phase",
    "KD": "specific_differential_phase",
    "SQ": "normalized_coherent_power",
    "VR": "velocity",
    "SW": "spectrum_width",
}


def assert_gates(ours, theirs):
    theirs, gates = np.ma.filled(theirs.astype("f4"), np.nan), ours.shape[1]
    assert np.isnan(theirs[:, gates:]).all()
    assert np.allclose(ours.values[:, : theirs.shape[1]], theirs[:, :gates], rtol=2e-6, atol=1e-6, equal_nan=True), (
        ours.name
    )


def sorted_rays(radar, sweep, by="azimuth"):
    rays = np.arange(radar.nrays)[radar.get_slice(sweep)]
    return rays[np.argsort(getattr(radar, by)["data"][rays], kind="stable")]


def assert_rays(sweep, radar, rays):
    for name in ("azimuth", "elevation"):
        np.testing.assert_allclose(sweep[name], getattr(radar, name)["data"][rays], atol=1e-3)
    start = np.datetime64(radar.time["units"].split()[-1].rstrip("Z"))
    np.testing.assert_allclose((sweep["time"] - start) / np.timedelta64(1, "s"), radar.time["data"][rays], atol=2e-3)


@pytest.mark.parametrize("prefix", LEVEL2)
@pytest.mark.slow
def test_level2_agrees_with_pyart_by_both_decoders(prefix):
    path = real_file(prefix)
    volume = read_volume(path, level2_decoder="pyart")
    xr.testing.assert_identical(volume, read_volume(path))
    sweeps = list(volume.children.values())
    assert (len(sweeps), sum(sweep.sizes["azimuth"] for sweep in sweeps), volume.attrs["partial"]) == LEVEL2[prefix]
    radar = pyart.io.read_nexrad_archive(str(path), linear_interp=False)
    cuts = iter(range(radar.nsweeps))
    for sweep in sweeps:
        rays = doppler = sorted_rays(radar, next(cuts))
        assert_rays(sweep, radar, rays)
        if radar.fields["velocity"]["data"][rays].count() == 0 and "VR" in sweep:
            candidates = sorted_rays(radar, next(cuts))
            apart = abs((radar.azimuth["data"][candidates] - sweep["azimuth"].values[:, None] + 180) % 360 - 180)
            doppler = candidates[apart.argmin(1)]
        for ours, theirs in PYART_NAMES.items():
            if ours in sweep:
                assert_gates(sweep[ours], radar.fields[theirs]["data"][doppler if ours in ("VR", "SW") else rays])
            else:
                assert theirs not in radar.fields or radar.fields[theirs]["data"][rays].count() == 0
        nyquist = radar.instrument_parameters["nyquist_velocity"]["data"][doppler]
        assert sweep["nyquist_velocity"] == pytest.approx(np.median(nyquist))
        np.testing.assert_array_equal(sweep["range"][:200], radar.range["data"][:200])
    assert next(cuts, None) is None


def test_recast_decodes_the_repacked_files_too():
    pytest.importorskip("recast_radar")
    assert len(read_volume(real_file("KFWS"), level2_decoder="recast").children) == 2


def test_level2_metadata():
    sweeps = read_volume(real_file("KLOT20210729")).children.values()
    assert [int(sweep["sweep_number"]) for sweep in sweeps if sweep["is_repeat"]] == [7, 8]
    old = read_volume(real_file("KLIX"))
    assert [float(old[name]) for name in ("latitude", "longitude", "altitude")] == [30.33667, -89.82542, 55]
    assert float(read_volume(real_file("KLBB"))["wavelength"]) == pytest.approx(0.1052, abs=1e-4)


@pytest.mark.parametrize(
    ("prefix", "site", "period"),
    [("cor-main", "COROZAL", 180), ("SUR210819000227", "SURGAVERE", 360), ("SUR210819000847", "SURGAVERE", 360)],
)
def test_sigmet_agrees_with_pyart(prefix, site, period):
    volume, radar = read_volume(real_file(prefix)), pyart.io.read_sigmet(str(real_file(prefix)))
    assert (volume.attrs["site"], volume["phase_period"], len(volume.children)) == (site, period, radar.nsweeps)
    assert not volume.attrs["partial"]
    assert float(volume["longitude"]) == pytest.approx(radar.longitude["data"][0])
    for number, sweep in enumerate(volume.children.values()):
        rays = sorted_rays(radar, number, "elevation" if radar.scan_type == "rhi" else "azimuth")
        assert_rays(sweep, radar, rays)
        np.testing.assert_array_equal(sweep["range"], radar.range["data"])
        assert sweep["nyquist_velocity"] == pytest.approx(radar.get_nyquist_vel(number))
        assert sweep["sweep_fixed_angle"] == pytest.approx(radar.fixed_angle["data"][number])
        for ours, theirs in PYART_NAMES.items():
            assert (ours in sweep) == (theirs in radar.fields)
            if ours in sweep:
                assert_gates(sweep[ours], radar.fields[theirs]["data"][rays])


def test_sigmet_sector_mode(tmp_path):
    data = bytearray(real_file("SUR210819000227").read_bytes())
    struct.pack_into("<H", data, 6144 + 492 + 932, 1)
    (tmp_path / "sector").write_bytes(data)
    assert read_volume(tmp_path / "sector")["sweep_0"]["sweep_mode"] == "sector"


def test_uf_agrees_with_pyart():
    volume, radar = read_volume(real_file("MC3E")), pyart.io.read_uf(str(real_file("MC3E")), file_field_names=True)
    assert (volume.attrs["site"], len(volume.children)) == ("NPOL", 3)
    assert (float(volume["latitude"]), float(volume["longitude"])) == pytest.approx((36.54417, -97.17556), abs=1e-5)
    for number, sweep in enumerate(volume.children.values()):
        rays = sorted_rays(radar, number, "elevation")
        assert_rays(sweep, radar, rays)
        for name in radar.fields.keys() - {"FH", "SW"}:
            assert_gates(sweep[name], radar.fields[name]["data"][rays])
        # The file has IRIS's unsigned width with the offset of its signed fields.
        np.testing.assert_allclose(sweep["SW"], radar.fields["SW"]["data"][rays].filled(np.nan) + 327.68, atol=1e-4)


@pytest.mark.parametrize(
    ("prefix", "names"),
    [
        (
            "MLL",
            {
                "DZ": "reflectivity",
                "DR": "differential_reflectivity",
                "RH": "uncorrected_cross_correlation_ratio",
                "PH": "uncorrected_differential_phase",
                "VR": "velocity",
                "SW": "spectrum_width",
            },
        ),
        ("cfrad", {"DZ": "DBZHC", "SQ": "NCP", "VR": "VEL", "SW": "WIDTH"}),
    ],
)
def test_cfradial_agrees_with_pyart(prefix, names):
    sweep, radar = read_volume(real_file(prefix))["sweep_0"], pyart.io.read_cfradial(str(real_file(prefix)))
    rays = sorted_rays(radar, 0, "elevation" if radar.scan_type == "rhi" else "azimuth")
    assert_rays(sweep, radar, rays)
    np.testing.assert_allclose(sweep["range"], radar.range["data"], atol=0.1)
    for ours, theirs in names.items():
        assert_gates(sweep[ours], radar.fields[theirs]["data"][rays])


def test_odim_agrees_with_its_bytes():
    volume = read_volume(real_file("volume.h5"))
    assert (volume.attrs["site"], int(volume["sweep_0"]["DZ"].count())) == ("SEANG", 42_930)
    names = {b"DBZH": "DZ", b"VRADH": "VR", b"RHOHV": "RH", b"ZDR": "DR", b"PHIDP": "PH"}
    with h5py.File(real_file("volume.h5")) as file:
        for number, sweep in enumerate(volume.children.values(), 1):
            scan = file[f"dataset{number}"]
            assert sweep["sweep_fixed_angle"] == scan["where"].attrs["elangle"]
            for group in (scan[name] for name in scan if name.startswith("data")):
                what, codes = group["what"].attrs, group["data"][:]
                values = np.ma.masked_where(
                    np.isin(codes, (what["nodata"], what["undetect"])), codes * what["gain"] + what["offset"]
                )
                assert_gates(sweep[names[what["quantity"]]], values)


@pytest.mark.parametrize("kind", ["cfradial1", "cfradial2", "odim", "refused"])
def test_no_netcdf_file_is_left_for_the_garbage_collector(tmp_path, kind):
    """It may run in any thread, and closing one file there breaks the reading of another."""
    path = real_file("volume.h5" if kind == "odim" else "MLL")
    if kind == "cfradial2":
        tree = xradar.io.open_cfradial1_datatree(path)
        xradar.io.to_cfradial2(tree, path := tmp_path / "two.nc")
    if kind == "refused":
        with netCDF4.Dataset(path := shutil.copyfile(path, tmp_path / "uneven.nc"), "a") as file:
            file["range"][-1] += 5000
    before = set(FILE_CACHE), psutil.Process().num_fds()
    gc.disable()
    try:
        with pytest.raises(ReadError, match="evenly spaced") if kind == "refused" else contextlib.nullcontext():
            read_volume(path)
        assert set(FILE_CACHE) <= before[0]
        assert psutil.Process().num_fds() <= before[1]
    finally:
        gc.enable()


def test_cfradial_2(tmp_path):
    tree = xradar.io.open_cfradial1_datatree(real_file("MLL"))
    xradar.io.to_cfradial2(tree, tmp_path / "two.nc")
    one, two = read_volume(real_file("MLL")), read_volume(tmp_path / "two.nc")
    assert two.attrs["site"] == one.attrs["site"]
    for name in ("DZ", "PH", "azimuth", "range", "time", "altitude", "sweep_fixed_angle"):
        np.testing.assert_array_equal(two["sweep_0"][name], one["sweep_0"][name])


@pytest.mark.parametrize(
    "wrap",
    [
        gzip.compress,
        bz2.compress,
        lambda data: ncompress.compress(data),
        lambda data: gzip.compress(data[:999]) + gzip.compress(data[999:]),
    ],
)
def test_wrapping_is_told_from_the_bytes(wrap, tmp_path):
    plain = write_uf(tmp_path / "plain.gz", small_volume())
    (tmp_path / "wrapped.nc").write_bytes(wrap(plain.read_bytes()))
    xr.testing.assert_identical(read_volume(tmp_path / "wrapped.nc"), read_volume(plain))


@pytest.mark.parametrize("prefix", ["KLBB", "KLSX", "KLIX", "cor-main", "SUR210819000227", "MC3E"])
def test_a_file_that_ends_early_yields_its_complete_rays(prefix, tmp_path):
    data = real_file(prefix).read_bytes()
    (tmp_path / "cut").write_bytes(data[: len(data) * 11 // 20 + 1])
    whole, cut = read_volume(real_file(prefix)), read_volume(tmp_path / "cut")
    assert cut.attrs["partial"]
    rays = [sum(sweep["time"].size for sweep in volume.children.values()) for volume in (cut, whole)]
    assert 0.2 * rays[1] < rays[0] < rays[1]
    for name, sweep in cut.children.items():
        along = sweep["DZ"].dims[0]
        same = np.isin(whole[name][along], sweep[along]) & np.isin(whole[name]["time"], sweep["time"])
        np.testing.assert_array_equal(sweep["DZ"], whole[name]["DZ"][same, : sweep.sizes["range"]])


def test_a_lost_level2_chunk_marks_the_volume_partial(tmp_path):
    data = real_file("KDMX").read_bytes()
    chunks = [bz2.compress(record, 1) for number, record in enumerate(records(data)) if number != 3]
    (tmp_path / "holed").write_bytes(data[:24] + b"".join(len(chunk).to_bytes(4) + chunk for chunk in chunks))
    volume = read_volume(tmp_path / "holed")
    assert (volume.attrs["partial"], volume["sweep_0"].sizes["azimuth"]) == (1, 600)


@pytest.mark.parametrize("prefix", ["KLBB", "KLSX", "cor-main", "MC3E"])
def test_corruption_in_mid_file_is_an_error(prefix, tmp_path):
    data = bytearray(real_file(prefix).read_bytes())
    data[500_000:520_000] = bytes(20_000)
    (tmp_path / "damaged").write_bytes(data)
    with pytest.raises(ReadError, match=r"damaged: .*corrupt"):
        read_volume(tmp_path / "damaged")


def classic_netcdf(path):
    (source := path.with_suffix(".4")).write_bytes(encode_cfradial(small_volume(), ["DZ", "RH"]))
    with netCDF4.Dataset(source) as old, netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as new:
        new.instrument_name = "SIMA"
        for name, dimension in old.dimensions.items():
            new.createDimension(name, len(dimension))
        for name, variable in old.variables.items():
            attrs = variable.__dict__
            copy = new.createVariable(
                name, variable.dtype, variable.dimensions, fill_value=attrs.pop("_FillValue", None)
            )
            copy.setncatts(attrs)
            copy[...] = variable[...]
    return path


def test_a_cut_off_classic_netcdf_is_not_read_as_zeros(tmp_path):
    path = classic_netcdf(tmp_path / "classic.nc")
    assert read_volume(path)["sweep_1"]["RH"].count() > 0
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(ReadError, match="ends before"):
        read_volume(path)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "empty"),
        (b"Dear colleague", "not a radar file"),
        (gzip.compress(b"words " * 500), "not a radar file"),
        (b"\x1f\x8b" + bytes(50), "corrupt"),
        (b"AR2V0006.001" + bytes(90), "no complete ray"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "corrupt"),
        (b"\x1b\0" + bytes(10) + b"\x1a\0" + bytes(20000), "Sigmet header"),
    ],
    ids=range(7),
)
def test_bad_files_name_their_cause(data, cause, tmp_path):
    (tmp_path / "bad.raw").write_bytes(data)
    with pytest.raises(ReadError, match=rf"bad\.raw: .*{cause}"):
        read_volume(tmp_path / "bad.raw")


def test_limits(tmp_path, monkeypatch):
    data = bytearray(real_file("cor-main").read_bytes())
    struct.pack_into("<i", data, 332 + 164, 2_000_000_000)
    (tmp_path / "wild").write_bytes(data)
    with pytest.raises(ReadError, match="gates in a ray, beyond the limit"):
        read_volume(tmp_path / "wild")
    monkeypatch.setattr("dpqc_dask.read.limits.MAX_BYTES", 20 << 20)
    (tmp_path / "bomb").write_bytes(gzip.compress(b"AR2V" + bytes(20 << 20), 1) * 500)
    with pytest.raises(ReadError, match="limit of 20 MB"):
        read_volume(tmp_path / "bomb")


def test_uf_fields_may_change_order_and_length_between_rays(tmp_path):
    short, long = small_volume(gates=50), small_volume(gates=80)
    long.sweeps[0].fields = dict(reversed(long.sweeps[0].fields.items()))
    short.sweeps, long.sweeps = (
        [short.sweeps[0].with_rays(np.arange(45))],
        [long.sweeps[0].with_rays(np.arange(45, 90))],
    )
    (tmp_path / "mixed").write_bytes(uf_bytes(short) + uf_bytes(long))
    sweep = read_volume(tmp_path / "mixed")["sweep_0"]
    np.testing.assert_allclose(sweep["RH"][:45, :50], short.sweeps[0].fields["RH"], atol=0.0051)
    np.testing.assert_allclose(sweep["RH"][45:], long.sweeps[0].fields["RH"], atol=0.0051)
    assert sweep["RH"][:45, 50:].isnull().all()


def test_uf_first_range_adds_both_words(tmp_path):
    words = np.frombuffer(uf_bytes(small_volume(elevations=(0.5,))), ">i2").reshape(90, -1).copy()
    words[:, words[0, 65 : 65 + 12 : 2] + 3] = 2
    (tmp_path / "far").write_bytes(words.tobytes())
    assert read_volume(tmp_path / "far")["sweep_0"]["range"][0] == 2250


def test_settings_that_act_at_reading():
    settings = Settings(fields={"dz": "reflectivity_vv"}, radar={"id": "Monte Lema", "altitude_m": 1600})
    volume = read_volume(real_file("MLL"), settings, max_range_km=50)
    assert (volume.attrs["site"], volume["altitude"], volume["sweep_0"].sizes["range"]) == ("MONTE_LEMA", 1600, 100)
    assert not volume["sweep_0"]["DZ"].equals(read_volume(real_file("MLL"), max_range_km=50)["sweep_0"]["DZ"])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("npol1\0\0\0", "NPOL"),
        ("NPOL2", "NPOL"),
        ("LAVA1", "KPOL"),
        ("Corozal, Radar  ", "COROZAL"),
        ("../../etc", "ETC"),
        ("Sürgavere", "SURGAVERE"),
        ("=cmd|x", "CMD_X"),
        ("  ", ""),
    ],
)
def test_site_ids(name, expected):
    assert site_id(name) == site_id(expected) == expected


def test_site_ids_stay_distinct():
    ids = [site_id(name) for name in ("東京", "大阪", "x" * 50 + "a", "x" * 50 + "b")]
    assert len(set(ids)) == 4
    assert all(one.isascii() and len(one) <= 32 and site_id(one) == one for one in ids)
