import codecs
import json
from datetime import datetime, timedelta

import pytest
from support import START, small_volume, write_uf

from dpqc_dask import DpqcWarning, Settings, open_store, reprocess
from dpqc_dask.catalog.inputs import Request, gather
from dpqc_dask.catalog.schedules import read_calibration, read_overpasses
from dpqc_dask.catalog.toml import catalog_location, load_catalog
from dpqc_dask.model.errors import UsageError

CATALOG = """
start = 2013-05-20
end = 2013-05-21
[[sources]]
url = "archive/{date:%Y/%m/%d}/{site}/*"
sites = ["SIMA", "SIMB"]
[settings]
rh.min = 0.85
sectors = [{azimuth = [0, 5]}]
[site_settings.simb]
rh.min = 0.9
"""


@pytest.fixture
def catalog(tmp_path):
    """Two sites with a volume at 12:00 and 23:30 on four days, of which the catalog takes two."""
    folder = tmp_path / "odd [*] {folder}"
    for site in ("SIMA", "SIMB"):
        for day in range(-1, 3):
            for time in (START + timedelta(days=day), START + timedelta(days=day, hours=11.5)):
                write_uf(
                    folder / f"archive/{time:%Y/%m/%d}/{site}/{site}{time:%Y%m%d_%H%M%S}_V06",
                    small_volume(time, site, rays=24, gates=140),
                )
    (folder / "archive/2013/05/20/SIMA/index.html").write_text("listing")
    (folder / "campaign.toml").write_text(CATALOG)
    return folder / "campaign.toml"


def used(store, site):
    return [Settings.model_validate_json(text) for text in open_store(store)[f"{site}/ppi_500m"]["settings"].values]


def test_layers_and_the_daily_review(catalog, store):
    assert reprocess(catalog, store, workers=0).processed == 8
    assert [used(store, site)[0].rh.min for site in ("SIMA", "SIMB")] == [0.85, 0.9]
    catalog.write_text(
        CATALOG
        + """
[[windows]]
sites = ["SIMA"]
start = 2013-05-21
settings = { sectors = [{azimuth = [10, 20]}], calibration.dbz = 1.5, rh.min = 0.7 }
[[windows]]
start = "2013-05-20 12:00"
end = "2013-05-20 12:00"
settings.no_precip.enabled = true
"""
    )
    summary = reprocess(catalog, store, workers=0)
    assert (summary.sites, summary.up_to_date) == ({"SIMA": 3, "SIMB": 1}, 4)
    assert [(len(s.sectors), s.calibration.dbz, s.rh.min) for s in used(store, "SIMA")] == [(1, 0, 0.85)] * 2 + [
        (2, 1.5, 0.7)
    ] * 2
    assert (open_store(store)["SIMB/ppi_500m"]["CZ"].count(("sweep", "ray", "range")) > 0).values.tolist() == [
        False,
        True,
        True,
        True,
    ]
    reprocess(catalog, store, Settings(rh={"min": 0.6}, cz={"min": 7}), workers=0)
    assert [(used(store, site)[0].rh.min, used(store, site)[0].cz.min) for site in ("SIMA", "SIMB")] == [
        (0.6, 7),
        (0.9, 7),
    ]
    reprocess(catalog, store, overrides=["rh.min=0.5"], workers=0)
    assert {s.rh.min for site in ("SIMA", "SIMB") for s in used(store, site)} == {0.5}


def test_calibration_by_site_and_date(catalog, store):
    reprocess(catalog, store, workers=0)
    (catalog.parent / "offsets.csv").write_text("site,date,dbz,dr\nSIMB,2013-05-21,2.0,\n")
    catalog.write_text('calibration = "offsets.csv"\n' + CATALOG)
    assert reprocess(catalog, store, workers=0).sites == {"SIMB": 2}
    stack = open_store(store)["SIMB/ppi_500m"]
    assert (stack["CZ"] - stack["DZ"]).mean(("sweep", "ray", "range")).values.round(3).tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + b"site,date,dbz,dr\r\nKTLX,2013-05-20,1.5,-0.25\r\n",
        "Offsets\n\nSite;Date;dBZ;ZDR\n;;;\nktlx;20.05.2013;1,5;-0,25\n".encode("utf-16"),
        b"site,date,end,dbz,dr\nKTLX,41414,N/A,1.5,-0.25\n",
        b'dr\tsite\tdbz\tdate\n-0.25\t"KTLX"\t"1,5"\t5/20/2013\n',
    ],
)
def test_tables_as_people_save_them(data, tmp_path):
    (tmp_path / "c.csv").write_bytes(data)
    assert read_calibration(str(tmp_path / "c.csv")) == {("KTLX", START.date()): (("dbz", 1.5), ("dr", -0.25))}


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("A,2013-05-20,1\nA,2013-05-20,2", "line 3: A already"),
        ("A,01/02/2013,1", "ambiguous"),
        ("A,13/02/2013,1\nA,02/14/2013,1", "some dates begin with the day"),
        ("A,2013-05-20,high", "not a number"),
    ],
)
def test_bad_tables_name_their_line(rows, cause, tmp_path):
    (tmp_path / "c.csv").write_text(f"site,date,dbz\n{rows}\n")
    with pytest.raises(UsageError, match=rf"c\.csv: .*{cause}"):
        read_calibration(str(tmp_path / "c.csv"))


