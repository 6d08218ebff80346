"""Real files on which a reader has gone wrong, against values read from their bytes."""

import gzip
import json
import re
import shutil
import struct
import subprocess
import sys
import zlib

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import START, dpqc, real_data, real_file, small_volume, stacks_of

from dpqc_dask import (
    DpqcWarning,
    apply_qc,
    export_cfradial,
    export_uf,
    open_campaign,
    open_store,
    open_volume,
    read_volume,
    reprocess,
    store_status,
)
from dpqc_dask.model.errors import ReadError
from dpqc_dask.model.flags import BIT
from dpqc_dask.model.sites import known_position
from dpqc_dask.read.level2_records import messages, plain_archive


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    store = tmp_path_factory.mktemp("awkward") / "awkward.zarr"
    summary = reprocess(real_data() / "more/awkward", store, workers=0)
    assert {name.rsplit("/")[-1][:5]: cause[:26] for name, cause in summary.failed.items()} == {
        "MXPol": "it does not name its radar",
        "SUR16": "it is a Sigmet PPI product",
    }
    return store


def stored(store, site):
    return open_volume(store, site, store_status(store)["sites"][site]["first"])


def count(volume, name):
    return sum(int(sweep[name].count()) for sweep in volume.children.values() if name in sweep)


@pytest.mark.parametrize(
    ("site", "name", "sweep", "gates"),
    [
        ("BEHEL", "DZ", 0, 234_738),
        ("NL51", "DZ", 0, 45_883),
        ("SEANG", "DZ", 0, 969),
        ("SEATV", "ZT", 0, 1665),
        ("SBRO", "DZ", 0, 12_966),
        ("NPOL", "DZ", None, 98_482),
        ("UKCHE", "VR", None, 332_640),
        ("XSAPR_1", "RH", 0, None),
    ],
)
def test_gates_with_data(awkward, site, name, sweep, gates):
    volume = stored(awkward, site)
    found = count(volume, name) if sweep is None else int(volume[f"sweep_{sweep}"][name].count())
    assert found == gates if gates else found > 1000


def test_scan_modes_and_times(awkward):
    assert {"/SEATV/rhi_500m", "/XSAPR_1/vertical_100m", "/UKCHE/vertical_75m", "/RAXPOL_2_0/vertical_30m"} <= set(
        stacks_of(open_store(awkward))
    )
    assert [sweep.sizes["azimuth"] for sweep in stored(awkward, "XSAPR_1").children.values()] == [360]
    assert stored(awkward, "KASACR_1")["time_coverage_start"] == "2021-09-22T15:00:10Z"
    assert stored(awkward, "SEATV")["sweep_0"]["elevation"].values[[0, -1]] == pytest.approx([0, 10], abs=0.05)
    chunks = stored(awkward, "KLOT")
    assert (chunks.attrs["partial"], len(chunks.children)) == (0, 9)


def test_the_radars_numbers(awkward):
    def position(site):
        return [float(stored(awkward, site)[name]) for name in ("latitude", "longitude", "altitude")]

    assert position("TDAL") == pytest.approx([32.926, -96.968, 189])
    assert position("KVWX") == pytest.approx([38.26, -87.7245, 190], abs=0.001)
    assert all(0 < known_position(site, True)[2] < 2400 for site in ("KFSX", "KLWX", "KRTX", "KSRX", "KDGX", "KLBB"))
    assert float(stored(awkward, "26422")["wavelength"]) == pytest.approx(0.053)
    assert float(stored(awkward, "FRAVE")["sweep_0"]["nyquist_velocity"]) == pytest.approx(58.6, abs=0.01)
    assert float(stored(awkward, "NPOL")["sweep_0"]["pulse_width"]) == pytest.approx(0.8e-6, rel=0.01)
    np.testing.assert_array_equal(stored(awkward, "AU66")["sweep_0"]["azimuth"], np.arange(360))


def test_velocity_as_a_fraction():
    with h5py.File(real_file("hrbil")) as file:
        codes = file["dataset1/data3/data"][:]
    expected = np.where(codes > 0, (codes - 128.0) / 127 * 16.6005, np.nan)
    np.testing.assert_allclose(read_volume(real_file("hrbil"))["sweep_0"]["VR"], expected, atol=1e-4)


