"""Against a real S3 server on loopback, with the archive's key layout."""

import gzip
import io
import os
import re
import tarfile
import threading
import uuid
from datetime import timedelta

import pytest
from s3_server import DUMMY_KEYS
from support import START, assert_plain_xarray_agrees, assert_same_stores, dpqc, small_volume, uf_bytes

from dpqc_dask import apply_qc, export_uf, open_campaign, open_store, report, reprocess, store_status, whatif
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import StorageError, StoreError
from dpqc_dask.store.fence import Fence
from dpqc_dask.store.locks import Locks

ARCHIVE = "unidata-nexrad-level2"


@pytest.fixture
def bucket(s3):
    name = f"test-{uuid.uuid4().hex[:8]}"
    s3.filesystem().mkdir(name)
    return name


def key(site, time, ending="_V06.gz"):
    return f"{ARCHIVE}/{time:%Y/%m/%d}/{site}/{site}{time:%Y%m%d_%H%M%S}{ending}"


@pytest.fixture(scope="module")
def archive(s3_session):
    system = s3_session.filesystem()
    system.mkdir(ARCHIVE)
    objects = {key("KDMX", START, "_V06_MDM"): b"model data", key("KDMX", START, "_V06.001"): b"copy"}
    for site in ("KDMX", "KDVN", "KTLX"):
        for time in (START, START + timedelta(minutes=5), START + timedelta(days=1), START + timedelta(days=60)):
            objects[key(site, time)] = gzip.compress(uf_bytes(small_volume(time, site, rays=24, gates=30)))
    objects |= {key("KARX", START + timedelta(days=2, seconds=second)): b"x" for second in range(1010)}
    system.pipe(objects, ACL="public-read")


def test_a_shipped_catalog_from_s3_to_s3(s3, archive, bucket, tmp_path):
    days, store = ("--start", "2013-05-20", "--end", "2013-05-21"), f"s3://{bucket}/ifloods.zarr"
    done = dpqc("run", "ifloods", *days, "-o", store)
    assert "6 volumes" in done.stdout
    assert "NPOL_DIR is not set" in done.stderr
    listed = {path for _, path, _ in s3.control() if path.startswith(f"/{ARCHIVE}?")}
    assert len([path for path in listed if re.search("K[A-Z]{3}", path)]) == 8
    assert all("2013/05/2" in path.replace("%2F", "/") for path in listed)
    assert "6 up to date" in dpqc("run", "ifloods", *days, "-o", store).stdout
    dpqc("run", "ifloods", *days, "-o", tmp_path / "local.zarr", "--workers", 0)
    options = {"endpoint_url": s3.url}
    assert_same_stores(store, tmp_path / "local.zarr", storage_options=options)
    assert_plain_xarray_agrees(store, **options)
    for written in (6, 0):
        assert (
            len(
                export_uf(
                    store, f"s3://{bucket}/uf", storage_options=options, output_options=options, workers=0
                ).written
            )
            == written
        )
    assert s3.filesystem().cat(f"{bucket}/uf/KDMX/1CUF/2013/0520/KDMX_2013_0520_120000.uf.gz")[:2] == b"\x1f\x8b"
    assert "KDVN" in dpqc("whatif", store, "--anon", "--vary", "rh.min=0.9", "--by", "site", "--workers", 0).stdout


def test_listing_follows_paged_replies(s3, archive):
    lines = dpqc("run", "ifloods", "--site", "KARX,KDMX", "--dry-run").stdout.splitlines()
    assert lines[1].split() == ["KARX", "1,010", "1,010", "1,010"]
    assert lines[2].split()[:2] == ["KDMX", "3"]
    assert any("continuation-token" in path for _, path, _ in s3.control())


def test_a_read_takes_one_request(s3, bucket):
    s3.filesystem().pipe(f"{bucket}/there", b"bytes")
    s3.control()
    assert [Folder(f"s3://{bucket}").read(key) for key in ("there", "absent")] == [b"bytes", None]
    assert [method for method, _, _ in s3.control()] == ["GET", "GET"]


def test_a_bundle_on_s3_opens_lazily(s3, bucket, series):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as bundle:
        bundle.add(series, "day")
    s3.filesystem().pipe(f"{bucket}/in/day.tar", buffer.getvalue())
    remote = open_campaign(f"s3://{bucket}/in/*.tar", source_options={"endpoint_url": s3.url})
    assert apply_qc(remote)["SIMA/ppi_500m"]["CZ"].equals(apply_qc(open_campaign(series))["SIMA/ppi_500m"]["CZ"])


def test_an_outage_is_waited_out(s3, bucket, series, tmp_path):
    s3.filesystem().put(str(series), f"{bucket}/in", recursive=True)
    options = {"endpoint_url": s3.url, "config_kwargs": {"retries": {"total_max_attempts": 1}}}
    where = {"source_options": options, "storage_options": options, "workers": 0}
    once = threading.Lock()

    def fail_for_a_while(done, total):
        if done == 2 and once.acquire(blocking=False):
            s3.control(outage=5)

    summary = reprocess(f"s3://{bucket}/in", f"s3://{bucket}/out.zarr", progress=fail_for_a_while, **where)
    assert (summary.processed, summary.failed) == (6, {})
    assert any(refused for *_, refused in s3.control())
    reprocess(f"s3://{bucket}/in", tmp_path / "calm.zarr", **where)
    assert_same_stores(f"s3://{bucket}/out.zarr", tmp_path / "calm.zarr", storage_options=options)


