from datetime import date, datetime, timedelta

import pytest
from support import START, small_volume, write_series, write_uf

from dpqc_dask import DpqcWarning, Settings, open_store, reprocess
from dpqc_dask.catalog.inputs import Request, gather
from dpqc_dask.catalog.schedules import read_calibration, read_overpasses
from dpqc_dask.catalog.soundings import parse_soundings
from dpqc_dask.model.errors import UsageError

DAY = date(2016, 6, 1)
NOON = datetime(2016, 6, 1, 12)


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "table.txt").write_text(text)
        return str(tmp_path / "table.txt")

    return save


@pytest.mark.parametrize(
    "fill", ["-999", "-9999.0", "-99.9", "-9.99", "99", "999", "9999", "-32768", "1e20", "9.96921e36", '"-999,000"']
)
def test_fill_values_set_no_offset(fill, saved):
    table = saved(f"site,date,end,dbz,dr\nKLBB,2016-06-01,-999,{fill},0.1\n")
    assert read_calibration(table) == {("KLBB", DAY): (("dr", 0.1),)}


@pytest.mark.parametrize(("cells", "cause"), [("-150,0.1", "dbz offset of -150"), ("1,25", "dr offset of 25")])
def test_offsets_that_no_radar_has_are_refused(cells, cause, saved):
    with pytest.raises(UsageError, match=rf"table\.txt: line 2: no radar has a {cause}"):
        read_calibration(saved(f"site,date,dbz,dr\nKLBB,2016-06-01,{cells}\n"))


def test_such_an_offset_in_the_settings_only_warns(series):
    with pytest.warns(DpqcWarning, match="calibration.dbz = -999"):
        (plan,) = gather(series, Request(overrides=["calibration.dbz=-999"])).plans
    assert plan.for_reading(None).calibration.dbz == -999


def test_fill_values_in_the_other_tables(saved):
    spans = read_overpasses(saved("site,time,minutes\nA,2016-06-01 12:00,999\nB,2016-06-01 12:00,99\n"), 2).spans
    assert [end - NOON for ((_, end),) in spans.values()] == [timedelta(minutes=2), timedelta(minutes=99)]
    rows = "".join(f"2016-06-01,{level}\n" for level in (-999, -99, 9999, 999))
    assert [s.is_blank for s in parse_soundings(f"time,melting_level_m\n{rows}")] == [True, True, True, False]
    (sounding,) = parse_soundings("height,temperature\n999,10\n1500,-99.9\n-9999,5\n2999,-10\n")
    assert sounding.melting_level == 1999
    (sounding,) = parse_soundings("%RAW%\n900,1000,10,0,0,0\n850,1500,-99.9,0,0,0\n700,3000,-10,0,0,0\n%END%")
    assert sounding.melting_level == 2000


@pytest.mark.parametrize(
    "text",
    [
        "site date dbz dr\nKLBB 2016-06-01 1.5 -0.25\n",
        "Offsets by site and date\n# site date dbz (dB) dr (dB)\n---- ----\n KLBB  1 June 2016  1,5  -0,25  # new\n",
        "site date end date dbz offset zdr\nKLBB 2016-06-01 NA 1.5 -0.25\n",
        "site  date        end   dbz     dr\nKLBB  2016-06-01        1.5  -0.25\n",
        "```\nsite\tdate\tdbz\tdr\nKLBB 2016-06-01 1.5 -0.25\n```\n",
        "site,date,dbz,dr\n,,-,-\nKLBB,2016-06-01,1.5,-0.25\n",
        "site date dbz dr\nUTC dB dB\nKLBB 2016-06-01 1.5 -0.25\n",
        "site,date,dbz,dr\n-,dd/mm/yyyy,[dB],(dB)\nKLBB,01/06/2016,1.5 dB,-0.25\n",
        "# site date end dbz dr\nsite,date (mm/dd/yy),dbz,dr\nKLBB,6/1/16,1.5,-0.25\n",
    ],
)
def test_spaces_and_units(text, saved):
    assert read_calibration(saved(text)) == {("KLBB", DAY): (("dbz", 1.5), ("dr", -0.25))}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("site date dbz dr\nKLBB 2016-06-01 0.1\n", "line 2: it has 3 cells under 4 headings"),
        ("site,date,dbz\n,,mW\nKLBB,2016-06-01,1\n", "line 2: 'mW' is not a unit for the dbz"),
        ("site,date (local),dbz\nKLBB,2016-06-01,1\n", "line 1: .*must be in UTC"),
        ("site,date (dd/mm/yyyy),dbz\nKLBB,06/13/2016,1\n", "line 2: .*layout"),
        ("icao,date,dbz\nKLBB,2016-06-01,1\n", "if the column 'icao' names the radar"),
        ("site,date,dbz\n,2016-06-01,1\n", "line 2 gives no site"),
        ("site,date,dbz\nA,20/05/13,1\n", "line 2: .*2013-05-20 or 2020-05-13"),
        ("site,date,dr,dr_spread\nA,6/1/2016,1,0\nA,6/2/2016,1,0\n", "line 2: .*2016-01-06 or 2016-06-01"),
    ],
)
def test_what_a_table_does_not_settle_is_refused(text, cause, saved):
    with pytest.raises(UsageError, match=cause):
        read_calibration(saved(text))


