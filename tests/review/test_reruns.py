"""A run keeps what a review has saved, and says what it changes."""

import shutil

import pytest
from support import dpqc, objects_of

from dpqc_dask import Settings, open_store, reprocess
from dpqc_dask.errors import UsageError
from dpqc_dask.review.requests import Nothing, Saving, Undoing
from dpqc_dask.review.saving import Desk

CHANGE = {"sectors": [{"azimuth": [30, 50]}], "rh.min": 0.9}


def reviewed(store, catalog=None):
    desk = Desk(store, catalog)
    scope = {"sites": ["SIMA"], "start": "2013-05-20 12:05", "end": "2013-05-20 12:10"}
    desk.save(Saving.checked(scope | {"change": CHANGE}))
    desk.redo(Nothing())
    desk.redoing.join()
    return desk


def limits(store):
    recorded = map(Settings.recorded, open_store(store)["SIMA/ppi_500m"]["settings"].values)
    return [(settings.rh.min, len(settings.sectors)) for settings in recorded]


def pattern(usual, within):
    return [usual, within, within, usual, usual, usual]


@pytest.mark.parametrize("overrides", [[], ["rh.min=0.7"]])
@pytest.mark.parametrize("name", [None, "mine.toml"])
def test_the_first_command_again_keeps_the_reviewed_work(name, overrides, series, store, tmp_path):
    reprocess(series, store, workers=0, overrides=overrides)
    usual = limits(store)[0]
    desk = reviewed(store, name and tmp_path / name)
    assert limits(store) == pattern(usual, (0.9, 1))
    for inputs in (series, desk.file.location):
        assert reprocess(inputs, store, workers=0, overrides=overrides).up_to_date == 6
    assert Desk(store).file.location == desk.file.location
    reprocess(series, store, workers=0, overrides=["rh.min=0.95"])
    assert limits(store) == pattern((0.95, 0), (0.95, 1))


def test_a_run_says_what_it_changes_before_it_does(series, filled_store):
    reviewed(filled_store)
    arguments = "run", series, "-o", filled_store, "--workers", 0
    assert "using 1 reviewed window from" in dpqc(*arguments).stderr
    before = objects_of(filled_store)
    told = dpqc(*arguments, "--no-review", "--set", "sd.max=20", "--dry-run").stderr
    assert objects_of(filled_store) == before
    for line in ("of 6 volumes", "rh.min from 0.9 to 0.8: 2 volumes", "sectors from 1 entry to 0 entries: 2 volumes"):
        assert line in told
    done = dpqc(*arguments, "--no-review", "--set", "sd.max=20").stderr
    assert done.index("sd.max from") < done.index("volumes: ")
    assert limits(filled_store) == [(0.8, 0)] * 6


def test_a_changed_melting_level_is_told(series, filled_store, tmp_path, caplog):
    (table := tmp_path / "levels.csv").write_text("time,melting_level_km\n2013-05-20 12:00,3\n")
    reprocess(series, filled_store, workers=0, soundings=table)
    assert "the QC height from 4.4 km to 2 km: 6 volumes" in caplog.text


def test_a_review_file_that_moves(series, filled_store, tmp_path):
    location = reviewed(filled_store, tmp_path / "mine.toml").file.location
    (elsewhere := tmp_path / "elsewhere").mkdir()
    store, together = shutil.move(filled_store, elsewhere), shutil.move(location, elsewhere)
    assert reprocess(series, store, workers=0).up_to_date == 6
    apart = shutil.move(together, tmp_path / "renamed.toml")
    with pytest.raises(UsageError, match=r"mine\.toml, which is gone"):
        reprocess(series, store, workers=0)
    assert reprocess(series, store, workers=0, review=apart).up_to_date == 6
    assert reprocess(series, store, workers=0).up_to_date == 6


def test_a_review_that_left_no_record_is_found_beside_the_store(series, filled_store):
    reviewed(filled_store)
    (filled_store / ".dpqc/review.json").unlink()
    assert reprocess(series, filled_store, workers=0).up_to_date == 6


def test_a_review_that_was_undone_needs_no_file(series, filled_store, tmp_path):
    desk = reviewed(filled_store, tmp_path / "mine.toml")
    desk.undo(Undoing())
    desk.redoing.join()
    (tmp_path / "mine.toml").unlink()
    assert reprocess(series, filled_store, workers=0).up_to_date == 6
