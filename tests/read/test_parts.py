"""One volume in several files."""

import shutil
import tarfile
from datetime import timedelta

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import START, assert_same_stores, dpqc, real_data, real_file, small_volume, stacks_of, write_uf

from dpqc_dask import apply_qc, open_campaign, open_store, read_volume, reprocess, stats, store_status, whatif
from dpqc_dask.model.errors import ReadError, UsageError


def parts(pattern):
    return sorted((real_data() / "more/split").glob(pattern))


def copied(paths, folder, names=None):
    folder.mkdir(exist_ok=True)
    names = names or [path.name for path in paths]
    return [shutil.copyfile(path, folder / name) for path, name in zip(paths, names, strict=True)]


def test_every_way_in_gives_three_volumes(store, client):
    folder = real_data() / "more/split"
    assert dpqc("run", folder, "-o", store, "--dry-run").stdout.split()[-3::2] == ["3", "3"]
    summary = reprocess(folder, store, client=client)
    assert (summary.processed, summary.failed, summary.duplicates) == (3, {}, 0)
    assert reprocess(folder, store, workers=0).up_to_date == 3
    kept, lazy = stacks_of(open_store(store)), stacks_of(apply_qc(open_campaign(folder)))
    assert kept.keys() == lazy.keys() == {"/ALBIS/ppi_500m", "/BEHEL/ppi_250m", "/47937/ppi_250m"}
    for path, stack in kept.items():
        np.testing.assert_array_equal(stack["qc_flags"], lazy[path]["qc_flags"])
    for inputs in (folder, store):
        table = whatif(inputs, "rh.min=0.9", workers=0)
        assert table[table["variant"] == "base"]["gates"].tolist() == stats(store)["gates"].tolist()
    assert whatif(folder, "rh.min=0.9", sample=2, workers=0).attrs["volumes"] == 2


def test_the_parts_keep_their_values():
    volume = read_volume(parts("*behel*")[::-1])
    assert volume.attrs["site"] == "BEHEL"
    for name, path in zip(("DZ", "RH", "VR", "SW"), parts("*behel*"), strict=True):
        with h5py.File(path) as file:
            what, codes = file["dataset3/data1/what"].attrs, file["dataset3/data1/data"][:]
            expected = np.where(np.isin(codes, (0, 255)), np.nan, codes * what["gain"] + what["offset"])
        np.testing.assert_allclose(volume["sweep_2"][name], expected, atol=1e-5)
    typhoon = read_volume(parts("Z__C*"))["sweep_0"]
    for name, theirs, path in zip(("PH", "DZ", "RH"), ("PSIDP", "DBZH", "RHOHV"), parts("Z__C*"), strict=False):
        with netCDF4.Dataset(path) as file:
            np.testing.assert_array_equal(typhoon[name], file[theirs][:].filled(np.nan)[np.argsort(file["azimuth"][:])])
    albis = read_volume(parts("MLA*")[::-1])
    assert albis["sweep_fixed_angle"].values == pytest.approx([-0.2, 1.6, 4.5, 7.5, 11, 20], abs=0.02)


@pytest.mark.parametrize(
    ("pattern", "order"), [("*behel*", [1, 0, 3, 2]), ("MLA*", [1, 2, 0, 5]), ("Z__C*", [3, 1, 0])]
)
@pytest.mark.parametrize("listed", ["all", "the new part"])
def test_a_part_that_arrives_later_redoes_the_volume(pattern, order, listed, store, tmp_path):
    for place in order:
        original = parts(pattern)[place]
        # Only MeteoSwiss's names are needed; headers tell the rest.
        (new,) = copied([original], tmp_path / "in", None if pattern == "MLA*" else [f"part{place}"])
        summary = reprocess(new.parent if listed == "all" else new, store, workers=0)
        assert (summary.processed, summary.up_to_date, summary.moved, summary.failed) == (1, 0, 0, {})
        assert store_status(store)["volumes"] == 1
    reprocess(tmp_path / "in", tmp_path / "at_once.zarr", workers=0)
    assert_same_stores(store, tmp_path / "at_once.zarr")
    assert reprocess(new, store, workers=0).up_to_date == 1


def test_a_part_that_is_gone_or_broken_never_costs_the_stored_volume(store, tmp_path):
    files = copied(parts("*behel*"), tmp_path / "in")
    reprocess(tmp_path / "in", store, workers=0)
    shutil.copytree(store, tmp_path / "before.zarr")
    files[1].write_bytes(files[1].read_bytes()[:9000])
    assert reprocess(tmp_path / "in", store, {"cz.min": 9}, workers=0).processed == 0
    files[1].unlink()
    assert "is gone" in reprocess(tmp_path / "in", store, {"cz.min": 9}, workers=0).failed[str(files[0])]
    assert_same_stores(store, tmp_path / "before.zarr")
    assert reprocess(tmp_path / "in", store, force=True, workers=0).processed == 1


