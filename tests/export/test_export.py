import gzip
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyart
import pytest
import xradar
from support import START, assert_same_stores, dpqc, real_file, small_volume, write_uf

from dpqc_dask import DpqcWarning, export_cfradial, export_uf, open_store, open_volume, read_volume, reprocess
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.export.uf import UnfitError, encode_uf
from dpqc_dask.model.errors import UsageError
from dpqc_dask.model.fields import FIELDS

VOLUMES = [
    ("KLBB", "2016-06-01 15:00"),
    ("COROZAL", "2013-11-25 10:55"),
    ("SURGAVERE", "2021-08-19 00:08"),
    ("NPOL", "2011-05-24 23:55"),
]
XRADAR_NAMES = {
    "ZT": "DBM",
    "DZ": "DBTH",
    "CZ": "DBZH",
    "DR": "ZDR",
    "RH": "RHOHV",
    "PH": "UPHIDP",
    "KD": "KDP",
    "VR": "VRADH",
}


def records(data):
    """Each record as a list whose item n is word n."""
    at = 0
    while at < len(data):
        (size,) = struct.unpack_from(">i", data, at)
        assert data[at : at + 4] == data[at + 4 + size : at + 8 + size]
        yield np.concatenate([[0], np.frombuffer(data, ">i2", size // 2, at + 4)])
        at += size + 8
    assert at == len(data)


def text(words):
    return np.array(words, ">i2").tobytes().decode()


def field_headers(word):
    at = word[5]
    entries = word[at + 3 : at + 3 + 2 * word[at + 2]].reshape(-1, 2)
    return {text([name]): np.concatenate([[position], word[position : word[position]]]) for name, position in entries}


def walk(data):
    """Check every rule that RSL imposes, knowing nothing of the writer."""
    first, sweeps = None, []
    for number, word in enumerate(records(data), 1):
        headers = field_headers(word)
        first = first or {"names": list(headers), "gates": next(iter(headers.values()))[6], "mode": word[35]}
        assert (text(word[1:2]), text(word[32:33]), word[2], word[6], word[9], word[45]) == (
            "UF",
            "UT",
            len(word) - 1,
            number,
            1,
            -32768,
        )
        assert word[2] <= 26_000
        assert word[35] == first["mode"] in (1, 3)
        assert word[37] != 0
        assert 0 <= word[33] < 360 * 64
        assert 0 <= word[26] < 100
        for angle in (word[19:22], word[22:25]):
            assert (angle >= 0).all() or (angle <= 0).all()
            assert abs(angle[1]) < 60
            assert abs(angle[2]) < 60 * 64
        assert list(headers) == first["names"]
        assert set(headers) <= FIELDS.keys()
        assert word[word[5] : word[5] + 3].tolist() == [len(headers), 1, len(headers)]
        at = word[5] + 3 + 2 * len(headers)
        for name, header in headers.items():
            assert (header[0], len(header) - 1, header[2], header[3], header[19]) == (
                at,
                21 if name == "VR" else 19,
                10 if name == "PH" else 100,
                0,
                16,
            )
            assert header[6] == headers[first["names"][0]][6] <= first["gates"]
            at = header[1] + header[6]
        assert at == len(word)
        sweeps.append(word[10])
    assert sweeps[0] == 1
    assert set(np.diff(sweeps)) <= {0, 1}
    assert np.bincount(sweeps).max() <= 1000


def exported(store, folder, site, time, export=export_uf, **options):
    options |= {"compress": False} if export is export_uf else {}
    (path,) = export(store, folder, sites=site, start=time, end=time, workers=0, **options).written
    return Path(path)


def assert_close(values, stored, name):
    values, gates = np.ma.filled(values.astype("f4"), np.nan), stored.shape[1]
    assert np.isnan(values[:, gates:]).all()
    assert np.allclose(values[:, :gates], stored.values, 0, 0.0501 if name == "PH" else 0.00505, equal_nan=True), name


@pytest.mark.parametrize(("site", "time"), VOLUMES)
def test_pyart_and_xradar_read_our_uf(real_store, tmp_path, site, time):
    path, volume = exported(real_store, tmp_path, site, time), open_volume(real_store, site, time)
    walk(path.read_bytes())
    radar, tree = pyart.io.read_uf(str(path), file_field_names=True), xradar.io.open_uf_datatree(str(path))
    for name in ("latitude", "longitude", "altitude"):
        assert getattr(radar, name)["data"][0] == pytest.approx(float(volume[name]), abs=3e-6)
        assert float(tree[name]) == pytest.approx(float(volume[name]), abs=3e-6)
    start = np.datetime64(radar.time["units"].split()[-1].rstrip("Z"))
    for number, sweep in enumerate(volume.children.values()):
        along, theirs = sweep["CZ"].dims[0], tree[f"sweep_{number}"]
        rays = np.arange(radar.nrays)[radar.get_slice(number)]
        # xradar sorts by angle as UF has rounded it, so all are put in that order.
        rays = rays[np.argsort(getattr(radar, along)["data"][rays], kind="stable")]
        rounded = np.rint(sweep[along].values.astype(float) * 64)
        stored = sweep.to_dataset().isel({along: np.argsort(rounded - 360 * 64 * (rounded == 360 * 64), kind="stable")})
        for name in FIELDS.keys() & sweep.data_vars.keys():
            assert_close(radar.fields[name]["data"][rays], stored[name], name)
        for name in XRADAR_NAMES.keys() & sweep.data_vars.keys():
            assert_close(theirs[XRADAR_NAMES[name]].values, stored[name], name)
        for name in ("azimuth", "elevation"):
            for angles in (getattr(radar, name)["data"][rays], theirs[name].values):
                assert abs((angles - stored[name].values + 180) % 360 - 180).max() <= 1 / 128 + 1e-4
        np.testing.assert_array_equal(
            start + radar.time["data"][rays].astype("m8[s]"), stored["time"].values.astype("M8[s]")
        )
        # xradar reads the time of a sweep's first record, and makes up the rest from the scan rate.
        assert sweep["time"].values[0].astype("M8[s]") in theirs["time"].values
        assert radar.fixed_angle["data"][number] == pytest.approx(float(sweep["sweep_fixed_angle"]), abs=1 / 128)
        assert radar.get_nyquist_vel(number) == pytest.approx(float(sweep["nyquist_velocity"]), abs=0.0051)


def test_header_words_match_nasas(real_store, tmp_path):
    nasa = next(records(gzip.decompress(real_file("MC3E").read_bytes())))
    ours = next(records(exported(real_store, tmp_path, *VOLUMES[3]).read_bytes()))
    # All but the length, names of radar, writer and project, the date written and the volume's start.
    same = [1, *range(3, 11), *range(19, 38), 45, 50, 51, *range(55, 60)]
    assert ours[same].tolist() == nasa[same].tolist()
    for name, header in field_headers(ours).items():
        # All but positions, bandwidth, samples and the edit code.
        same = [*range(2, 10), 11, 12, 14, 15, 16, *range(18, len(header))]
        assert header[same].tolist() == field_headers(nasa)[name][same].tolist(), name


@pytest.mark.parametrize("export", [export_uf, export_cfradial])
@pytest.mark.parametrize(("site", "time"), [*VOLUMES[1:], ("KDMX", "2025-01-01 22:54")])
def test_our_files_go_back_in_with_the_same_geometry(real_store, tmp_path, site, time, export):
    path, volume = exported(real_store, tmp_path, site, time, export), open_volume(real_store, site, time)
    (new_site,) = reprocess(path, tmp_path / "again.zarr", workers=0).sites
    again = open_volume(tmp_path / "again.zarr", new_site, volume["time_coverage_start"].item())
    assert site.startswith(new_site)
    assert list(again.children) == list(volume.children)
    for name, sweep in volume.children.items():
        assert again[name]["sweep_mode"] == sweep["sweep_mode"]
        np.testing.assert_array_equal(again[name]["range"][: sweep.sizes["range"]], sweep["range"])
        assert int(again[name]["DZ"].count()) == int(sweep["DZ"].count())
        np.testing.assert_allclose(np.sort(again[name]["elevation"]), np.sort(sweep["elevation"]), atol=0.008)
        assert (
            abs((again[name]["azimuth"].values[:, None] - sweep["azimuth"].values + 180) % 360 - 180).min(0).max()
            < 0.008
        )
        for number in ("latitude", "longitude", "altitude", "nyquist_velocity", "sweep_fixed_angle"):
            assert float(again[name][number]) == pytest.approx(float(sweep[number]), abs=0.008)


def test_cfradial_has_flags_and_the_stored_values(real_store, tmp_path):
    path, volume = (
        exported(real_store, tmp_path, *VOLUMES[1], export_cfradial, sweeps="1,3"),
        open_volume(real_store, *VOLUMES[1]),
    )
    radar = pyart.io.read_cfradial(str(path))
    np.testing.assert_array_equal(radar.get_field(1, "qc_flags"), volume["sweep_3"]["qc_flags"])
    np.testing.assert_allclose(radar.get_field(1, "RH").filled(np.nan), volume["sweep_3"]["RH"], atol=1e-6)
    assert radar.fields["qc_flags"]["flag_meanings"].startswith("no_echo cz")


def test_cfradial_of_one_sweep_is_quiet(filled_store, tmp_path):
    done = dpqc("export", filled_store, "-o", tmp_path / "nc", "--format", "cfradial", "--sweeps", 0, "--workers", 1)
    assert "wrote 6 files" in done.stdout
    assert "Warning" not in done.stderr


def test_south_west_sectors_and_high_phase(store, tmp_path):
    volume = replace(small_volume(), latitude=-0.505, longitude=-70.9999999)
    volume.sweeps = [sweep.with_rays(np.r_[80:90, 0:20]) for sweep in volume.sweeps]
    reprocess(write_uf(tmp_path / "a.uf", volume), store, workers=0)
    stored = open_volume(store, "SIMA", START)
    assert (list(open_store(store)["SIMA"].children), float(stored["sweep_0"]["PH"].max()) > 370) == (
        ["sector_500m"],
        True,
    )
    with pytest.warns(DpqcWarning, match="wrap-phase"):
        path = exported(store, tmp_path, "SIMA", START)
    walk(path.read_bytes())
    radar = pyart.io.read_uf(str(path), file_field_names=True)
    assert (radar.latitude["data"][0], radar.longitude["data"][0]) == pytest.approx((-0.505, -71), abs=1e-5)
    assert_close(radar.get_field(0, "PH"), stored["sweep_0"]["PH"], "PH")
    wrapped = read_volume(exported(store, tmp_path, "SIMA", START, wrap_phase=True))["sweep_0"]["PH"]
    assert_close(wrapped.values, stored["sweep_0"]["PH"] % 360, "PH")


def test_a_slice_without_repeats(real_store, tmp_path):
    path = exported(
        real_store, tmp_path, "KLOT", "2021-07-29", sweeps="5-9", fields="vr,cz", max_range_km=50, drop_repeats=True
    )
    assert path.relative_to(tmp_path).as_posix() == "KLOT/1CUF/2021/0729/KLOT_2021_0729_123848.uf"
    walk(path.read_bytes())
    radar = pyart.io.read_uf(str(path), file_field_names=True)
    assert (list(radar.fields), radar.nsweeps, radar.ngates) == (["VR", "CZ"], 3, 192)
    assert (np.diff(radar.fixed_angle["data"]) > 0).all()


def test_a_rerun_replaces_only_what_is_outdated(series, filled_store, tmp_path):
    output = tmp_path / "uf"
    assert "wrote 6 files" in dpqc("export", filled_store, "-o", output).stdout
    assert "wrote 0 files, 6 up to date" in dpqc("export", filled_store, "-o", output, "--workers", 0).stdout
    reprocess(min(series.iterdir()), filled_store, overrides=["rh.min=0.9"], workers=0)
    (output / "SIMA/1CUF/2013/0520/SIMA_2013_0520_121000.uf.gz").unlink()
    assert [path[-12:-6] for path in export_uf(filled_store, output, workers=0).written] == ["120000", "121000"]
    assert len(export_uf(filled_store, output, fields="CZ", compress=False, workers=0).written) == 6
    assert {path.suffix for path in output.rglob("*.*")} == {".uf", ".txt"}


def test_the_parameter_file_reruns_its_case(series, store, tmp_path):
    source = min(series.iterdir())
    changes = ["profile=enhanced", "calibration.dbz=1.25", "sectors=[{azimuth=[350,40],range_km=[20,70],rh_min=0.985}]"]
    (tmp_path / "levels.csv").write_text("time,melting_level_m\n2013-05-20 12:00,1789.5\n")
    reprocess(source, store, overrides=changes, soundings=tmp_path / "levels.csv", workers=0)
    export_uf(store, tmp_path / "uf", workers=0)
    (parameters,) = (tmp_path / "uf").rglob("*_params.txt")
    rows = dict(map(str.strip, line.split(":", 1)) for line in parameters.read_text().splitlines()[1:])
    assert (rows["Use_Sounding"], float(rows["QC_Height"][:-2]), rows["BEGIN_TIME"]) == (
        "yes",
        pytest.approx(0.7895),
        "1200",
    )
    dpqc("run", source, "-o", tmp_path / "rerun.zarr", "--settings", parameters, "--workers", 0)
    provenance = ["settings", "settings_id", "sounding", "melting_level", "qc_checksum"]
    assert_same_stores(store, tmp_path / "rerun.zarr", ignore=provenance)


def test_what_rsl_cannot_hold_is_refused_with_the_way_out(store, tmp_path):
    (tmp_path / "long.nc").write_bytes(
        encode_cfradial(small_volume(rays=12, gates=4000), ["DZ", "DR", "RH", "PH", "VR"])
    )
    reprocess(tmp_path / "long.nc", store, workers=0)
    message = dpqc("export", store, "-o", tmp_path / "uf", "--workers", 0, status=1).stderr
    assert "--fields" in message
    assert not (tmp_path / "uf").exists()
    walk(exported(store, tmp_path, "SIMA", START, max_range_km=float(message.split("--max-range-km")[1])).read_bytes())
    with pytest.raises(UnfitError, match="1,001 rays"):
        encode_uf(small_volume(rays=1001, gates=5), ["DZ"])
    with pytest.raises(UnfitError, match="altitude"):
        encode_uf(replace(small_volume(), altitude=40_000), ["DZ"])


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"sites": "KTLX"}, r"holds SIMA \(6 from"),
        ({"sweeps": 7}, "sweeps 0 to 1"),
        ({"fields": "CZ,SQ"}, "no field SQ"),
        ({"fields": "ZDRR"}, "unknown field"),
        ({"sweeps": "-1"}, "counted from 0"),
    ],
)
def test_an_empty_selection_says_what_there_is(filled_store, tmp_path, choice, message):
    with pytest.raises(UsageError, match=message):
        export_uf(filled_store, tmp_path / "uf", workers=0, **choice)
