"""Damage is named and never read as data; after a repair and the same run, the store equals a clean one."""

import json
import shutil
import uuid
from datetime import timedelta

import pytest
from format1 import ARCHIVE
from support import (
    START,
    assert_plain_xarray_agrees,
    assert_same_stores,
    dpqc,
    objects_of,
    small_volume,
    stacks_of,
    write_series,
    write_uf,
)

from dpqc_dask import (
    DpqcWarning,
    open_store,
    open_volume,
    remove_volumes,
    repair_store,
    reprocess,
    stats,
    store_status,
    verify_store,
)
from dpqc_dask.model.errors import StoreError, UsageError

STACK = "SIMA/ppi_500m"
SHAPE = {"rays": 24, "gates": 30}


def flip(path, at=None):
    data = bytearray(path.read_bytes())
    data[len(data) // 2 if at is None else at] ^= 4
    path.write_bytes(data)


HARMS = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-3]),
    "zeroed": lambda path: path.write_bytes(bytes(path.stat().st_size)),
    "flipped": flip,
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """Three volumes of one site, the second on two grids, one of another site, and a failed file."""
    folder = tmp_path_factory.mktemp("clean")
    write_series(write_series(folder / "radar", 3, **SHAPE), 1, "SIMB", **SHAPE)
    two = small_volume(time := START + timedelta(minutes=5), **SHAPE)
    two.sweeps[1] = small_volume(time, gate_spacing=250.0, **SHAPE).sweeps[1]
    write_uf(folder / "radar/sima-20130520-1205.uf", two)
    (folder / "radar/broken").touch()
    reprocess(folder / "radar", folder / "clean.zarr", workers=0)
    return folder / "radar", folder / "clean.zarr"


@pytest.fixture
def copy(clean, store):
    return shutil.copytree(clean[1], store)


def assert_mended(store, clean, redone=None):
    repair_store(store, workers=0)
    summary = reprocess(clean[0], store, workers=0)
    assert redone in (None, summary.processed)
    assert objects_of(store) == objects_of(clean[1])


def test_a_clean_store_is_whole_and_untouched(copy, clean, client):
    for options in ({"client": client}, {"quick": True, "workers": 0}, {"repair": True, "workers": 0}):
        result = verify_store(copy, **options)
        assert (result.whole, result.volumes) == (True, 4)
    assert objects_of(copy) == objects_of(clean[1])


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("key", [f"{STACK}/CZ/c.0.0.0.0", "SIMA/ppi_250m/azimuth/c.0.0.0"])
@pytest.mark.slow
def test_a_damaged_shard(copy, clean, key, harm):
    HARMS[harm](copy / key)
    time = START + timedelta(minutes=5 * ("250m" in key))
    (problem,) = verify_store(copy, workers=0).problems
    assert (problem.site, problem.time, key in problem.cause) == ("SIMA", time, True)
    assert verify_store(copy, quick=True, workers=0).whole == (harm in ("zeroed", "flipped"))
    with pytest.raises(StoreError, match="verify"):
        open_volume(copy, "SIMA", time)
    shards = {name: data for name, data in objects_of(copy).items() if name.count(".") > 2}
    assert [problem.time for problem in repair_store(copy, workers=0).problems] == [time]
    assert shards.items() <= objects_of(copy).items()
    with pytest.warns(DpqcWarning, match="left out .* as unfinished"):
        assert open_store(copy)[STACK].sizes["time"] == 2
    assert_mended(copy, clean, 1)


def test_every_byte_of_a_shard_counts(copy):
    path = copy / STACK / "RH/c.2.0.0.0"
    for at in (0, 12_287, 12_288, 12_292, 12_299, 12_300, -1):
        flip(path, at)
        assert not verify_store(copy, workers=0).whole, at
        flip(path, at)