def test_fills():
    sweep = read_volume(real_file("MXPol"), {"radar.id": "MXPol"})["sweep_0"]
    assert (int(sweep["DZ"].count()), float(sweep["DZ"].max())) == (16_851, pytest.approx(54.4, abs=0.05))
    whole = read_volume(real_file("MXPol"), {"radar.id": "MXPol", "reading.valid_range": False})["sweep_0"]
    assert (int(whole["DZ"].count()), int(whole["VR"].count())) == (16_854, 16_854)
    sweep = read_volume(real_file("IMPACTS_cfrad"))["sweep_0"]
    with netCDF4.Dataset(real_file("IMPACTS_cfrad")) as file:
        for ours, theirs in {"DZ": "DBZ", "DR": "ZDR", "RH": "RHOHV", "PH": "PHIDP", "VR": "VEL"}.items():
            np.testing.assert_array_equal(sweep[ours], np.where(file[theirs][:] > -9e4, file[theirs][:], np.nan))


@pytest.mark.parametrize("profile", ["paper", "enhanced"])
def test_sweeps_without_echo_or_without_reflectivity(profile, store):
    path, settings = real_file("ukche"), {"profile": profile}
    reprocess(path, store, settings, workers=0)
    for volume in (apply_qc(read_volume(path), settings), stored(store, "UKCHE")):
        assert count(volume, "VR") == 332_640
        for number in (3, 4):
            assert volume[f"sweep_{number}"]["ZT"].count() > 50_000
            assert (volume[f"sweep_{number}"]["qc_flags"] == BIT["no_echo"]).all()
    lazy, kept = (tree["UKCHE/ppi_600m"] for tree in (apply_qc(open_campaign(path, settings)), open_store(store)))
    for name in ("qc_flags", "skipped_tests"):
        np.testing.assert_array_equal(lazy[name], kept[name])
    assert (kept["skipped_tests"].values[0] & BIT["cz"] != 0).tolist() == [True, True, False, False, True, True, False]


def test_status_shows_corrections_and_unused_fields(awkward):
    shown = dpqc("status", awkward).stdout
    assert "corrected: HRBIL, 1 volume: VR is a fraction of the Nyquist velocity" in shown
    assert "fields not used: SBRO: ReceivedPower, SignalToNoiseRatio" in shown
    assert json.loads(dpqc("status", awkward, "--json").stdout)["sites"]["BEHEL"]["corrections"] == {}


@pytest.mark.parametrize("export", [export_cfradial, export_uf])
@pytest.mark.parametrize("site", ["BEHEL", "NL51", "NPOL", "UKCHE"])
def test_exports_go_back_in(awkward, site, export, tmp_path):
    written = export(awkward, tmp_path / "out", sites=site, workers=0).written
    assert len(written) == 1 + (export is export_cfradial and site in ("NL51", "UKCHE"))
    assert reprocess(written, tmp_path / "again.zarr", workers=0).processed == 1
    before, after = stored(awkward, site), stored(tmp_path / "again.zarr", site)
    assert list(before.children) == list(after.children)
    for name, sweep in before.children.items():
        assert after[name]["sweep_mode"] == sweep["sweep_mode"]
        for field in {"DZ", "VR"} & sweep.data_vars.keys():
            assert after[name][field].count() == sweep[field].count()


def test_xradar_reads_our_export_of_a_top_down_volume(awkward, tmp_path):
    import xradar

    (path,) = export_cfradial(awkward, tmp_path, sites="BEHEL", workers=0).written
    sweep = xradar.io.open_cfradial1_datatree(path)["sweep_0"]
    assert (int(sweep["DZ"].count()), int(sweep["CZ"].count())) == (234_738, 219_139)


def test_rainbow_agrees_with_its_codes():
    data, volume = real_file("2013").read_bytes(), read_volume(real_file("2013"))
    blobs = [
        zlib.decompress(data[tag.end() + 4 : tag.end() + int(tag.group(1))])
        for tag in re.finditer(rb'<BLOB blobid="\d+" size="(\d+)" compression="qt">\n', data)
    ]
    assert (len(volume.children), float(volume["wavelength"]), volume["sweep_0"]["range"][0]) == (14, 0.0319, 125)
    for sweep, angles, codes in zip(volume.children.values(), blobs[::2], blobs[1::2], strict=True):
        azimuth = (np.frombuffer(angles, ">u2") * (360 / 65536) + 0.5) % 360
        codes = np.frombuffer(codes, "u1").reshape(len(azimuth), -1)[np.argsort(azimuth, kind="stable")]
        np.testing.assert_allclose(sweep["azimuth"], np.sort(azimuth), atol=1e-4)
        np.testing.assert_array_equal(sweep["DZ"], np.where(codes > 0, codes / 2 - 32, np.nan))


