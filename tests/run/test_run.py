"""`dpqc run` and `reprocess`: inputs, reruns, duplicates and bad files."""

import gzip
import json
import os
import shutil
import subprocess
import sys
import tarfile

import pytest
from support import (
    REAL_FOLDERS,
    assert_same_stores,
    dpqc,
    real_data,
    small_volume,
    uf_bytes,
    write_series,
    write_uf,
)

from dpqc_dask import DpqcWarning, open_campaign, open_store, reprocess, store_status
from dpqc_dask.export.uf import encode_uf
from dpqc_dask.model.errors import UsageError


def test_the_main_job_on_workers_with_a_cold_numba_cache(real_store, store, tmp_path):
    # With a fresh cache folder and no fork server, each worker compiles and saves at the same time.
    folders = [str(real_data() / name) for name in REAL_FOLDERS]
    script = f"import dpqc_dask\nprint(dpqc_dask.reprocess({folders}, {str(store)!r}, workers=2).processed)"
    (tmp_path / "unguarded.py").write_text(script)
    cold = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    assert (
        subprocess.check_output([sys.executable, tmp_path / "unguarded.py"], env=cold, text=True, timeout=500) == "18\n"
    )
    assert any((tmp_path / "cache").rglob("*.nbc"))
    chunks = {path.relative_to(real_store) for path in real_store.rglob("c.*")}
    assert chunks == {path.relative_to(store) for path in store.rglob("c.*")}
    in_order = [path for path in chunks if path.parts[0] != "KLOT"]  # slots may differ where a site has several
    assert all((store / path).read_bytes() == (real_store / path).read_bytes() for path in in_order)
    ours, theirs = (open_store(one)["KLOT/ppi_250m"].to_dataset().isel(sweep=[0, 1]) for one in (store, real_store))
    assert ours.identical(theirs)
    again = dpqc("run", *(real_data() / name for name in REAL_FOLDERS), "-o", store)
    assert "0 volumes" in again.stdout
    assert "18 up to date" in again.stdout


def test_bad_files_are_reported_and_recorded_and_stop_nothing(series, store):
    (series / "empty").touch()
    (series / "[bold]notes\x1b.txt").write_text("not radar")
    (series / "gone").symlink_to("nowhere")
    os.mkfifo(series / "pipe")
    done = dpqc("run", series, "-o", store, status=1)
    assert "6 volumes" in done.stdout
    for line in (
        "empty: the file is empty",
        "[bold]notes?.txt: not a radar file",
        "gone: no such file",
        "pipe: not a regular file",
    ):
        assert line in done.stderr
    state = json.loads(dpqc("status", store, "--json").stdout)
    assert (state["volumes"], len(state["failed"])) == (6, 4)
    assert "the file is empty" in dpqc("status", store).stdout
    write_uf(series / "empty", small_volume(site="SIMB"))
    assert reprocess(series, store, workers=0).processed == 1
    assert len(store_status(store)["failed"]) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere"], "no files here"),
        (["iflods"], "did you mean 'ifloods'"),
        (["radar", "--start", "yesterday"], "yesterday"),
        (["radar", "--workers", "1", "--scheduler", "x"], "only one"),
        (["radar", "--settings", "none.toml"], "none.toml: no such file"),
        (["radar", "--site", "KXXX", "--workers", "0"], "fits the chosen sites"),
        (["gpm-gv"], "--start and --end"),
        (["radar", "--cluster", "none.toml"], "none.toml"),
        (["nosuch://a/b"], "nosuch"),
    ],
)
def test_wrong_calls_end_with_status_2(series, arguments, message):
    assert message in dpqc("run", *arguments, "-o", "out.zarr", status=2, cwd=series.parent).stderr


def test_a_rerun_redoes_only_what_changed(series, filled_store):
    assert reprocess(series, filled_store, overrides=["rh.min=0.8"], workers=0).up_to_date == 6
    write_uf(min(series.iterdir()), small_volume(gates=150))
    assert reprocess(series, filled_store, workers=0).processed == 1
    assert open_store(filled_store)["SIMA/ppi_500m"]["n_gates"][0, 0] == 150


@pytest.mark.parametrize("keep", [0, 50_000, 40 * 2788])
def test_a_source_gone_bad_never_costs_the_stored_result(series, filled_store, tmp_path, keep):
    shutil.copytree(filled_store, tmp_path / "before.zarr")
    first = min(series.iterdir())
    assert first.stat().st_size == 180 * 2788  # so the last cut falls between two records
    first.write_bytes(first.read_bytes()[:keep])
    assert list(reprocess(first, filled_store, overrides=["rh.min=0.9"], workers=0).failed) == [str(first)]
    assert_same_stores(filled_store, tmp_path / "before.zarr")


@pytest.mark.parametrize("on_cluster", [False, True])
def test_the_same_volume_found_twice_is_stored_once(store, tmp_path, on_cluster, client):
    data = uf_bytes(small_volume())
    (folder := tmp_path / "in").mkdir()
    for name, contents in {"a-cut": data[:60_000], "b": data, "c.gz": gzip.compress(data)}.items():
        (folder / name).write_bytes(contents)
    where = {"client": client} if on_cluster else {"workers": 0}
    reprocess([folder, folder / "b"], store, **where)
    stack = open_store(store)["SIMA/ppi_500m"]
    assert (stack.sizes["time"], stack["partial"].item(), store_status(store)["duplicates"]) == (1, False, 2)
    again = reprocess(folder, store, **where)
    assert (again.processed, again.up_to_date, again.duplicates) == (0, 1, 2)
    assert reprocess(folder, store, overrides=["rh.min=0.9"], **where).processed == 1


