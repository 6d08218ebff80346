"""How often S3 is asked."""

import re
import shutil
import tempfile
import uuid
from collections import Counter
from datetime import timedelta

import pytest
from support import START, assert_same_stores, real_data, real_file, small_volume, uf_bytes, write_series

from dpqc_dask import reprocess, store_status, verify_store
from dpqc_dask.files import spool
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import AccessError
from dpqc_dask.workers.dispatch import Batch, Dispatcher

pytestmark = pytest.mark.filterwarnings("ignore::dpqc_dask.DpqcWarning")


@pytest.fixture
def remote(s3):
    s3.filesystem().mkdir(bucket := uuid.uuid4().hex)
    return Folder(f"s3://{bucket}")


def upload(remote, paths):
    (inputs := remote / "in").write({path.name: path.read_bytes() for path in paths})
    return inputs.url


def fetches(s3):
    paths = (re.search(r"/in/(?!zarr.json)(.+)\?", path) for method, path, _ in s3.control() if method == "GET")
    return Counter(found.group(1) for found in paths if found)


def test_replacing_takes_two_requests_for_each_shard(s3, remote, tmp_path, monkeypatch):
    def all_at_once(dispatcher):
        return Batch([dispatcher._fresh.popleft() for _ in range(len(dispatcher._fresh))])

    monkeypatch.setattr(Dispatcher, "_next_batch", all_at_once)
    series, store = write_series(tmp_path / "radar", 5, rays=24, gates=30), (remote / "out.zarr").url
    reprocess(series, store, workers=0)
    s3.control()
    reprocess(series, store, overrides=["rh.min=0.9"], workers=0)
    made = [f"{method} {path}" for method, path, _ in s3.control()]
    # The run's spot check looks at the last two volumes.
    assert Counter(one.split()[0] for one in made if re.search(r"[/.]c\.1\.0\.0[.?]", one)) == {"PUT": 2 * 13}
    assert sum(one.startswith(("DELETE", "POST")) for one in made) == 4  # shards, record, backups and claim
    assert sum(bool(re.search(r"PUT .*/undo/.*json", one)) for one in made) == 1


def test_deleting_goes_on_one_by_one_where_bulk_is_refused(s3, remote):
    remote.write(dict.fromkeys("abcd", b"x"))
    s3.control(refuse=1, matching="POST", status=501, code="NotImplemented")
    remote.delete("ab")
    assert remote.names() == ["c", "d"]
    s3.control(refuse=9, matching="POST|DELETE", status=403, code="AccessDenied")
    with pytest.raises(AccessError):
        remote.delete("cd")


@pytest.mark.parametrize(("room", "expected"), [("1", 2), ("0", 3)])
def test_a_file_is_fetched_once_after_its_header(s3, remote, store, tmp_path, room, expected, monkeypatch):
    monkeypatch.setenv("DPQC_SPOOL_GB", room)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    files = [
        real_file(prefix) for prefix in ("20200207130000.rad.behel.pvol.dbzh", "cfrad.20211011", "2015120916511800")
    ]
    assert reprocess(upload(remote, files), store, workers=0).processed == 3
    assert fetches(s3) == {path.name: expected for path in files}
    assert not list(tmp_path.glob("dpqc-spool-*"))


def test_a_spooled_file_that_is_cut_short_is_not_used(tmp_path):
    spool.keep(path := tmp_path / "0", b"radar data")
    assert spool.kept(path) == b"radar data"
    path.write_bytes(path.read_bytes()[:-1])
    assert spool.kept(path) is None


def test_a_rerun_fetches_nothing_outside_the_period(s3, remote, series, store):
    inputs = upload(remote, [*series.iterdir(), *real_data().glob("more/split/*behel*")])

    def run(end="2013-05-20 12:07", **options):
        s3.control()
        summary = reprocess(inputs, store, end=end, workers=0, **options)
        return summary.processed, summary.outside_selection, len(fetches(s3))

    assert run() == (2, 8, 10)
    assert run() == (0, 8, 0)
    assert run("2013-05-20 12:12") == (1, 7, 1)
    (remote / "in").write({"sima-20130520-1225.uf": uf_bytes(small_volume(START - timedelta(hours=1)))})
    assert run("2013-05-20 12:12") == (1, 6, 1)
    assert verify_store(store, workers=0).whole


def test_what_was_outside_is_read_again_with_other_settings_or_a_damaged_record(series, store):
    chosen = {"end": "2013-05-20 12:07", "workers": 0}
    reprocess(series, store, **chosen)
    for path in store.glob(".dpqc/outside/*"):
        shutil.copy(path, path.with_name(f"whole{path.name}"))
        path.write_bytes(path.read_bytes()[:-3])
    assert reprocess(series, store, overrides=["reading.time_shift_s=-3600"], **chosen).processed == 6


def test_parts_that_were_outside_join_as_in_a_fresh_run(store, tmp_path):
    (folder := tmp_path / "parts").mkdir()
    first, *_ = (shutil.copy(path, folder) for path in sorted(real_data().glob("more/split/*behel*"))[:3])
    write_series(folder, 1)
    reprocess(folder, store, end="2014-01-01", workers=0)
    shutil.move(first, tmp_path)
    reprocess(folder, store, workers=0)
    reprocess(folder, tmp_path / "fresh.zarr", workers=0)
    assert store_status(store)["volumes"] == 2
    assert_same_stores(store, tmp_path / "fresh.zarr")