def test_overpasses_select_volumes_across_midnight(catalog, series, store, tmp_path):
    (table := tmp_path / "overpasses.csv").write_text(
        "site,time,minutes\nSIMA,2013-05-21 00:10,45\nSIMB,2013-05-21 12:04,\nSIMB,2013-05-20 12:06,\n"
    )
    chosen = gather(catalog, Request(overpasses=table)).items
    assert [(item.site, item.time) for item in chosen] == [
        ("SIMA", datetime(2013, 5, 20, 23, 30)),
        ("SIMB", datetime(2013, 5, 21, 12)),
    ]
    table.write_text("site,time\nSIMA,2013-05-20 12:11\n")
    summary = reprocess(series, store, overpasses=table, overpass_minutes=6, workers=0)
    assert (summary.processed, summary.outside_selection) == (3, 3)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("[[windows]]\nsettings.rh.mni = 1", r"windows\[0\]: unknown key 'rh.mni'"),
        ("[site_settings.SIMA]\ndr.min = 9", "site_settings.SIMA: dr: min 9"),
        ("[site_settings.SIMC]\nrh.min = 0.5", "SIMC, which is not among"),
        ("[[windows]]\nbegin = 1\nsettings = {}", r"windows\[0\].begin"),
        ('[[sources]]\nurl = "{sight}/*"', "did you mean 'site'"),
        ('[[windows]]\nstart = "02/03/2013"\nsettings = {}', "ambiguous"),
    ],
)
def test_bad_catalogs_are_refused_before_any_work(catalog, store, extra, message):
    catalog.write_text(f"{CATALOG}\n{extra}")
    with pytest.raises(UsageError, match=rf"campaign\.toml: .*{message}"):
        reprocess(catalog, store, workers=0)
    assert not store.exists()


def test_a_folder_from_a_variable(catalog, monkeypatch):
    catalog.write_text(CATALOG + '[[sources]]\nurl = "${NPOL_DIR}/**"\nsites = ["NPOL"]')
    with pytest.warns(DpqcWarning, match="NPOL_DIR is not set, so NPOL is left out"):
        assert len(gather(catalog, Request()).items) == 8
    for name in ("np1130520120000.RAWA9YL", "np1110520120000.RAWA9YL"):
        write_uf(catalog.parent / "npol/0520" / name, small_volume(site="npol1"))
    monkeypatch.setenv("NPOL_DIR", str(catalog.parent / "npol"))
    assert [item.source.file_name for item in gather(catalog, Request(sites="npol")).items] == [
        "np1130520120000.RAWA9YL"
    ]


@pytest.mark.parametrize(("name", "sites"), [("mc3e", 7), ("ifloods", 5), ("gpm-gv", 25)])
def test_shipped_catalogs(name, sites):
    catalog = load_catalog(catalog_location(name))
    assert len({site for archive in catalog.sources for site in archive.sites}) == sites
    assert json.dumps(catalog.sources[0].storage_options) == '{"anon": true}'


def test_two_catalogs_may_share_a_folder(series, store, tmp_path):
    for name, scope in {
        "early": 'end = "2013-05-20 12:05"',
        "late": 'start = "2013-05-20 12:20"\nsettings.rh.min = 0.9',
    }.items():
        (tmp_path / f"{name}.toml").write_text(f'{scope}\n[[sources]]\nurl = "radar/"')
    assert reprocess(sorted(tmp_path.glob("*.toml")), store, workers=0).processed == 4
    assert [settings.rh.min for settings in used(store, "SIMA")] == [0.8, 0.8, 0.9, 0.9]


def test_headings_with_units_are_read_and_others_are_named(tmp_path):
    (tmp_path / "c.csv").write_text("site,date,end date,dr (dB),dbzz\nA,2013-05-20,2013-05-21,0.5,1\n")
    with pytest.warns(DpqcWarning, match="dbzz"):
        assert list(read_calibration(str(tmp_path / "c.csv")).values()) == [(("dr", 0.5),)] * 2


def test_a_table_shows_its_own_order_of_day_and_month(tmp_path):
    (tmp_path / "c.csv").write_text("site;date;dbz;dr\nA;01/05/2013;n/a;1\nA;20/05/2013;2;#N/A\n")
    assert read_calibration(str(tmp_path / "c.csv")) == {
        ("A", START.date().replace(day=1)): (("dr", 1),),
        ("A", START.date()): (("dbz", 2),),
    }


@pytest.mark.parametrize("table", ["site;time\nA;41414,5", "site,date,time\nA,41414,0.50000"])
def test_spreadsheet_times(table, tmp_path):
    (tmp_path / "o.csv").write_text(table)
    assert read_overpasses(str(tmp_path / "o.csv"), 1).spans == {
        "A": [(START - timedelta(minutes=1), START + timedelta(minutes=1))]
    }