@pytest.mark.parametrize(
    "text",
    [
        "site time minutes\nA 2016-06-01 12:00 3\n",
        "site date time minutes\nA 2016-06-01 12:00:00 PM 3\n",
        "site time window\n- UTC s\nA 2016-06-01T12:00Z 180\n",
    ],
)
def test_overpasses_with_spaces(text, saved):
    assert read_overpasses(saved(text)).spans == {"A": [(NOON - timedelta(minutes=3), NOON + timedelta(minutes=3))]}


@pytest.mark.parametrize(
    "text",
    [
        "time,melting_level_m\n2016-06-01 12:00,4.256",
        'time,melting_level_m\n2016-06-01 12:00,"4,256"',
        'time,melting_level_m\n2016-06-01 12:00,"4,256.00"',
        "time,melting_level_m\n2016-06-01 12:00,4.256 km",
        "time;melting_level_m\n2016-06-01 12:00;4 256,0",
        "time,melting_level\nUTC,km\n2016-06-01 12:00,4.256",
        "time melting level (ft MSL)\n2016-06-01 12:00 13963",
        "date,time,melting_level_km,melting_level_m\n2016-06-01,0.5,4.3,4256",
        "time height temperature\nUTC km K\n2016-06-01 12:00 3.256 278.15\n2016-06-01 12:00 5.256 268.15",
    ],
)
def test_melting_levels_in_their_units(text):
    (sounding,) = parse_soundings(text)
    assert (sounding.time, sounding.melting_level) == (NOON, pytest.approx(4256, abs=0.2))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,melting_level_m\n2016-06-01,4.2", "line 2: .*looks like km.*melting_level_km, or write 4200"),
        ("time,melting_level_m\n2016-06-01,4", "line 2: .*looks like km"),
        ("time,melting_level_km\n2016-06-01,4200", "line 2: .*head its column melting_level_m"),
        ("time,melting_level_m\n,km\n2016-06-01,4.2", "line 2: .*in km here, but in m by its heading"),
        ("time,melting_level (m AGL)\n2016-06-01,4200", "line 1: .*not a unit"),
        ("height,temperature\n0.5,20\n4,2\n5,-4", "line 2: .*height_km"),
        ("height,temperature\n500,20\n4.000,2\n9.000,-30", "line 2: .*thousands"),
    ],
)
def test_heights_in_a_doubtful_unit_are_refused(text, cause):
    with pytest.raises(UsageError, match=cause):
        parse_soundings(text)


@pytest.mark.parametrize("day", ["6/1/2016", "01/06/2016", "6/1/16", "01.06.16", "16/06/01", "1-Jun-16", "42522"])
def test_a_survey_settles_its_own_dates(day, saved):
    text = f"site,date,time,dr,dr_spread,melting_level_m,day_of_year\nKLBB,{day},12:00:00 PM,0.1,0.2,4256,153\n"
    assert read_calibration(saved(text)) == {("KLBB", DAY): (("dr", 0.1),)}
    assert parse_soundings(text)[0].time == NOON


def test_an_older_survey_with_short_years(saved):
    text = "site,date,dr,dr_spread\nA,01/06/16,1,0\nA,13/06/16,1,0\n"
    assert [day for _, day in read_calibration(saved(text))] == [DAY, date(2016, 6, 13)]


def test_tables_without_a_site_serve_a_run_of_one(series, store, saved, tmp_path):
    (passes := tmp_path / "passes.txt").write_text("time\n2013-05-20 12:11\n")
    tables = {"calibration": saved("date,dbz\n2013-05-20,2\n"), "overpasses": passes, "workers": 0}
    assert reprocess(series, store, **tables).processed == 2
    texts = open_store(store)["SIMA/ppi_500m"]["settings"].values
    assert [Settings.model_validate_json(text).calibration.dbz for text in texts] == [2, 2]
    write_series(series, 1, "SIMB")
    with pytest.raises(UsageError, match=r"table\.txt has no column site.*SIMA and SIMB"):
        reprocess(series, store, **tables)
    assert reprocess(series, store, sites="SIMA", **tables).up_to_date == 2


def test_overpasses_without_a_site_select_by_name_and_see_every_site(saved, tmp_path):
    def write(site, time):
        write_uf(tmp_path / f"in/{site}{time:%Y%m%d_%H%M%S}_V06", small_volume(time, site, rays=24, gates=140))

    write("SIMA", START)
    write("SIMA", START + timedelta(hours=1))
    request = Request(overpasses=saved("date time\n2013-05-20 12:01\n"))
    assert [item.time for item in gather(tmp_path / "in", request).items] == [START]
    write("SIMB", START + timedelta(hours=1))
    with pytest.raises(UsageError, match="several sites"):
        gather(tmp_path / "in", request)
