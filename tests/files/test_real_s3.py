"""The life of a store on SeaweedFS."""

import gzip
import os

import pytest
from support import assert_same_stores, dpqc

from dpqc_dask import export_uf, remove_volumes, repair_store, reprocess, verify_store
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import ConflictError, StoreError
from dpqc_dask.store.locks import Locks


@pytest.fixture
def inputs(real_s3, series):
    Folder(f"{real_s3}/in/day").write({path.name: path.read_bytes() for path in series.iterdir()})
    return f"{real_s3}/in"


def test_it_listens_on_loopback_alone(seaweed_session):
    assert seaweed_session.listeners() == {"127.0.0.1"}


def test_run_resume_replace_and_export(real_s3, seaweed_session, inputs, store, tmp_path):
    remote = f"{real_s3}/out.zarr"
    assert reprocess(inputs, remote, end="2013-05-20 12:12", workers=0).processed == 3
    assert "3 up to date" in dpqc("run", inputs, "-o", remote, "--workers", 1).stdout
    for target in (remote, store):
        assert reprocess(inputs, target, overrides=["rh.min=0.9"], workers=0).processed == 6
    assert_same_stores(remote, store)
    assert not Folder(f"{remote}/.dpqc/undo/SIMA").names()
    theirs, ours = (export_uf(remote, target, workers=0).written for target in (f"{real_s3}/uf", tmp_path / "uf"))
    assert len(theirs) == 6
    for url, path in zip(sorted(theirs), sorted(ours), strict=True):
        with gzip.open(path) as file:
            assert gzip.decompress(seaweed_session.filesystem().cat(url)) == file.read()


def test_verify_repair_and_remove(real_s3, inputs):
    remote = f"{real_s3}/out.zarr"
    reprocess(inputs, remote, workers=0)
    Folder(remote).write({"SIMA/ppi_500m/CZ/c.1.0.0.0": b"junk"})
    assert "12:05" in dpqc("verify", remote, "--workers", 0, status=1).stdout
    repair_store(remote, workers=0)
    assert reprocess(inputs, remote, workers=0).processed == 1
    assert len(remove_volumes(remote, start="2013-05-20 12:22")) == 1
    assert verify_store(remote, workers=0).whole


def test_a_locked_site_is_refused_and_a_lost_lock_stops_the_run(real_s3, inputs):
    remote = Folder(f"{real_s3}/out.zarr")

    def take_the_lock(done, total):
        if done == 2:
            (claims := remote / ".dpqc/locks/SIMA").delete(claims.names())

    with pytest.raises(StoreError, match="no longer holds"):
        reprocess(inputs, remote.url, workers=0, progress=take_the_lock)
    (locks := Locks(remote)).acquire("SIMA")
    with pytest.raises(StoreError, match="another run"):
        reprocess(inputs, remote.url, workers=0)
    locks.release(["SIMA"])
    reprocess(inputs, remote.url, workers=0)
    assert verify_store(remote.url, workers=0).whole


def test_conditional_writes_hold(real_s3):
    folder = Folder(real_s3)
    first = folder.write_if("key", b"first", None)
    folder.write_if("key", b"second", first)
    for stale in (None, first):
        with pytest.raises(ConflictError):
            folder.write_if("key", b"third", stale)
    assert folder.read("key") == b"second"


def test_a_wrong_secret_is_named(inputs, tmp_path):
    (catalog := tmp_path / "c.toml").write_text(f'[[sources]]\nurl = "{inputs}/*/*.uf"\n')
    done = dpqc("run", catalog, "--dry-run", status=2, env=os.environ | {"AWS_SECRET_ACCESS_KEY": "wrong"})
    assert "access denied" in done.stderr
    assert "no files" not in done.stderr
