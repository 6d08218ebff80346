import codecs
import math
import tomllib
from datetime import datetime

import pytest
from support import dpqc, real_data

from dpqc_dask import Settings, load_settings
from dpqc_dask.model.errors import UsageError
from dpqc_dask.model.times import parse_time
from dpqc_dask.settings.parameter_file import format_parameter_file

UNUSUAL = Settings().updated(
    {
        "profile": "enhanced",
        "max_range_km": 150,
        "rh.min": 0.8512345678,
        "cz.source": "DZ",
        "sq.min": 0.3,
        "sd.window": 11,
        "fields.DZ": 'Zh "raw": 1',
        "cone_of_silence.enabled": True,
        "ap.qc_height_km": 2,
        "calibration.dr": -0.25,
        "sectors": [
            {"azimuth": [350, 10.5], "sweeps": [0, 2], "rh_min": 0.95},
            {"field": "DR", "max": 2, "height_km": [0, 1]},
        ],
        "ph_sectors": [{"range_km": [50, 200], "ph_max": 70}],
        "speckle.enabled": False,
    }
)


@pytest.mark.parametrize("settings", [Settings(), UNUSUAL])
def test_printed_settings_load_back(settings, tmp_path):
    (tmp_path / "s.toml").write_text(settings.to_toml())
    assert load_settings(tmp_path / "s.toml").model_dump() == settings.model_dump()


def test_a_profile_works_over_a_printed_file(tmp_path):
    (tmp_path / "s.toml").write_text(Settings().to_toml())
    settings = load_settings(tmp_path / "s.toml", ["profile=enhanced", "spike.enabled=false"])
    assert (settings.runs("speckle"), settings.runs("spike")) == (True, False)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("rh.mni=0.9", "unknown key 'rh.mni': did you mean 'rh.min'"),
        ("rhh.min=0.9", "did you mean 'rh.min'"),
        ("dr.min=7", "dr: min 7 is above max 5"),
        ("sd.window=14", "sd.window: .* odd"),
        ("kd.window_light=24", "kd.window_light"),
        ("rh.min=nan", "rh.min"),
        ("rh.min=true", "rh: 'min' cannot be true"),
        ("rh.min=80", "rh.min"),
        ("rh=0.9", "rh: this is a table"),
        ("sectors=[{azimut=[1,2]}]", r"sectors\[0\].azimut.*sectors.azimuth"),
        ("sectors=[{range_km=[9,1]}]", "range_km: min 9"),
        ("sectors=[{min=1}]", "needs both"),
        ("fields.XX=a", "unknown field"),
        ("rh.min", "KEY=VALUE"),
        ("sd.window=3", "min_gates"),
    ],
)
def test_bad_settings_name_their_key(assignment, message):
    with pytest.raises(UsageError, match=message):
        load_settings(None, [assignment])


@pytest.mark.parametrize(
    "encode",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.upper().encode(),
    ],
)
def test_files_as_people_save_them(encode, tmp_path):
    (tmp_path / "s.toml").write_bytes(encode('# 24° is too strict\n[rh]\nmin = 0.9\n[kd]\nsource = "file"\n'))
    assert load_settings(tmp_path / "s.toml") == Settings(rh={"min": 0.9}, kd={"source": "file"})


def test_a_value_in_an_unknown_code_page_is_refused(tmp_path):
    (tmp_path / "s.toml").write_bytes('radar.id = "Sürgavere"'.encode("cp1252"))
    with pytest.raises(UsageError, match="UTF-8"):
        load_settings(tmp_path / "s.toml")


def test_a_decimal_comma_is_named(tmp_path):
    (tmp_path / "s.toml").write_text("[rh]\nmin = 0,9\n")
    with pytest.raises(UsageError, match=r"s\.toml: .*line 2.*point"):
        load_settings(tmp_path / "s.toml")


def test_the_command(tmp_path):
    assert tomllib.loads(dpqc("settings", "--set", "rh.min=0.85").stdout)["rh"]["min"] == 0.85
    assert "rh.min" in dpqc("run", tmp_path, "-o", tmp_path / "out", "--set", "rh.mim=1", status=2).stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "text",
    [
        "2013-05-20 12:30",
        "2013-05-20T12:30:00Z",
        "2013-05-20T07:30-05:00",
        "2013/05/20 12:30",
        "2013-05-20 14:30 UTC+2",
        "20130520_1230",
        "20 May 2013 12:30",
        "5/20/2013 12:30 PM",
        "20/05/2013 12:30",
        "20.05.2013 12:30 UTC",
        "May 20, 2013 12:30",
    ],
)
def test_spellings_of_a_time(text):
    assert parse_time(text) == datetime(2013, 5, 20, 12, 30)


@pytest.mark.parametrize(
    "text",
    [
        "05/06/2013",
        "12:30",
        "2013-13-01",
        "2013-05-20 12:30 CST",
        "41414",
        "soon",
        "20/05/13",
        "130520",
        "2013-05-20 12:00 -2500",
    ],
)
def test_unclear_times_are_refused(text):
    with pytest.raises(UsageError, match=text):
        parse_time(text)


def test_an_end_includes_its_day_or_minute():
    assert parse_time("2013-05-20", end=True) == datetime(2013, 5, 20, 23, 59, 59)
    assert parse_time("2013-05-20 14:33", end=True) == datetime(2013, 5, 20, 14, 33, 59)


def test_table_2_loads_as_printed_and_is_written_alike(tmp_path):
    paper = real_data().parent / "paper.txt"
    if not paper.exists():
        pytest.skip("the paper's text is not beside the test data")
    text = paper.read_text()
    table = text[text.index("QC Parameter File") : text.index("Table 2. The DPQC")]
    (tmp_path / "klix.txt").write_text(table)
    settings = load_settings(tmp_path / "klix.txt")
    assert settings.model_dump() == Settings(sectors=[{"azimuth": [210, 25], "range_km": [0, 200]}]).model_dump()
    assert format_parameter_file(settings, datetime(2013, 7, 3, 14, 33), math.nan, {}).split() == table.split()


def test_our_parameter_file_loads_back(tmp_path):
    text = format_parameter_file(UNUSUAL, datetime(2013, 7, 3), 4256.123, {"Source": "odd\nMin dBZ: 99"})
    (tmp_path / "p.txt").write_text(text)
    assert (
        load_settings(tmp_path / "p.txt").model_dump()
        == UNUSUAL.updated({"qc_height.km": 4256.123 / 1000 - 1}).model_dump()
    )


def test_a_misspelt_row_is_refused(tmp_path):
    (tmp_path / "p.txt").write_text("QC Parameter File\nRH_Thresh_Test: 0.8\nMin dBZZ: 5\n")
    with pytest.raises(UsageError, match=r"line 3.*Min dBZ"):
        load_settings(tmp_path / "p.txt")