def test_another_scan_at_the_same_second_is_not_called_a_duplicate(store, tmp_path):
    paths = [write_uf(tmp_path / f"{angle}.uf", small_volume(elevations=(angle,))) for angle in (0.5, 3.0)]
    assert "another scan" in reprocess(paths, store, workers=0).failed[str(paths[1])]


def test_a_broken_archive_copy_gives_way_to_a_whole_one(store, tmp_path):
    (tmp_path / "SIMA20130520_120000_V06").write_bytes(b"junk")
    (tmp_path / "SIMA20130520_120000_V06_MDM").write_bytes(b"model data")
    write_uf(tmp_path / "SIMA20130520_120000_V06.001", small_volume())
    first, second = (reprocess(f"{tmp_path}/SIMA*", store, workers=0) for _ in range(2))
    assert (first.processed, first.failed, second.up_to_date) == (1, {}, 1)


@pytest.mark.parametrize("name", ["day.tar", "day.tar.gz"])
@pytest.mark.slow
def test_tar_bundles(series, filled_store, tmp_path, name):
    (series / "checksums.md5").write_text("x")
    with tarfile.open(tmp_path / name, "w:gz" if name.endswith("gz") else "w") as bundle:
        bundle.add(series, "../day")
    summary = reprocess(tmp_path / name, tmp_path / "bundled.zarr", workers=0)
    assert (summary.processed, summary.failed) == (6, {})
    assert_same_stores(filled_store, tmp_path / "bundled.zarr", ignore=["source", "source_version"])
    (tmp_path / f"cut-{name}").write_bytes((tmp_path / name).read_bytes()[:300_000])
    assert reprocess(tmp_path / f"cut-{name}", tmp_path / "cut.zarr", workers=0).failed


def test_globs_selection_and_a_store_inside_its_input(series):
    write_series(series / "b [1]", 2, "SIMB")
    store = series / "out.zarr"
    assert reprocess(f"{series}/sima-*-12[01]?.uf", store, start="2013-05-20 12:05", workers=0).processed == 3
    assert reprocess(series / "b [1]", store, sites="simb", end="2013-05-20 12:00", workers=0).processed == 1
    summary = reprocess(series, store, workers=0)
    assert (summary.processed, summary.up_to_date, summary.failed) == (4, 4, {})
    with pytest.raises(UsageError, match="after end"):
        reprocess(series, store, start="2014-01-01", end="2013-01-01")


def test_dry_run_writes_nothing(series, store):
    size = sum(path.stat().st_size for path in series.iterdir())
    assert dpqc("run", series, "-o", store, "--dry-run").stdout.split("\n")[1].split() == [
        "SIMA",
        "6",
        f"{size:,}",
        "6",
    ]
    assert not store.exists()
    reprocess(series, store, end="2013-05-20 12:05", workers=0)
    assert dpqc("run", series, "-o", store, "--dry-run").stdout.split("\n")[1].split() == [
        "SIMA",
        "6",
        f"{size:,}",
        "4",
    ]


def test_a_running_scheduler(series, filled_store, tmp_path, client):
    dpqc("run", series, "-o", tmp_path / "there.zarr", "--scheduler", client.scheduler.address)
    assert_same_stores(filled_store, tmp_path / "there.zarr")
    assert not any(
        name.startswith("dpqc")
        for names in client.run(lambda dask_worker: list(dask_worker.plugins)).values()
        for name in names
    )


def test_a_glob_takes_files_and_folders(series, store):
    write_series(series / "day2", 2, "SIMB")
    assert reprocess(f"{series}/*", store, workers=0).processed == 8
    with pytest.raises(UsageError, match="brackets"):
        reprocess(f"{series}/[z-a]*", store, workers=0)


def test_a_renamed_file_whose_name_is_used_again(series, store, tmp_path):
    first, second, *_ = sorted(series.iterdir())
    (folder := tmp_path / "feed").mkdir()
    reprocess(first.rename(folder / "latest"), store, workers=0)
    (folder / "latest").rename(folder / "older")
    second.rename(folder / "latest")
    with pytest.warns(DpqcWarning, match="another site or time"):
        assert reprocess(folder, store, {"rh.min": 0.95}, workers=0).processed == 2
    assert [os.path.basename(name) for name in open_store(store)["SIMA/ppi_500m"]["source"].values] == [
        "older",
        "latest",
    ]


def test_the_copy_with_more_fields_wins_and_split_fields_are_reported(store, tmp_path):
    for name, fields in {"a": ["DZ"], "b": ["DZ", "RH"], "c": ["DZ", "VR"]}.items():
        (tmp_path / f"{name}.uf").write_bytes(encode_uf(small_volume(), fields))
    summary = reprocess(f"{tmp_path}/*.uf", store, workers=0)
    assert list(summary.failed) == [str(tmp_path / "c.uf")]
    with pytest.warns(DpqcWarning, match=r"c\.uf is left out"):
        lazy = open_campaign(f"{tmp_path}/*.uf")
    for tree in (open_store(store), lazy):
        assert tree["SIMA/ppi_500m"]["source"].item() == str(tmp_path / "b.uf")


def test_a_mended_bundle_is_no_longer_a_failure(series, store, tmp_path):
    (tmp_path / "day.tar").write_text("junk")
    assert reprocess(tmp_path / "day.tar", store, workers=0).failed
    with tarfile.open(tmp_path / "day.tar", "w") as bundle:
        bundle.add(series, "day")
    reprocess(tmp_path / "day.tar", store, workers=0)
    assert not store_status(store)["failed"]


def test_a_field_name_that_no_file_has_is_not_silent(series, store):
    with pytest.warns(DpqcWarning, match="6 volumes had no field 'rho'"):
        reprocess(series, store, overrides=["fields.RH=rho"], workers=0)
