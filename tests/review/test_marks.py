import numpy as np
import pytest
from support import START, objects_of, small_volume, write_uf

from dpqc_dask import reprocess
from dpqc_dask.errors import UsageError
from dpqc_dask.review.requests import Marking, Place, Stretch
from dpqc_dask.review.saving import Desk
from dpqc_dask.review.strip import Strip


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


def seen(strip):
    return np.flatnonzero([one["seen"] for one in strip.strip(Stretch(first=0, count=9))["volumes"]]).tolist()


def test_marks_outlast_a_restart_a_crash_and_a_run_and_leave_the_store_alone(series, filled_store):
    before, (one, other) = objects_of(filled_store), (Strip(Desk(filled_store, read_only=True)) for _ in range(2))
    one.mark(Marking(time="2013-05-20 12:05"))
    with one.desk.seen.path.open("a") as file:
        file.write('\n["SIMA", 13')
    other.mark(Marking(time="2013-05-20 12:25"))
    assert objects_of(filled_store) == before
    write_uf(series / "earlier.uf", small_volume(START.replace(hour=11)))
    reprocess(series, filled_store, overrides="rh.min=0.9", workers=0)
    later = Strip(Desk(filled_store))
    assert seen(later) == [2, 6]
    assert later.unseen(Place(time="2013-05-20 12:00"))["time"] == "2013-05-20T12:10:00Z"
    assert later.unseen(Place(time="2013-05-20 12:20"))["time"] == "2013-05-20T11:00:00Z"
    later.forget(Place())
    assert seen(later) == seen(Strip(Desk(filled_store))) == []


def test_marks_that_cannot_be_written_last_for_this_review(filled_store, state):
    state.write_text("not a folder")
    strip = Strip(Desk(filled_store))
    for minute in range(0, 30, 5):
        strip.mark(Marking(time=START.replace(minute=minute)))
    assert "will not outlast this review" in strip.strip(Stretch(first=0, count=1))["problem"]
    with pytest.raises(UsageError, match="seen every volume of SIMA"):
        strip.unseen(Place())