def test_odim_by_sweep_and_quantity_with_copies_and_another_radar(store, tmp_path):
    (folder := tmp_path / "in").mkdir()
    for scan in (1, 2, 3):
        for wanted in ((1, 3), (2, 4, 5)):
            with h5py.File(real_file("volume.h5")) as whole, h5py.File(folder / f"{9 - scan}-{wanted[0]}", "w") as part:
                for name in ("what", "where", "how", f"dataset{scan}"):
                    whole.copy(name, part, "dataset1" if "dataset" in name else name)
                for quantity in {1, 2, 3, 4, 5} - set(wanted):
                    del part[f"dataset1/data{quantity}"]
    joined, whole = read_volume(folder), read_volume(real_file("volume.h5"))
    for ours, theirs in enumerate((0, 2, 1)):
        xr.testing.assert_identical(
            *(
                sweep.to_dataset().drop_vars("sweep_number").drop_attrs(deep=False)
                for sweep in (joined[f"sweep_{ours}"], whole[f"sweep_{theirs}"])
            )
        )
    shutil.copy(folder / "8-1", folder / "copy")
    with h5py.File(shutil.copy(folder / "8-1", folder / "neighbour"), "a") as file:
        file["what"].attrs["source"] = np.bytes_("NOD:other")
    summary = reprocess(folder, store, workers=0)
    assert (summary.sites, summary.duplicates) == ({"SEANG": 1, "OTHER": 1}, 1)


def test_chunks_in_a_folder_or_a_bundle(store, tmp_path):
    with tarfile.open(bundle := real_file("nexrad_level2_chunks")) as archive:
        archive.extractall(tmp_path, filter="data")
    chunks = sorted((folder := tmp_path / "nexrad_chunks_KLOT").iterdir())
    (tmp_path / "whole").write_bytes(b"".join(chunk.read_bytes() for chunk in chunks))
    for given in (bundle, folder, chunks[::-1]):
        xr.testing.assert_identical(read_volume(given), read_volume(tmp_path / "whole"))
    chunks[20].rename(tmp_path / "late")
    assert reprocess(folder, store, workers=0).partial == 1
    (tmp_path / "late").rename(chunks[20])
    summary = reprocess(folder, store, workers=0)
    assert (summary.processed, summary.partial, store_status(store)["volumes"]) == (1, 0, 1)
    with pytest.raises(ReadError, match="first chunk"):
        read_volume(chunks[1:])


def test_files_that_are_not_one_volume_are_refused():
    for given in (parts("*.001.nc") + parts("*PRref*"), [real_file("KLSX"), real_file("KLIX")], parts("*")[0].parent):
        with pytest.raises(ReadError, match="one volume"):
            read_volume(given)


@pytest.mark.parametrize(
    ("rule", "sweeps"),
    [
        ("", [1] * 4),
        ("group.minutes = 5", [2, 2]),
        ("group = {minutes = 5, offset_minutes = 1}", [1, 2, 1]),
        ("group = {minutes = 5, tasks = ['OTHER']}", [1] * 4),
        (r"group.name = 'cycle(\d)'", [2, 2]),
    ],
)
@pytest.mark.slow
def test_a_catalog_says_how_to_group(rule, sweeps, store, tmp_path):
    for minute in (0, 2, 5, 7):
        volume = small_volume(START + timedelta(minutes=minute), elevations=(0.5 + minute % 5,))
        write_uf(tmp_path / f"in/cycle{minute // 5}-{minute}.uf", volume)
    for lines in ("", rule):  # a rule that comes later regroups what is stored
        (catalog := tmp_path / "c.toml").write_text(f"[[sources]]\nurl = 'in/'\n{lines}")
        assert not reprocess(catalog, store, workers=0).failed
    for tree in (open_store(store), open_campaign(catalog)):
        assert tree["SIMA/ppi_500m"]["n_sweeps"].values.tolist() == sweeps
    assert reprocess(catalog, store, workers=0).up_to_date == len(sweeps)


def test_sigmet_tasks(store, tmp_path):
    data = real_file("SUR210819000227").read_bytes()
    task = read_volume(real_file("SUR210819000227")).attrs["scan_name"]
    day = b"\xe5\x07\x08\x00\x13\x00"  # the date that follows each time of day
    earlier = {data[at - 6 : at + 6] for at in range(len(data[:20_000])) if data[at : at + 6] == day}
    later = data
    for stamp in earlier:
        later = later.replace(stamp, (int.from_bytes(stamp[:4], "little") + 60).to_bytes(4, "little") + stamp[4:])
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.RAW1").write_bytes(data)
    (tmp_path / "in/b.RAW2").write_bytes(later)
    (catalog := tmp_path / "c.toml").write_text(
        f"[[sources]]\nurl = 'in/'\ngroup = {{minutes = 5, tasks = ['{task}']}}"
    )
    assert reprocess(catalog, store, workers=0).processed == 1
    assert next(iter(stacks_of(open_store(store)).values()))["is_repeat"].values.tolist() == [[False, True]]


def test_grouping_can_be_switched_off_and_is_checked(store, tmp_path):
    copied(parts("MLA*")[:2], tmp_path / "in")
    (catalog := tmp_path / "c.toml").write_text("[[sources]]\nurl = 'in/'\ngroup_files = false")
    assert reprocess(catalog, store, workers=0).processed == 2
    for rule, cause in (("name = '('", "regular expression"), ("offset_minutes = 1", "either name")):
        catalog.write_text(f"[[sources]]\nurl = 'in/'\ngroup.{rule}")
        with pytest.raises(UsageError, match=cause):
            reprocess(catalog, store, workers=0)
