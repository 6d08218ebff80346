"""Rainbow files against their own bytes, and against the same sweep in ODIM."""

import gzip
import re
import shutil
import zlib

import h5py
import numpy as np
import pytest
from support import real_data, real_file

from dpqc_dask import read_volume, reprocess
from dpqc_dask.errors import ReadError


def casra(quantity):
    return real_file(f"CASRA_2017121520051400{quantity}.")


def blobs(data):
    tags = re.finditer(rb'<BLOB blobid="\d+" size="(\d+)" compression="qt">\n', data)
    return [zlib.decompress(data[tag.end() + 4 : tag.end() + int(tag.group(1))]) for tag in tags]


def written(path, starts, stops=None, kind="azi", settings="", quantities=("dBZ",)):
    """A sweep in which each ray's gates hold its place in the file, from 1."""
    arrays = {"startangle": starts} | ({} if stops is None else {"stopangle": stops})
    rays, tags, contents = len(starts), "", []
    for name, angles in arrays.items():
        tags += f'<rayinfo refid="{name}" blobid="{len(contents)}" rays="{rays}" depth="16"/>'
        contents.append((np.round(np.asarray(angles) / 360 * 65536) % 65536).astype(">u2").tobytes())
    for name in quantities:
        tags += f'<rawdata blobid="{len(contents)}" rays="{rays}" bins="20" type="{name}" min="1" max="255" depth="8"/>'
        contents.append(np.repeat(np.arange(1, rays + 1), 20).astype("u1").tobytes())
    data = (
        f'<volume type="{kind}"><scan name="a" date="2020-01-01" time="00:00:00"><slice><posangle>1</posangle>'
        f'<rangestep>0.5</rangestep>{settings}<slicedata date="2020-01-01" time="00:00:00">{tags}</slicedata></slice>'
        '</scan><sensorinfo id="AB" lat="50" lon="5" alt="10"/></volume>\n<!-- END XML -->\n'
    ).encode()
    for number, content in enumerate(contents):
        packed = len(content).to_bytes(4) + zlib.compress(content)
        data += b'<BLOB blobid="%d" size="%d" compression="qt">\n%b\n</BLOB>\n' % (number, len(packed), packed)
    path.write_bytes(data)
    return path


def test_an_rhi_ray_that_crosses_the_horizon():
    path = real_file("2015120916511800")
    sweep = read_volume(path)["sweep_0"]
    assert sweep["elevation"].values[[0, 1, -1]] == pytest.approx([-0.03, 0.35, 14.91], abs=0.005)
    codes = np.frombuffer(blobs(path.read_bytes())[6], "u1").reshape(40, 800)
    np.testing.assert_array_equal(sweep["DZ"], np.where(codes > 0, codes / 2 - 32, np.nan))
    assert sweep["time"][1] == np.datetime64("2015-12-09T16:51:20.619")


@pytest.mark.parametrize("kind", ["azi", "ele"])
@pytest.mark.parametrize("turn", [1, -1])
@pytest.mark.parametrize("with_stops", [True, False])
def test_rays_are_centred_whichever_way_the_antenna_turns(kind, turn, with_stops, tmp_path):
    middles = np.arange(-3.0, 20)[::turn] + 0.125
    path = written(tmp_path / "a", middles - turn / 2, middles + turn / 2 if with_stops else None, kind)
    sweep = read_volume(path)["sweep_0"]
    angles = sweep["elevation" if kind == "ele" else "azimuth"]
    expected = middles[sweep["DZ"].values[:, 0].astype(int) - 1]
    np.testing.assert_allclose(angles, expected if kind == "ele" else expected % 360, atol=0.01)


def test_a_volume_without_anglestep():
    path = real_file("bor1")
    volume, contents = read_volume(path), blobs(path.read_bytes())
    assert (volume.attrs["site"], len(volume.children), float(volume["altitude"])) == ("DKBOR", 9, 171)
    for sweep, codes in zip(volume.children.values(), contents[1::2], strict=True):
        codes = np.frombuffer(codes, "u1").reshape(360, 472)
        np.testing.assert_allclose(sweep["azimuth"], np.arange(360) + 0.5, atol=0.1)
        np.testing.assert_array_equal(sweep["DZ"], np.where(codes > 0, codes / 2 - 32, np.nan))


