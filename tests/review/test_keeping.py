import codecs
import shutil
import stat
import tarfile
import tomllib
from datetime import timedelta

import pytest
from support import START, assert_same_stores, objects_of, real_data, write_series

from dpqc_dask import ingest, open_store, reprocess, verify_store, write_store
from dpqc_dask.catalog.toml import load_catalog
from dpqc_dask.errors import UsageError
from dpqc_dask.model.errors import ConflictError
from dpqc_dask.review.requests import Nothing, Saving, Undoing, View
from dpqc_dask.review.saving import Desk
from dpqc_dask.review.viewer import Viewer

SECTOR = {"sectors": [{"azimuth": [30, 50]}]}
NOTHING, LAST = Nothing(), Undoing()
CATALOG = """\
# Grüße: about this catalog
[[sources]]
url = "radar/*"   # all of them
sites = ["SIMA"]

[[windows]]
end = "2013-05-20 12:00"
settings.cz.min = 7

[settings]  # after the windows
sd.max = 20
"""


def save(desk, change=SECTOR, **scope):
    scope = {"sites": ["SIMA"], "start": "2013-05-20 12:05", "end": "2013-05-20 12:10"} | scope
    return desk.save(Saving.checked(scope | {"change": change}))


def finish(desk, action):
    action(LAST if action == desk.undo else NOTHING)
    desk.redoing.join()
    return desk.state(NOTHING)


@pytest.fixture
def catalog(series, tmp_path):
    (path := tmp_path / "catalog.toml").write_text(CATALOG)
    return path


@pytest.fixture
def desk(catalog, store):
    reprocess(catalog, store, workers=0)
    return Desk(store, catalog)


@pytest.mark.parametrize(
    "data",
    [
        CATALOG.encode(),
        CATALOG.rstrip().encode("cp1252"),
        CATALOG.replace("\n", "\r\n").encode("utf-8-sig"),
        CATALOG.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + CATALOG.encode("utf-16-be"),
        CATALOG.replace("[[windows]]", "[[Windows]]").encode(),
    ],
    ids=["plain", "legacy", "notepad", "utf-16", "big-endian", "capital"],
)
def test_saving_keeps_every_byte_and_undoing_restores_them(desk, catalog, data):
    catalog.write_bytes(data)
    desk.opened(NOTHING)
    save(desk, note='a "Spitze"\\ \x1b\x7f\n[[sources]] ü')
    assert catalog.read_bytes().startswith(data)
    assert (b"\r" in data) == (b"\r" in catalog.read_bytes()[len(data) :])
    first, added = load_catalog(str(catalog)).windows
    assert (added.note, added.settings, first.settings) == ('a "Spitze"\\ [[sources]] ü', SECTOR, {"cz": {"min": 7}})
    assert (added.start, added.end) == (START + timedelta(minutes=5), START + timedelta(minutes=10, seconds=59))
    desk.undo(LAST)
    assert catalog.read_bytes() == data


def test_an_inline_list_of_windows_a_link_and_a_private_file_stay_what_they_are(filled_store, tmp_path):
    text = 'windows = [  # so far\n  {settings.cz.min = 5},\n]\n[[sources]]\nurl = "radar/*"  # here\n'
    (real := tmp_path / "real.toml").write_text(text)
    real.chmod(0o600)
    (link := tmp_path / "link.toml").symlink_to(real)
    save(Desk(filled_store, link))
    assert link.is_symlink()
    assert stat.S_IMODE(real.stat().st_mode) == 0o600
    assert set(text.splitlines()) < set(real.read_text().splitlines())
    assert load_catalog(str(link)).windows[1].settings == SECTOR


def test_a_catalog_that_changed_meanwhile_is_left_alone(desk, catalog):
    catalog.write_text(edited := CATALOG + "# by hand\n")
    with pytest.raises(ConflictError, match="has changed meanwhile"):
        save(desk)
    assert catalog.read_text() == edited
    save(desk)
    catalog.write_text(edited := catalog.read_text() + "# again\n")
    for cause in ("has changed meanwhile", "Undo would lose text"):
        with pytest.raises(ConflictError, match=cause):
            desk.undo(LAST)
    assert catalog.read_text() == edited


@pytest.mark.parametrize(
    ("change", "scope", "cause"),
    [
        ({}, {}, "no change"),
        ({"dr.min": 9}, {}, "min 9 is above max 5"),
        ({"sectors": [{"azimuth": [0, 400]}]}, {}, "azimuth"),
        ({"rh.qc_height_km": None}, {}, "rh.qc_height_km"),
        (SECTOR, {"sites": ["SIMB"]}, "no site SIMB"),
        (SECTOR, {"start": "2014-01-01", "end": "2014-01-02"}, "no volume"),
    ],
)
@pytest.mark.slow
def test_a_bad_window_is_not_saved(desk, catalog, change, scope, cause):
    with pytest.raises(UsageError, match=cause):
        save(desk, change, **scope)
    assert catalog.read_text() == CATALOG