@pytest.mark.parametrize("turn", [1, -1])
def test_gamic_agrees_with_its_codes(turn, tmp_path):
    path = shutil.copyfile(real_file("2014"), tmp_path / "gamic")
    with h5py.File(path, "a") as file:
        rays = file["scan0/ray_header"][:]
        order = np.argsort((rays["azimuth_start"] + (rays["azimuth_stop"] - rays["azimuth_start"]) % 360 / 2) % 360)
        if turn < 0:
            rays["azimuth_start"], rays["azimuth_stop"] = rays["azimuth_stop"].copy(), rays["azimuth_start"].copy()
            file["scan0/ray_header"][:] = rays
        moments = {file[f"scan0/moment_{n}"].attrs["moment"]: file[f"scan0/moment_{n}"] for n in range(12)}
        moments = {np.bytes_(name).decode(): (dict(array.attrs), array[:][order]) for name, array in moments.items()}
    sweep = read_volume(path)["sweep_0"]
    assert float(sweep["nyquist_velocity"]) == pytest.approx(30.5235)
    for ours, theirs in {"DZ": "ZH", "ZT": "UH", "RH": "RHOHV", "PH": "PHIDP", "VR": "VH", "DR": "ZDR"}.items():
        attrs, codes = moments[theirs]
        low, high = attrs["dyn_range_min"], attrs["dyn_range_max"]
        expected = np.where(codes > 0, low + (codes - 1.0) * (high - low) / (np.iinfo(codes.dtype).max - 1), np.nan)
        np.testing.assert_allclose(sweep[ours], expected, atol=1e-3)


def furuno_bytes(version, elevation, codes):
    """A file made from the layout of the header, with reflectivity and RH."""
    rays, gates = codes.shape
    if version == 10:
        header = bytearray(156)
        struct.pack_into("<HHH5BxH5Bx", header, 0, 156, 10, 2022, 3, 24, 1, 2, 3, 2022, 3, 24, 1, 2, 23)
        struct.pack_into("<H2xiiiHI6xHH", header, 22, 2006, 5355478, 1324397, 3800, 0, 9_432_500, 270, 270)
        struct.pack_into("<H", header, 80, 160)
        struct.pack_into("<5H", header, 96, 1, 30, rays, gates, 75)
        struct.pack_into("<H", header, 136, 0b1000010)
    else:
        header = bytearray(80)
        struct.pack_into("<8H", header, 0, 80, 3, 2022, 3, 24, 1, 2, 3)
        struct.pack_into("<hHHhHHHHH", header, 16, 53, 33, 17208, 13, 14, 38292, 0, 3800, 30)
        struct.pack_into("<3H", header, 42, rays, gates, 7500)
        struct.pack_into("<7H", header, 62, 2022, 3, 24, 1, 2, 3, 0b1000010)
    angles = np.zeros((rays, 4), "<i4")
    angles[:, 1], angles[:, 2] = np.arange(rays) * 36000 // rays, round(elevation * 100)
    return bytes(header) + np.hstack([angles, codes, np.where(codes, 32441, 0)]).astype("<u2").tobytes()


@pytest.mark.parametrize(("version", "ending"), [(10, "00{}.scnx"), (3, "0{}_02.scn")])
def test_furuno_made_from_its_layout(version, ending, tmp_path, store):
    codes = np.random.default_rng(0).choice([0, 32768 + 1000, 32768 + 4250], (120, 50))
    for number, elevation in enumerate((-0.5, 2.0)):
        name = f"2006_20220324_010203_{ending.format(number)}.gz"
        (tmp_path / name).write_bytes(gzip.compress(furuno_bytes(version, elevation, codes)))
    assert reprocess(f"{tmp_path}/2006*", store, workers=0).processed == 1
    volume = stored(store, "2006")
    assert [float(volume[name]) for name in ("latitude", "altitude")] == pytest.approx([53.55478, 38])
    assert volume["sweep_fixed_angle"].values.tolist() == [-0.5, 2]
    np.testing.assert_allclose(volume["sweep_0"]["DZ"], np.where(codes, (codes - 32768) / 100, np.nan))
    assert (volume["sweep_1"]["range"][1], float(volume["sweep_0"]["elevation"][0])) == (112.5, -0.5)
    (tmp_path / "cut").write_bytes(furuno_bytes(version, 1, codes)[:-100])
    with pytest.raises(ReadError, match="length of its 120 rays"):
        read_volume(tmp_path / "cut")


def test_odim_attributes_hold_for_all_below(tmp_path):
    with h5py.File(path := shutil.copyfile(real_file("behel"), tmp_path / "moved.h5"), "a") as file:
        for number in range(1, 13):
            scan = file[f"dataset{number}"]
            for key in ("gain", "offset", "nodata", "undetect"):
                value = scan["data1/what"].attrs.pop(key)
                (scan if number % 2 else file)["what"].attrs[key] = [value]
        file["how"].attrs.update(NI=7.4, astart=-0.5)
        file["dataset2"].create_group("how").attrs["NI"] = 9.0
    moved, plain = read_volume(path), read_volume(real_file("behel"))
    assert [float(moved[f"sweep_{n}"]["nyquist_velocity"]) for n in range(3)] == pytest.approx([7.4, 9, 7.4])
    for name, sweep in plain.children.items():
        np.testing.assert_array_equal(moved[name]["DZ"], sweep["DZ"])
        np.testing.assert_array_equal(moved[name]["azimuth"], sweep["azimuth"] - 0.5)


