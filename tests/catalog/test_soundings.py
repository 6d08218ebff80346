import math
import shutil
from datetime import datetime

import numpy as np
import pytest
from support import real_file, write_series

from dpqc_dask import DpqcWarning, open_store, reprocess
from dpqc_dask.catalog.soundings import melting_level, parse_soundings
from dpqc_dask.model.errors import UsageError
from dpqc_dask.model.text import decode_text

REAL = [
    ("may22", 1, 4256, None),
    ("jan20", 1, 1280, None),
    ("bna", 1, 3562, datetime(2014, 2, 20, 12)),
    ("wyoming", 1, 3810, datetime(1999, 5, 3, 23, 2)),
    ("14061619", 1, 4606, datetime(2014, 6, 16, 19)),
    ("ord-gfs", 1, 264, datetime(2023, 2, 23)),
    ("san-op40", 4, 1557, datetime(2023, 2, 15, 22)),
]


@pytest.mark.parametrize(("prefix", "count", "level", "time"), REAL)
@pytest.mark.parametrize(
    "resave", [lambda text: text.encode(), lambda text: text.upper().replace("\n", "\r\n\r\n").encode("utf-16")]
)
def test_real_soundings(prefix, count, level, time, resave):
    soundings = parse_soundings(decode_text(resave(real_file(prefix).read_text())))
    assert (len(soundings), soundings[0].time) == (count, time)
    assert soundings[0].melting_level == pytest.approx(level, abs=1)


def test_igra_frozen_throughout_and_cut_off():
    soundings = parse_soundings(real_file("USM").read_text())
    assert [(s.time.hour, s.melting_level) for s in soundings] == [(0, 12), (12, 12)]


def test_wyoming_html():
    title, table = real_file("bna").read_text().split("\n", 1)
    page = (
        f"<HTML><H2>{title}</H2>\n<PRE>{table}</PRE><H3>Station information</H3><PRE>\n Station number: 72327\n</PRE>"
    )
    assert parse_soundings(page + page.replace("12Z", "00Z"))[0] == parse_soundings(real_file("bna").read_text())[0]
    assert [s.time.hour for s in parse_soundings(page + page.replace("12Z", "00Z"))] == [12, 0]


def test_melting_level_rules():
    assert melting_level([(100, -2), (1000, 3), (2000, -1)]) == 1750
    assert melting_level([(100, -2), (1000, -3)]) == 100
    assert math.isnan(melting_level([(100, 20), (1000, 10)]))


@pytest.mark.parametrize(
    "text",
    [
        "site,time,melting_level_m\nSIMA,2013-05-20 12:00,3500.5\n",
        "Levels for May\n\nSite;Date;Time;Melting level (km)\n;;;\nsima;20.05.2013;12:00;3,5005\n",
    ],
)
def test_a_table_of_melting_levels(text):
    (sounding,) = parse_soundings(text)
    assert (sounding.site, sounding.time, sounding.melting_level) == (
        "SIMA",
        datetime(2013, 5, 20, 12),
        pytest.approx(3500.5),
    )


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("2013-05-20,3.5", "ambiguous"),
        ('2013-05-20,"3,500"', "thousands"),
        ("05/06/2013,3500", "ambiguous"),
        ("2013-05-20,3500,5", "more cells"),
    ],
)
def test_ambiguous_tables_are_refused(row, cause):
    with pytest.raises(UsageError, match=f"line 2.*{cause}"):
        parse_soundings(f"time,melting_level\n{row}\n")


def heights(store, site="SIMA"):
    return open_store(store)[f"{site}/ppi_500m"]["qc_height"].values.round(3).tolist()


def test_the_nearest_sounding_sets_the_height_and_its_lack_is_recorded(series, store, tmp_path):
    (table := tmp_path / "levels.csv").write_text(
        "time,melting_level_m\n2013-05-20 11:58,1500\n2013-05-20 12:14,3000\n"
    )
    with pytest.warns(DpqcWarning, match="1 volume had no sounding"):
        reprocess(series, store, soundings=table, overrides={"qc_height.max_age_hours": 0.15}, workers=0)
    assert heights(store) == [0.5, 0.5, 2, 2, 2, 4.4]
    stack = open_store(store)["SIMA/ppi_500m"]
    assert stack["sounding"].values[[0, -1]].tolist() == ["levels.csv 2013-05-20T11:58:00Z", ""]
    assert (np.diff((stack["qc_flags"] & 4 != 0).sum(("sweep", "ray", "range")).values[1:3]) > 100).all()
    table.write_text(table.read_text().replace("1500", "1600"))
    assert (
        reprocess(series, store, soundings=table, overrides={"qc_height.max_age_hours": 0.15}, workers=0).processed == 2
    )


def test_soundings_without_a_time(series, store, tmp_path):
    reprocess(series, store, soundings=real_file("may22"), workers=0)
    assert set(heights(store)) == {3.256}
    (folder := tmp_path / "soundings").mkdir()
    shutil.copy(real_file("may22"), folder / "OUN_2013052000.txt")
    shutil.copy(real_file("jan20"), folder / "undated.txt")
    with pytest.raises(UsageError, match=r"undated\.txt has no time"):
        reprocess(series, store, soundings=folder, workers=0)
    (folder / "undated.txt").rename(folder / "OUN_20130520_13.txt")
    reprocess(series, store, soundings=folder, workers=0)
    assert set(heights(store)) == {0.28}


def test_a_pattern_by_site_and_hour(series, store, tmp_path):
    write_series(series, 1, "SIMB")
    for site, prefix in (("SIMA", "may22"), ("SIMB", "jan20")):
        (tmp_path / site).mkdir()
        shutil.copy(real_file(prefix), tmp_path / site / "2013_0520_12UTC.txt")
    reprocess(series, store, soundings=f"{tmp_path}/{{site}}/{{time:%Y_%m%d_%H}}UTC.txt", workers=0)
    assert (set(heights(store)), heights(store, "SIMB")) == ({3.256}, [0.28])


def test_a_pattern_without_an_hour_leaves_the_time_to_the_name(series, store, tmp_path):
    for day, prefix in ((20, "may22"), (21, "jan20")):
        shutil.copy(real_file(prefix), tmp_path / f"SIMA_201305{day}_18.txt")
    where = {"soundings": f"{tmp_path}/{{site}}_{{date}}_*.txt", "workers": 0}
    reprocess(series, store, **where)
    assert set(heights(store)) == {3.256}
    assert reprocess(series, store, overrides=["qc_height.km=3"], **where).up_to_date == 6
