import tarfile
from datetime import timedelta

import numpy as np
import pytest
from support import ROOT, START, real_file, small_volume, write_uf

from dpqc_dask import reprocess
from dpqc_dask.catalog.toml import Scope
from dpqc_dask.model.times import iso
from dpqc_dask.review.requests import Nothing, View
from dpqc_dask.review.saving import Desk
from dpqc_dask.review.viewer import Viewer

RAIN = {"DZ": 30.0, "DR": 0.5, "RH": 0.99, "PH": 340.0}


def findings(store):
    return Desk(store).state(Nothing())["findings"]


def _paint(volume, where, **values):
    for sweep in volume.sweeps:
        for name, value in (RAIN | values).items():
            sweep.fields[name][where] = value


def _without_rh(volume):
    for sweep in volume.sweeps:
        del sweep.fields["RH"]


@pytest.mark.parametrize(
    ("kind", "text", "places", "spoil"),
    [
        ("jump", "0 gates removed", [7], lambda volume: _paint(volume, np.s_[:])),
        ("heavy rain removed", "35 dBZ", [5], lambda volume: _paint(volume, np.s_[5:50, 90:150], DZ=50, RH=0.6)),
        ("tests skipped", "rh", [3, 4], _without_rh),
        ("echo on one azimuth", "at 251°", [8, 9, 10], lambda volume: _paint(volume, np.s_[125])),
        ("echo in one place", "256° and 82 km", range(2, 12), lambda volume: _paint(volume, np.s_[127, 160:168])),
    ],
)
@pytest.mark.slow
def test_what_is_planted_in_a_series_ranks_first(tmp_path, store, kind, text, places, spoil):
    times = [START + timedelta(minutes=5 * place) for place in range(12)]
    for place, time in enumerate(times):
        volume = small_volume(time, rays=180, elevations=(0.5,))
        if place in places:
            spoil(volume)
        write_uf(tmp_path / f"radar/{place}.uf", volume)
    reprocess(tmp_path / "radar", store, workers=0)
    first = findings(store)[0]
    assert (first["kind"], first["start"], first["end"]) == (kind, iso(times[places[0]]), iso(times[places[-1]]))
    assert text in first["text"]


def test_it_reads_only_tables_and_a_plain_series_has_nothing_but_its_failure(series, store):
    (series / "broken.uf").write_bytes(b"no radar")
    reprocess(series, store, workers=0)
    for name in ("DZ", "CZ", "qc_flags", "azimuth"):
        for shard in store.glob(f"*/*/{name}/c.*"):
            shard.unlink()
    assert [(one["kind"], one["file"]) for one in findings(store) if one["score"] > 0.4] == [
        ("failed", str(series / "broken.uf"))
    ]


def test_real_transmitters_stand_out_and_real_storms_do_not(store):
    reprocess([real_file("rix_volume"), real_file("KFWS"), real_file("KLBB")], store, workers=0)
    (found,) = (one for one in findings(store) if "azimuth" in one["kind"])
    assert found["mark"]["azimuth"] == pytest.approx([62, 70], abs=1)


def test_a_long_timeline_is_thinned_to_the_volumes_that_keep_most(filled_store):
    index = (desk := Desk(filled_store)).site("SIMA")
    kept = desk.timeline(Scope())["kept"]
    assert index.timeline(None, None, 2)["kept"] == [max(kept[:3]), max(kept[3:])]


def test_a_store_of_the_first_release_opens_and_says_what_it_lacks(tmp_path):
    with tarfile.open(ROOT / "tests/data/format1.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    desk = Desk(next(tmp_path.glob("*.zarr")))
    for site in desk.state(Nothing())["sites"]:
        assert site["without_places"] == site["volumes"] > 0
        assert Viewer(desk).view(View(site=site["name"]))["panels"][2]["keys"]
