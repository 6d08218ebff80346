"""Editing and removing saved windows."""

import pytest
from support import assert_same_stores

from dpqc_dask import Settings, open_store, reprocess
from dpqc_dask.catalog.toml import load_catalog
from dpqc_dask.errors import UsageError
from dpqc_dask.model.errors import ConflictError
from dpqc_dask.review.catalog_file import CatalogFile
from dpqc_dask.review.requests import Nothing, Place, Removing, Saving, Undoing
from dpqc_dask.review.saving import Desk
from dpqc_dask.review.viewer import Viewer
from dpqc_dask.review.window_list import listed, table_for

NOTHING = Nothing()
SOURCES = '[[sources]]\nurl = "radar/*"  # [[windows]] follow\n'
TABLES = f'''\
# Grüße
{SOURCES}
# about the first
[[windows]]  # heading
  end = 2013-05-20T12:00:00  # until noon
  settings.RH.min = 0.9  # noisy
  settings.sectors = [  # opening
    {{azimuth = [1, 9]}},  # tower
  ]
# about the second
[[windows]]
note = """two
[[windows]] # lines"""
[windows.settings]  # own table
cz.min = 7  # weak

[settings]  # for all
sd.max = 20

[[windows.settings.sectors]]
azimuth = [20, 30]  # far from its window'''
INLINE = """\
windows = [  # opening
  {end = "2013-05-20 12:00", settings = {rh.min = 0.9, sectors = [  # inside
    {azimuth = [1, 9]}]}},  # first
  {note = "a }, b", settings.cz.min = 7}  # second
]
""" + SOURCES  # fmt: skip


def saving(row, **changes):
    own = {key: row[key] for key in ("sites", "start", "end", "note", "change") if row[key]}
    return Saving.checked(own | {"editing": row["id"]} | changes)


def comments(text):
    return {line[line.rindex("#") :].strip() for line in text.splitlines() if "#" in line and "lines" not in line}


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("text", [TABLES, INLINE], ids=["tables", "inline"])
@pytest.mark.parametrize(("encoding", "newline"), [("utf-8", "\n"), ("cp1252", "\r\n"), ("utf-16", "\r\n")])
def test_only_the_window_changes_and_every_comment_stays(tmp_path, text, number, encoding, newline):
    (path := tmp_path / "catalog.toml").write_bytes(data := text.replace("\n", newline).encode(encoding))
    file, before = CatalogFile(str(path), None), load_catalog(str(path))
    change = {"rh.min": 0.85, "sectors": [{"azimuth": [2, 8]}], "dr.max": 4}
    asked = saving(listed(file.windows)[number], change=change, start="2013-05-19", note='a "b" # c')
    for window, changed in (table_for(asked, file.windows[number]), (None, ())):
        file.replace(number, window, changed, lambda _: None)
        after, written = load_catalog(str(path)), path.read_bytes().decode(encoding)
        assert comments(written) >= comments(text)
        assert SOURCES.replace("\n", newline) in written
        assert written.count("\n") == written.count(newline)
        assert (after.settings, after.windows[-number - 1 if number == 0 else 0]) == (
            before.settings,
            before.windows[1 - number],
        )
        if window:
            row = listed(after.windows)[number]
            assert (row["change"], row["note"], row["start"]) == (change, 'a "b" # c', "2013-05-19 00:00:00")
        assert len(after.windows) == 1 + bool(window)
        file.undo()
        assert path.read_bytes() == data


def test_a_changed_value_stays_on_its_line(tmp_path):
    (path := tmp_path / "catalog.toml").write_text(TABLES)
    row = listed((file := CatalogFile(str(path), None)).windows)[0]
    file.replace(0, *table_for(saving(row, change=row["change"] | {"rh.min": 0.7}), file.windows[0]), lambda _: None)
    assert path.read_text() == TABLES.replace("RH.min = 0.9", "rh.min = 0.7")


def settled(desk, _=None):
    if desk.redoing:
        desk.redoing.join()
    return desk.state(NOTHING)


def save_and_reprocess(desk, change, start="12:05", end="12:10"):
    desk.save(Saving.checked({"start": f"2013-05-20 {start}", "end": f"2013-05-20 {end}", "change": change}))
    return settled(desk, desk.redo(NOTHING))


def rh_limits(store):
    return [Settings.recorded(text).rh.min for text in open_store(store)["SIMA/ppi_500m"]["settings"].values]