@pytest.mark.parametrize("harm", ["missing", "empty", "flipped"])
@pytest.mark.parametrize(
    ("key", "redone"),
    [
        ("zarr.json", 0),
        ("SIMA/zarr.json", 0),
        (f"{STACK}/zarr.json", 0),
        (f"{STACK}/qc_flags/zarr.json", 0),
        (f"{STACK}/range/c.0", 0),
        (f"{STACK}/finished/c.0", 0),
        (f"{STACK}/content_id/c.0", 0),
        (f"{STACK}/damage/c.0", 0),
        (f"{STACK}/stored_bytes/c.0", 0),
        (f"{STACK}/time/c.0", 3),
        (f"{STACK}/n_sweeps/c.0", 3),
        (f"{STACK}/source/c.0", 3),
        ("SIMA/ppi_250m/gate_counts/c.0.0.0.0", 1),
    ],
)
@pytest.mark.slow
def test_damaged_tables_and_metadata(copy, clean, key, redone, harm):
    HARMS[harm](copy / key)
    assert not verify_store(copy, quick=True, workers=0).whole
    assert_mended(copy, clean, redone)


@pytest.mark.parametrize(
    "lost", ["SIMA/zarr.json", f"{STACK}/finished/c.0", f"{STACK}/rain/c.0.0", "zarr.json", "SIMA", STACK]
)
@pytest.mark.slow
def test_absence_is_not_emptiness(copy, clean, lost, tmp_path):
    shutil.rmtree(copy / lost) if (copy / lost).is_dir() else (copy / lost).unlink()
    before, later = objects_of(copy), write_series(tmp_path / "later", 1, start=START + timedelta(days=1), **SHAPE)
    with pytest.raises(StoreError, match="verify --repair"):
        stats(copy)
    for inputs, force in ((clean[0], True), (later, False)):
        with pytest.raises(StoreError, match="verify --repair"):
            reprocess(inputs, copy, force=force, workers=0)
    assert before.items() <= objects_of(copy).items()
    assert_mended(copy, clean)


def test_stale_metadata_and_marks_are_noticed(series, store):
    reprocess(series, store, end="2013-05-20 12:05", workers=0)
    early = objects_of(store)
    reprocess(series, store, workers=0)
    whole = objects_of(store)
    for key in ("SIMA/zarr.json", f"{STACK}/finished/c.0", "zarr.json"):
        (store / key).write_bytes(early[key])
        if key == "SIMA/zarr.json":
            with pytest.raises(StoreError, match="out of date"):
                open_store(store)
        result = repair_store(store, workers=0)
        assert (result.whole, bool(result.repaired), objects_of(store)) == (True, True, whole)


def test_a_run_does_not_trust_emptied_shards_and_mends_range(copy, clean):
    for path in [*copy.glob("*/*/*/c.*.0.0.0"), copy / STACK / "range/c.0"]:
        if "gate_counts" not in path.parts:
            path.write_bytes(b"")
    with pytest.warns(DpqcWarning, match="damaged shards"):
        assert reprocess(clean[0], copy, workers=0).processed == 4
    assert objects_of(copy) == objects_of(clean[1])


def test_a_note_full_of_nul_bytes(copy, clean):
    HARMS["zeroed"](next(copy.glob(".dpqc/notes/*")))
    assert store_status(copy)["volumes"] == 4
    assert "note" in verify_store(copy, workers=0).problems[0].cause
    assert_mended(copy, clean, 0)


def test_what_may_be_the_only_copy_outlasts_other_runs(copy, clean, tmp_path):
    flip(copy / STACK / "DR/c.0.0.0.0")
    repair_store(copy, workers=0)
    (copy / ".dpqc/locks/SIMA/dead").write_text('{"abandoned": true}')
    reprocess(write_series(tmp_path / "later", 2, start=START + timedelta(days=1), **SHAPE), copy, workers=0)
    assert (copy / STACK / "CZ/c.0.0.0.0").read_bytes() == (clean[1] / STACK / "CZ/c.0.0.0.0").read_bytes()
    assert "marked to be redone" in verify_store(copy, workers=0).problems[0].cause
    assert len(remove_volumes(copy, sites="SIMA", end=START)) == 1
    assert verify_store(copy, workers=0).whole