@pytest.mark.filterwarnings("ignore:.*was corrected")
def test_version_5_51_agrees_with_its_conversion_to_odim():
    ours = read_volume(sorted(real_data().glob("more/misread/CASRA*.gz")))["sweep_0"]
    odim = read_volume(real_file("CASRA_20171215200514_"), settings={"fields": {"PH": "PHIDP"}})["sweep_0"]
    assert ours["DZ"].shape == (720, 480)
    for name in ("azimuth", "range", "nyquist_velocity", "pulse_width"):
        np.testing.assert_allclose(ours[name], odim[name], rtol=1e-6, atol=2e-3 * (name != "pulse_width"))
    # The conversion turns all but the elevations so that they begin at north.
    np.testing.assert_allclose(ours["elevation"].values[np.argsort(ours["time"].values)], odim["elevation"], atol=2e-3)
    assert abs(ours["time"].values - odim["time"].values).max() <= np.timedelta64(50, "ms")
    # The conversion gives `min` to code 0 instead of 1, so it is one step high and its velocity's middle is not 0.
    assert abs(ours["VR"]).min() < 1e-4
    for name, step in {"DZ": 0.5, "VR": 95.8 / 254, "PH": 360 / 65534}.items():
        both = odim[name].notnull().values  # it also takes the top code for missing
        assert both.sum() > 0.99 * ours[name].count()
        np.testing.assert_allclose(ours[name].values[both] + step, odim[name].values[both], atol=1e-3)


@pytest.mark.parametrize("name", ["A", "Z"])
def test_the_unfiltered_phase_is_preferred_among_files(name, tmp_path, store):
    (folder := tmp_path / "in").mkdir()
    for quantity in ("dBZ", "PhiDP"):
        shutil.copy(casra(quantity), folder)
    data = gzip.decompress(casra("PhiDP").read_bytes())
    (folder / name).write_bytes(re.sub(rb'type="PhiDP"(.*)max="360"', rb'type="uPhiDP"\1max="180"', data))
    filtered = read_volume([casra("dBZ"), casra("PhiDP")])["sweep_0/PH"]
    volume = read_volume(folder)
    np.testing.assert_allclose(volume["sweep_0/PH"], filtered / 2, atol=1e-4)
    assert volume.attrs["unused_fields"] == "PhiDP"
    np.testing.assert_array_equal(read_volume(folder, settings={"fields": {"PH": "PhiDP"}})["sweep_0/PH"], filtered)
    assert reprocess(folder, store, workers=0).sites == {"CASRA": 1}


def test_several_quantities_in_a_file_and_a_start_range(tmp_path):
    path = written(tmp_path / "a", np.arange(20), settings="<start_range>2</start_range>", quantities=("dBuZ", "Phi"))
    volume = read_volume(path)
    assert (volume.attrs["unused_fields"], volume["sweep_0/ZT"][3, 0], volume["sweep_0/range"][0]) == ("Phi", 4, 2250)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda data: data[:-20], "ends early"),
        (lambda data: data[:-13] + bytes(4) + data[-9:], "blob 1 of the Rainbow file is corrupt"),
        (lambda data: data.replace(b'bins="20"', b'bins="19"'), "does not hold the 20 by 19 values"),
        (lambda data: data.replace(b"posangle", b"other"), "slice 1 of the Rainbow file gives no posangle"),
        (lambda data: data.replace(b'depth="8"', b'depth="4"'), "values of 4 bits"),
    ],
)
def test_a_refusal_names_its_cause(change, cause, tmp_path):
    path = written(tmp_path / "a", np.arange(20))
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ReadError, match=cause):
        read_volume(path)


def test_gamic_rays_that_cross_the_horizon_and_a_layout_that_xradar_lacks(tmp_path):
    path = shutil.copyfile(real_file("2014"), tmp_path / "gamic")
    with h5py.File(path, "a") as file:
        rays = file["scan0/ray_header"][:]
        rays["elevation_start"], rays["elevation_stop"] = 359.9, 0.3
        file["scan0/ray_header"][:] = rays
    np.testing.assert_allclose(read_volume(path)["sweep_0/elevation"], 0.1, atol=1e-4)
    with h5py.File(path, "a") as file:
        del file["scan0/how"].attrs["range_step"]
    with pytest.raises(ReadError, match=r"GAMIC file is laid out in a way .*range_step"):
        read_volume(path)