def test_a_manual_sigmet_scan_is_told_by_its_angles(tmp_path):
    for prefix, mode in (("SUR210819000847", "rhi"), ("SUR210819000227", "azimuth_surveillance")):
        data = bytearray(real_file(prefix).read_bytes())
        struct.pack_into("<H", data, 6144 + 492 + 932, 3)
        (tmp_path / "manual").write_bytes(data)
        sweep = read_volume(tmp_path / "manual")["sweep_0"]
        assert sweep["sweep_mode"] == mode
        xr.testing.assert_identical(sweep["DZ"], read_volume(real_file(prefix))["sweep_0"]["DZ"])


@pytest.mark.parametrize("decoder", ["auto", "pyart"])
@pytest.mark.parametrize(("prefix", "cut"), [("KDMX2025", 1), ("KDMX2025", 4), ("KDMX2025", 7), ("KLIX", 6)])
def test_a_missing_cut_marks_the_volume_partial(prefix, cut, decoder, tmp_path):
    data = real_file(prefix).read_bytes()
    archive = plain_archive(gzip.decompress(data) if prefix == "KLIX" else data)
    kept = (
        archive[start:end]
        for kind, start, end in messages(archive, 24)
        if kind not in (1, 31) or archive[start + (50 if kind == 31 else 45)] != cut
    )
    (tmp_path / "holed").write_bytes(archive[:24] + b"".join(kept))
    assert read_volume(tmp_path / "holed", level2_decoder=decoder).attrs["partial"]


def test_a_one_letter_site(tmp_path):
    with pytest.warns(DpqcWarning, match="'L', which stands for LEMA"):
        assert read_volume(real_file("MLL")).attrs["site"] == "LEMA"
    with netCDF4.Dataset(path := shutil.copyfile(real_file("MLL"), tmp_path / "elsewhere.nc"), "a") as file:
        file["latitude"][...] = 10
    with pytest.raises(ReadError, match=r"one letter 'L'; set radar\.id"):
        read_volume(path)


@pytest.mark.parametrize(("sites", "stored_as"), [('["MXPol"]', ["MXPOL"]), ('["MXPol", "KTLX"]', [])])
def test_a_nameless_file_takes_the_one_site_of_its_source(sites, stored_as, tmp_path, store):
    (catalog := tmp_path / "c.toml").write_text(f"[[sources]]\nurl = '{real_file('MXPol')}'\nsites = {sites}")
    assert list(reprocess(catalog, store, sites="MXPOL", workers=0).sites) == stored_as


@pytest.mark.parametrize(("before", "after", "shown"), [("", "", 1), ("quiet()", "", 0), ("", "quiet()", 0)])
def test_pyart_does_not_hide_our_warnings(before, after, shown):
    script = f"""
import warnings, dpqc_dask
quiet = lambda: warnings.simplefilter("ignore", dpqc_dask.DpqcWarning)
{before}
import pyart
{after}
dpqc_dask.read_volume({str(real_file("rix"))!r})"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert done.stderr.count("its wavelength of") == shown


def test_reading_leaves_the_warning_filters_alone():
    script = f"""
import warnings, dpqc_dask
for decoder in ("auto", "pyart"):
    dpqc_dask.read_volume({str(real_file("KVWX"))!r}, level2_decoder=decoder)
warnings.warn("the user's own")"""
    assert "the user's own" in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr


def test_a_corrected_reader_redoes_its_own_format_alone(store, tmp_path, monkeypatch):
    from support import write_uf

    from dpqc_dask.read import REVISIONS, decode

    inputs = [real_file("houkasacr"), write_uf(tmp_path / "a.uf", small_volume(START))]
    with monkeypatch.context() as faulty:
        faulty.setitem(REVISIONS, "cfradial", 1)
        rounded = decode.rounded_times
        faulty.setattr(decode, "rounded_times", lambda times, _: rounded(times, -54_000 * (len(times) == 62)))
        reprocess(inputs, store, workers=0)
    assert store_status(store)["sites"]["KASACR_1"]["first"] == "2021-09-22T00:00:10Z"
    summary = reprocess(inputs, store, workers=0)
    assert (summary.processed, summary.up_to_date, summary.moved) == (1, 1, 0)
    site = store_status(store)["sites"]["KASACR_1"]
    assert (site["volumes"], site["first"]) == (1, "2021-09-22T15:00:10Z")