def test_the_commands(copy):
    assert "is whole: 4 volumes" in dpqc("verify", copy, "--workers", 1).stdout
    (copy / STACK / "DZ/c.2.0.0.0").unlink()
    shown = dpqc("verify", copy, "--quick", "--workers", 0, status=1).stdout
    assert f"damaged: SIMA 2013-05-20T12:10:00Z: {STACK}/DZ/c.2.0.0.0 is missing" in shown
    assert "repeat your dpqc run" in dpqc("verify", copy, "--repair", "--workers", 0, status=1).stdout
    before = objects_of(copy)
    assert "would remove 2 volumes" in dpqc("remove", copy, "--start", "2013-05-20 12:05", "--dry-run").stdout
    assert "choose what" in dpqc("remove", copy, status=2).stderr
    assert "no store here" in dpqc("verify", copy / "nothing", status=2).stderr
    assert objects_of(copy) == before
    assert "removed 2 volumes" in dpqc("remove", copy, "--start", "2013-05-20 12:05").stdout
    assert json.loads(dpqc("status", copy, "--json").stdout)["volumes"] == 2


def test_removing(copy, clean, tmp_path):
    (gone,) = remove_volumes(copy, start="2013-05-20 12:05", end="2013-05-20 12:05")
    assert (gone.site, gone.time) == ("SIMA", START + timedelta(minutes=5))
    remove_volumes(copy, sites="simb")
    assert {path.name for path in (*copy.iterdir(), *copy.glob("SIMA/*"))} == {".dpqc", "zarr.json", "SIMA", "ppi_500m"}
    assert not list(copy.glob("*/*/CZ/c.1.*"))
    reprocess([clean[0] / f"sima-20130520-12{minute}.uf" for minute in ("00", "10")], tmp_path / "two.zarr", workers=0)
    assert_same_stores(copy, tmp_path / "two.zarr")
    assert_plain_xarray_agrees(copy)
    assert verify_store(copy, workers=0).whole
    with pytest.raises(UsageError, match="no volume"):
        remove_volumes(copy, sites="SIMB")
    assert_mended(copy, clean, 2)


def test_format_1(tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    store = tmp_path / "store.zarr"
    shutil.copytree(store, tmp_path / "before.zarr")
    assert verify_store(store, workers=0).whole
    assert verify_store(store, quick=True, workers=0).whole
    (store / "SIMA/zarr.json").unlink()
    (store / "SIMA/ppi_2000m/finished/c.0").unlink()
    assert repair_store(store, workers=0).whole
    for path, stack in stacks_of(open_store(tmp_path / "before.zarr")).items():
        assert open_store(store)[path].to_dataset()[list(stack)].equals(stack)
    HARMS["cut"](store / "SIMA/ppi_1000m/CZ/c.0.0.0.0")
    assert [problem.time for problem in repair_store(store, quick=True, workers=0).problems] == [START]
    assert len(remove_volumes(store, sites="SIMA", end=START)) == 1
    assert (verify_store(store, workers=0).whole, store_status(store)["volumes"]) == (True, 2)
    assert_plain_xarray_agrees(store)


def test_on_s3(s3, clean):
    system, bucket = s3.filesystem(), f"test-{uuid.uuid4().hex[:8]}"
    system.mkdir(bucket)
    store, where = f"s3://{bucket}/a.zarr", {"storage_options": {"endpoint_url": s3.url}}
    system.put(str(clean[1]), f"{bucket}/a.zarr", recursive=True)
    system.pipe(f"{bucket}/a.zarr/{STACK}/CZ/c.0.0.0.0", b"")
    system.rm(f"{bucket}/a.zarr/SIMB/zarr.json")
    for quick in (True, False):
        assert len(verify_store(store, quick=quick, workers=0, **where).problems) == 2
    assert [problem.time for problem in repair_store(store, workers=0, **where).problems] == [START]
    assert len(remove_volumes(store, sites="SIMB", **where)) == 1
    assert not system.find(f"{bucket}/a.zarr/SIMB")
    assert reprocess(clean[0], store, workers=0, **where).processed == 2
    found = system.cat(f"{bucket}/a.zarr", recursive=True, on_error="omit")
    assert {key.partition("a.zarr/")[2]: data for key, data in found.items()} == objects_of(clean[1])