@pytest.mark.slow
def test_a_redo_gives_what_a_run_gives_and_keeps_what_only_the_command_line_said(catalog, store, tmp_path):
    (levels := tmp_path / "levels.csv").write_text("time,melting_level_km\n2013-05-20 12:00,2.5\n")
    (offsets := tmp_path / "offsets.csv").write_text("site,date,dr\nSIMA,2013-05-20,0.7\n")
    options = {"soundings": levels, "calibration": offsets, "overrides": ["ap.dr=2.5"], "workers": 0}
    for place in (store, tmp_path / "before.zarr"):
        reprocess(catalog, place, **options)
    desk, files = Desk(store, catalog), set(tmp_path.iterdir())
    assert desk.state(NOTHING)["due"]["volumes"] == 0
    save(desk, SECTOR | {"rh.min": 0.9})
    assert save(desk, {"no_precip.enabled": True}, start="2013-05-20 12:10", end="2013-05-20 12:15")["due"] == {
        "volumes": 3,
        "keys": ["no_precip.enabled", "rh.min", "sectors"],
    }
    assert set(tmp_path.iterdir()) == files
    desk.undo(LAST)
    assert Desk(store, catalog).state(NOTHING)["due"]["volumes"] == 2  # also for a later review
    state = finish(desk, desk.redo)
    assert (state["redo"]["done"], state["redo"]["failed"], state["due"]["volumes"]) == (2, 0, 0)
    reprocess(catalog, tmp_path / "run.zarr", **options)
    assert_same_stores(store, tmp_path / "run.zarr")
    assert reprocess(catalog, store, **options).up_to_date == 6
    finish(desk, desk.undo)
    assert_same_stores(store, tmp_path / "before.zarr")


@pytest.mark.slow
def test_undo_takes_a_window_out_of_what_a_run_made_of_it_or_says_that_it_cannot(desk, catalog, store, tmp_path):
    reprocess(catalog, tmp_path / "before.zarr", workers=0)
    save(desk)
    assert reprocess(catalog, store, workers=0).processed == 2
    assert finish(desk, desk.undo)["redo"]["done"] == 2
    assert_same_stores(store, tmp_path / "before.zarr")
    save(desk)
    assert desk.undo(LAST)["left"] == 0
    save(desk)
    reprocess(catalog, store, overrides="rh.min=0.9", workers=0)
    assert desk.undo(LAST)["left"] == 2


@pytest.mark.parametrize(("overrides", "end", "key"), [("cz.min=9", 60, "cz.min"), ((), 30, "sectors")])
@pytest.mark.slow
def test_a_window_that_was_overruled_or_edited_is_left_to_a_run(catalog, store, tmp_path, overrides, end, key):
    text = CATALOG.replace("cz.min = 7", "cz.min = 7\nsettings.sectors = [{azimuth = [20, 60]}]")
    catalog.write_text(text)
    for place in (store, tmp_path / "before.zarr"):
        reprocess(catalog, place, overrides=overrides, workers=0)
    catalog.write_text(text.replace("60]", f"{end}]"))
    state = (desk := Desk(store, catalog)).state(NOTHING)
    assert (state["due"]["volumes"], state["disputed"]) == (0, {"volumes": 1, "keys": [key]})
    assert save(desk, {"rh.min": 0.9}, start="2013-05-20")["due"] == {"volumes": 3, "keys": ["rh.min"]}
    assert finish(desk, desk.redo)["disputed"] == state["disputed"]
    finish(desk, desk.undo)
    assert_same_stores(store, tmp_path / "before.zarr")


def test_undo_leaves_another_tabs_window_alone(desk, catalog):
    mine = save(desk)["undo"]["edit"]
    save(desk, {"rh.min": 0.9}, note="theirs")
    with pytest.raises(ConflictError, match="saving 'theirs'"):
        desk.undo(Undoing(edit=mine))
    assert "theirs" in catalog.read_text()


def test_a_run_meanwhile_shows_on_the_page(desk, catalog, store, tmp_path):
    viewer = Viewer(desk)
    desk.opened(NOTHING)
    before = viewer.view(View())
    reprocess([catalog, write_series(tmp_path / "more", 1, "SIMB")], store, overrides="cz.min=30", workers=0)
    assert before != viewer.view(View()) == Viewer(Desk(store, catalog)).view(View())
    assert [site["name"] for site in desk.opened(NOTHING)["sites"]] == ["SIMA", "SIMB"]