def test_a_window_from_an_earlier_review_is_edited_removed_and_brought_back(series, store, tmp_path):
    first_run = {"overrides": ["rh.min=0.7", "sectors=[{azimuth=[200,210]}]"], "workers": 0}
    for place in (store, tmp_path / "before.zarr"):
        reprocess(series, place, **first_run)
    save_and_reprocess(Desk(store), {"rh.min": 0.9, "sectors": [{"azimuth": [30, 50]}]})
    desk = Desk(store)
    (row,) = desk.state(NOTHING)["windows"]
    alone = Viewer(desk).effect(Place(time=row["start"], change=row["change"], editing=row["id"]))
    assert alone == Viewer(Desk(tmp_path / "before.zarr")).effect(Place(time=row["start"], change=row["change"]))
    assert alone["volume"]["lost"] > 0

    assert desk.save(saving(row, note="only the note"))["redo"] is None
    with pytest.raises(ConflictError, match="choose it from the list again"):
        desk.remove(Removing(window=row["id"]))
    (row,) = desk.state(NOTHING)["windows"]
    change = {"rh.min": 0.95, "sectors": [{"azimuth": [35, 45]}]}
    state = settled(desk, desk.save(saving(row, change=change, start="2013-05-20 12:10", end="2013-05-20 12:15")))
    assert (state["redo"]["done"], state["due"]["volumes"]) == (2, 1)
    settled(desk, desk.redo(NOTHING))
    assert rh_limits(store) == [0.7, 0.7, 0.95, 0.95, 0.7, 0.7]
    assert reprocess(series, store, **first_run).up_to_date == 6

    desk = Desk(store)
    state = settled(desk, desk.remove(Removing(window=desk.state(NOTHING)["windows"][0]["id"])))
    assert (state["windows"], state["due"]["volumes"], state["leftover"]["volumes"]) == ([], 0, 0)
    assert_same_stores(store, tmp_path / "before.zarr")
    assert settled(desk, desk.undo(Undoing()))["windows"][0]["note"] == "only the note"
    assert reprocess(series, store, **first_run).up_to_date == 6


@pytest.mark.parametrize(("order", "limit", "left"), [((1, 0), 0.8, []), ((0, 0), 0.95, ["rh.min"])])
def test_a_window_that_was_saved_over_another_never_restores_the_removed_value(filled_store, order, limit, left):
    for value in (0.9, 0.95):
        save_and_reprocess(Desk(filled_store), {"rh.min": value}, end="12:05")
    for number in order:
        desk = Desk(filled_store)
        state = settled(desk, desk.remove(Removing(window=desk.state(NOTHING)["windows"][number]["id"])))
    assert (rh_limits(filled_store)[1], state["leftover"]["keys"]) == (limit, left)


def test_a_handwritten_window_loses_its_sector_and_leaves_its_threshold_to_a_run(series, store, tmp_path):
    window = '[[windows]]\nend = "2013-05-20 12:00"\nsettings = {rh.min = 0.9, sectors = [{azimuth = [1, 9]}]}\n'
    (catalog := tmp_path / "catalog.toml").write_text(SOURCES + window)
    reprocess(catalog, store, workers=0)
    desk = Desk(store, catalog)
    (row,) = desk.state(NOTHING)["windows"]
    with pytest.raises(UsageError, match=r"rh\.min must be between 0 and 1, not 1\.85"):
        desk.save(saving(row, change={"rh.min": 1.85}))
    state = settled(desk, desk.remove(Removing(window=row["id"])))
    assert (state["redo"]["done"], state["leftover"]) == (1, {"volumes": 1, "keys": ["rh.min"]})
    assert Settings.recorded(open_store(store)["SIMA/ppi_500m"]["settings"].values[0]).sectors == ()
    assert reprocess(catalog, store, workers=0).processed == 1
    assert desk.opened(NOTHING) and desk.opened(NOTHING)["leftover"]["volumes"] == 0


def test_a_profile_is_saved_and_reprocessed_as_a_run_would(series, filled_store, tmp_path):
    save_and_reprocess(desk := Desk(filled_store), {"profile": "enhanced"}, end="12:05")
    reprocess(desk.file.location, tmp_path / "run.zarr", workers=0)
    assert_same_stores(filled_store, tmp_path / "run.zarr")
    assert '"profile":"enhanced"' in open_store(filled_store)["SIMA/ppi_500m"]["settings"].values[1]
