"""Undo records that several volumes share, and those of earlier releases."""

import json

import pytest
from support import assert_same_stores, objects_of

from dpqc_dask import reprocess
from dpqc_dask.files.storage import Folder
from dpqc_dask.model.errors import StorageError
from dpqc_dask.run.runner import Run
from dpqc_dask.store.locks import Locks
from dpqc_dask.store.undo import read_undos
from dpqc_dask.store.writer import SiteWriter
from dpqc_dask.workers.dispatch import Batch, Dispatcher

pytestmark = pytest.mark.filterwarnings("ignore::dpqc_dask.DpqcWarning")


def die_replacing(series, store, monkeypatch, finished, tries=1):
    """All six volumes are hidden together and get new shards, and only some are finished."""
    finish = Run._finish

    def finish_some(run, item, failure):
        if run.summary.processed == finished:
            raise StorageError("killed")
        finish(run, item, failure)

    def follow_repeatedly(dispatcher, batch, action, items, argument, follow=Dispatcher.follow):
        for _ in range(tries - 1):  # as dask does when a worker dies
            action(dispatcher.job, batch.handle, argument)
        follow(dispatcher, batch, action, items, argument)

    with monkeypatch.context() as patch:
        patch.setattr(Dispatcher, "_next_batch", lambda own: Batch([own._fresh.popleft() for _ in range(6)]))
        patch.setattr(Dispatcher, "follow", follow_repeatedly)
        patch.setattr(Run, "_finish", finish_some)
        patch.setattr(Run, "release", lambda run: run.locks.release(["SIMA"]))
        with pytest.raises(StorageError, match="killed"):
            reprocess(series, store, overrides=["rh.min=0.9"], workers=0)


def restore(store):
    SiteWriter(Folder(store), "SIMA", locks := Locks(Folder(store)))
    locks.release(())


def test_a_record_keeps_only_the_volumes_that_are_still_hidden(series, filled_store, monkeypatch):
    die_replacing(series, filled_store, monkeypatch, finished=2)
    undos = read_undos(Folder(filled_store), "SIMA")
    assert (len(undos), len({undo.key for undo in undos})) == (4, 1)
    restore(filled_store)
    summary = reprocess(series, filled_store, workers=0)
    assert (summary.up_to_date, summary.processed) == (4, 2)


def test_a_record_of_an_earlier_release_is_restored(series, filled_store, monkeypatch):
    before = objects_of(filled_store)
    die_replacing(series, filled_store, monkeypatch, finished=0)
    (record,) = filled_store.glob(".dpqc/undo/SIMA/*.json")
    for places in json.loads(record.read_text())["volumes"]:
        ((stack, slot, row),) = places
        stem = f"{row['time']}_{row['content_id'] % 2**64:016x}"
        record.with_stem(stem).write_text(json.dumps(places))
        for backup in list(record.parent.glob(f"{record.stem}.{stack}.*.c.{slot}.*")):
            backup.rename(backup.with_name(backup.name.replace(record.stem, stem)))
    record.unlink()
    restore(filled_store)
    assert objects_of(filled_store) == before


def test_a_second_try_on_s3_leaves_the_backups_alone(real_s3, series, filled_store, monkeypatch):
    reprocess(series, real_s3, workers=0)
    die_replacing(series, real_s3, monkeypatch, finished=0, tries=2)
    restore(real_s3)
    assert_same_stores(real_s3, filled_store)