@pytest.mark.slow
def test_volumes_whose_source_is_gone_or_was_edited_stay_as_they_are(desk, series, store, catalog):
    stack = open_store(store)["SIMA/ppi_500m"].to_dataset().isel(time=[3])
    write_store(stack.assign(CZ=stack["CZ"] + 1), store, workers=0)
    (series / "sima-20130520-1205.uf").unlink()
    before, desk = open_store(store)["SIMA/ppi_500m"]["CZ"].load(), Desk(store, catalog)
    save(desk, end="2013-05-20 12:15")
    state = finish(desk, desk.redo)
    gone, edited = state["redo"]["failures"]
    assert (state["redo"]["done"], state["due"]["volumes"]) == (1, 2)
    assert "1205.uf: no such file" in gone
    assert "was edited" in edited
    after = open_store(store)["SIMA/ppi_500m"]["CZ"]
    assert [after[time].equals(before[time]) for time in range(6)] == [True, True, False, True, True, True]


def test_a_stopped_redo_leaves_a_whole_store(desk, store):
    save(desk, start="2013-05-20", end="2013-05-20")
    desk.redo(NOTHING)
    desk.close()
    assert desk.state(NOTHING)["due"]["volumes"] > 0
    assert verify_store(store, workers=0).whole
    assert finish(desk, desk.redo)["due"]["volumes"] == 0


def _odd_names(tmp_path):
    return write_series(tmp_path / 'a [b] {site} $HOME *? "ü"', 3)


def _by_day(tmp_path):
    for day in (20, 21):
        write_series(tmp_path / f"2013/05/{day}", 26, start=START.replace(day=day), rays=12, gates=20)
    return tmp_path / "2013"


def _bundle(tmp_path):
    with tarfile.open(tmp_path / "day.tar", "w") as bundle:
        bundle.add(write_series(tmp_path / "loose", 3), "day")
    return tmp_path / "day.tar"


def _raw(tmp_path):
    ingest(write_series(tmp_path / "loose", 3), tmp_path / "raw.zarr", workers=0)
    return tmp_path / "raw.zarr"


@pytest.mark.parametrize("inputs", [_odd_names, _by_day, _bundle, _raw])
@pytest.mark.slow
def test_the_catalog_that_is_made_describes_the_store(inputs, tmp_path, store):
    source = inputs(tmp_path)
    reprocess(source, store, overrides=["sd.max=20", "sectors=[{azimuth=[1,9]}]"], workers=0)
    reprocess(source, store, overrides=["sd.max=20", "cz.min=7"], end="2013-05-20 12:05", workers=0)
    desk, made = Desk(store), tmp_path / "out.review.toml"
    assert save(desk)["due"]["volumes"] == 2
    assert len(tomllib.loads(made.read_text())["sources"]) <= 3
    assert finish(desk, desk.redo)["redo"]["done"] == 2
    summary = reprocess(made, store, workers=0)
    assert (summary.processed, summary.up_to_date, summary.failed) == (0, len(desk.site("SIMA")), {})
    finish(desk, desk.undo)
    assert reprocess(made, store, workers=0).processed == 0
    assert "30" not in str(tomllib.loads(made.read_text())["windows"][-1]["settings"])


def test_a_volume_of_several_real_files_is_redone_whole(tmp_path, store):
    (folder := tmp_path / "parts").mkdir()
    for path in real_data().glob("**/20200207*behel*"):
        shutil.copy(path, folder)
    assert len(list(folder.iterdir())) > 1
    reprocess(folder, store, workers=0)
    desk = Desk(store)
    desk.save(Saving.checked({"change": SECTOR}))
    assert finish(desk, desk.redo)["redo"]["done"] == 1
    assert reprocess(tmp_path / "out.review.toml", store, workers=0).processed == 0
    reprocess(tmp_path / "out.review.toml", tmp_path / "run.zarr", workers=0)
    assert_same_stores(store, tmp_path / "run.zarr")


def test_a_store_sources_and_catalog_in_s3(s3, catalog, series, tmp_path):
    (system := s3.filesystem()).mkdir("review")
    system.put(str(series), "review/radar", recursive=True)
    system.pipe_file("review/catalog.toml", CATALOG.encode())
    store, remote = "s3://review/out.zarr", "s3://review/catalog.toml"
    reprocess(remote, store, end="2013-05-20 12:05", workers=0)
    desk, before = Desk(store, remote), objects_of(tmp_path)
    assert Viewer(desk).view(View(change=SECTOR))["tried"]
    save(desk)
    assert finish(desk, desk.redo)["redo"]["done"] == 1
    assert reprocess(remote, store, end="2013-05-20 12:05", workers=0).up_to_date == 2
    assert objects_of(tmp_path) == before


def test_a_store_that_cannot_be_written_still_gets_its_window_saved(desk, catalog, store):
    shutil.rmtree(store / ".dpqc", ignore_errors=True)
    (store / ".dpqc").symlink_to(store / "nowhere/at/all")  # permissions would not stop root
    assert f"--review {catalog}" in save(desk)["unrecorded"]
    assert load_catalog(str(catalog)).windows[-1].settings == SECTOR
    desk.undo(LAST)
    assert catalog.read_text() == CATALOG


def test_a_shipped_catalog_is_never_written(filled_store):
    with pytest.raises(UsageError, match="comes with the package"):
        Desk(filled_store, "mc3e")