def test_an_outage_that_lasts_stops_the_run_and_a_rerun_finishes(s3, bucket, series, filled_store, monkeypatch):
    monkeypatch.setenv("DPQC_RETRY_SECONDS", "0.5")
    options, store = (
        {"endpoint_url": s3.url, "config_kwargs": {"retries": {"total_max_attempts": 1}}},
        f"s3://{bucket}/out.zarr",
    )
    with pytest.raises(StorageError, match=bucket):
        reprocess(
            series,
            store,
            storage_options=options,
            workers=0,
            progress=lambda done, _: done == 2 and s3.control(outage=300),
        )
    s3.control()
    monkeypatch.delenv("DPQC_RETRY_SECONDS")
    reprocess(series, store, storage_options=options, workers=0)
    assert_same_stores(store, filled_store, storage_options=options)
    assert_plain_xarray_agrees(store, **options)


def test_missing_bucket_and_credentials(s3, bucket, series):
    assert (
        "the bucket does not exist" in dpqc("run", series, "-o", "s3://absent/a.zarr", "--workers", 0, status=2).stderr
    )
    assert "the bucket does not exist" in dpqc("run", "s3://absent/day", "--dry-run", status=2).stderr
    keyless = {name: value for name, value in os.environ.items() if name not in DUMMY_KEYS}
    assert (
        "AWS_ACCESS_KEY_ID"
        in dpqc("run", series, "-o", f"s3://{bucket}/a.zarr", "--workers", 0, status=2, env=keyless).stderr
    )


def test_no_secret_is_written_anywhere(s3, bucket, series, store, tmp_path):
    system = s3.filesystem()
    system.put(str(series), f"{bucket}/in", recursive=True)
    system.pipe(
        {f"{bucket}/in/broken": b"junk", f"{bucket}/signed": uf_bytes(small_volume(site="SIMB"))}, ACL="public-read"
    )
    (catalog := tmp_path / "c.toml").write_text(
        f'[[sources]]\nurl = "s3://{bucket}/in/*"\nstorage_options = {{key = "HUSH-id", secret = "HUSH-secret"}}\n'
    )
    signed = f"{s3.url}/{bucket}/signed?token=HUSH-token"
    done = dpqc("--verbose", "run", catalog, signed, "-o", store, "--workers", 0, status=1)
    assert store_status(store)["volumes"] == 7
    report(store, tmp_path / "report.html")
    export_uf(store, tmp_path / "uf", workers=0)
    texts = [done.stdout, done.stderr, str(store_status(store)), str(whatif(signed, "rh.min=0.9", workers=0).attrs)]
    texts += [path.read_text("latin-1") for path in tmp_path.rglob("*") if path.is_file() and path != catalog]
    texts += [str(stack["source"].values) for stack in open_store(store).leaves]
    assert not any("HUSH" in text for text in texts)


def test_one_failure_is_one_request(s3, bucket, monkeypatch):
    monkeypatch.setenv("DPQC_RETRY_SECONDS", "0")
    folder = Folder(f"s3://{bucket}/a", {"endpoint_url": s3.url})
    for action in (lambda: folder.read("key"), lambda: folder.write({"key": b"x"})):
        s3.control(outage=60)
        with pytest.raises(StorageError):
            action()
        assert len(s3.control()) == 1


def test_a_conflict_is_tried_again(s3, bucket, series, filled_store):
    options, store = {"endpoint_url": s3.url}, f"s3://{bucket}/out.zarr"
    s3.control(conflicts=3)
    for overrides in (["rh.min=0.9"], []):
        assert reprocess(series, store, overrides=overrides, storage_options=options, workers=0).processed == 6
    assert_same_stores(store, filled_store, storage_options=options)
    assert not s3.filesystem().find(f"{bucket}/out.zarr/.dpqc")


@pytest.mark.parametrize("before", [None, b"old"])
def test_a_write_that_a_successor_overtakes_is_refused(s3, bucket, before, monkeypatch):
    store = Folder(f"s3://{bucket}/a", {"endpoint_url": s3.url})
    store.write({"SIMA/key": before} if before else {})
    (locks := Locks(store)).acquire("SIMA")
    check = Fence.check

    def check_then_be_overtaken(fence):
        check(fence)
        store.delete([f".dpqc/locks/SIMA/{fence.run}"])
        store.write({"SIMA/key": b"successor"})

    monkeypatch.setattr(Fence, "check", check_then_be_overtaken)
    with pytest.raises(StoreError, match="no longer holds"):
        Fence(store, "SIMA", locks.run).write({"SIMA/key": b"stale"}, new=not before)
    locks.release(())
    assert store.read("SIMA/key") == b"successor"
