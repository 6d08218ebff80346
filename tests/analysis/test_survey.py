"""`survey`, and the warning of a biased DR."""

import gzip
import json
import warnings
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from support import START, dpqc, real_data, real_file, small_volume, stacks_of, write_series, write_uf

from dpqc_dask import DpqcWarning, Settings, open_store, report, reprocess, survey
from dpqc_dask.analysis.surveying.days import Day, add_clutter_levels
from dpqc_dask.analysis.tables import write_table
from dpqc_dask.catalog.melting import load_melting_levels
from dpqc_dask.catalog.schedules import read_calibration
from dpqc_dask.errors import UsageError
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.model.selection import Selection
from dpqc_dask.read.decode import read_file
from dpqc_dask.run.dr_bias import DrLevels


def changed(volume, days=0, sweeps=slice(None), **offsets):
    def change(sweep):
        fields = {name: sweep.values(name) + np.float32(offsets.get(name, 0)) for name in sweep.fields}
        return replace(sweep, fields=fields, time=sweep.time + np.timedelta64(days, "D"))

    later = volume.time + timedelta(days=days)
    return replace(volume, sweeps=[change(sweep) for sweep in volume.sweeps[sweeps]], start=later)


def write_cfradial(path, volume):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(encode_cfradial(volume, list(volume.sweeps[0].fields)))


@pytest.fixture(scope="module")
def surveyed():
    names = "KLBB KLOT20210729 KLOT20210215 KVBX20190501 KLSX KLIX cor-main SUR210819000227 SUR210819000847 sgpxsapr"
    table = survey([real_file(name) for name in names.split()], workers=0)
    return table.set_index(table["site"] + " " + table["date"].str[:7])


@pytest.mark.parametrize(
    ("day", "offset", "dip"),
    [
        ("KLBB 2016-06", 0.0, 3650),
        ("KLOT 2021-07", 0.15, 4550),
        ("KLOT 2021-02", -0.13, None),
        ("SURGAVERE 2021-08", 2.1, 2350),
        ("COROZAL 2013-11", -1.5, 4250),
        ("XSAPR_1 2020-02", -2.68, None),
        ("KVBX 2019-05", None, None),
        ("KLSX 2013-02", None, None),
        ("KLIX 2005-08", None, None),
    ],
)
def test_offsets_and_melting_layers_of_real_days(surveyed, day, offset, dip):
    row = surveyed.loc[day]
    assert row["dr"] == pytest.approx(np.nan if offset is None else offset, abs=0.2, nan_ok=True)
    assert row["melting_layer_m"] == pytest.approx(dip or np.nan, abs=150, nan_ok=True)
    assert 100 <= row["melting_level_m"] - dip <= 500 if dip else np.isnan(row["melting_level_m"])


def test_evidence_that_disagrees_shows_in_the_spread(surveyed):
    assert surveyed["dr_spread"]["COROZAL 2013-11"] > 0.5 > 0.15 > surveyed["dr_spread"]["KLBB 2016-06"]


def test_added_offsets_are_recovered(tmp_path):
    volume = read_file([real_file("KLBB")], Settings().updated({"max_range_km": 120}))
    for day, offsets in enumerate([{}, {"DR": -2.5}, {"DR": 1.3, "DZ": 3}]):
        write_cfradial(tmp_path / "in" / f"{day}.nc", changed(volume, day, **offsets))
    table = survey(tmp_path / "in", overrides="calibration.dr=1", workers=0)
    np.testing.assert_allclose(table["dr"] - table["dr"][0], [0, 2.5, -1.3], atol=0.1)
    np.testing.assert_allclose(table["clutter_dbz"] - table["clutter_dbz"][0], [0, 0, 3], atol=0.5)
    assert abs(table["dr"][0]) < 0.2


def test_the_table_steers_a_run_as_it_is(tmp_path, store):
    files, table, page = sorted(real_data().glob("sigmet/SUR*")), tmp_path / "s.csv", tmp_path / "s.html"
    warned = dpqc("run", *files, "-o", store, "--workers", 0).stderr
    assert warned.count("the DR of SURGAVERE reads about 2.1 dB too low") == 1
    assert "--set calibration.dr=2.1" in warned
    report(store, page)
    assert "the DR of SURGAVERE reads about 2.1 dB too low" in page.read_text()

    dpqc("survey", *files, "-o", table, "-o", page, "--workers", 0)
    assert page.read_text().count("data:image/png") == 1
    done = dpqc("run", *files, "-o", store, "--calibration", table, "--soundings", table, "--workers", 0)
    assert "too low" not in done.stderr
    assert done.stderr.count("warning") == done.stderr.count("used at C band") == 1
    for stack in stacks_of(open_store(store)).values():
        assert stack["melting_level"] == pd.read_csv(table)["melting_level_m"][0]
    report(store, page)
    assert "Biased DR" not in page.read_text()


def test_a_row_serves_its_whole_day_and_a_blank_one_nothing(surveyed, tmp_path):
    write_table(surveyed, path := tmp_path / "survey.csv")
    with warnings.catch_warnings(action="error"):
        levels, offsets = load_melting_levels(str(path), "", Selection()), read_calibration(str(path))
    day = pd.Timestamp("2016-06-01").to_pydatetime()
    found = [levels.nearest("KLBB", day + timedelta(hours=hours), 12) for hours in (-0.1, 0, 23.99, 24.1)]
    assert [bool(level) for level in found] == [False, True, True, False]
    assert offsets["KLSX", pd.Timestamp("2013-02-06").date()] == ()
    write_table(surveyed.loc[["KLSX 2013-02"]], path)
    with pytest.warns(DpqcWarning, match="gives no melting level"):
        assert load_melting_levels(str(path), "", Selection()).by_site == {}


@pytest.mark.parametrize("layout", ["%m/%d/%Y", "%d/%m/%y"])
def test_a_table_survives_a_spreadsheet_and_printing(layout, surveyed, tmp_path):
    table = surveyed[surveyed["date"] == "2016-06-01"]
    write_table(table, path := tmp_path / "survey.csv")
    expected = read_calibration(str(path))
    assert any(expected.values())
    rewritten = table.assign(date=pd.to_datetime(table["date"]).dt.strftime(layout))
    for text in (rewritten.to_csv(index=False), rewritten.to_string(index=False)):
        path.write_text(text)
        assert read_calibration(str(path)) == expected


def test_a_sample_of_each_day_is_read_on_workers(tmp_path, client):
    folder = write_series(tmp_path / "in", 14, step=timedelta(hours=1))
    write_series(folder, 1, "SIMB")
    (folder / "broken.uf").write_bytes(b"UF" * 100)
    with pytest.warns(DpqcWarning, match="leaves out 1 file that failed"):
        table = survey(folder, tmp_path / "survey.parquet", per_day=3, client=client)
    assert table[["site", "date", "volumes"]].to_numpy().tolist() == [
        ["SIMA", "2013-05-20", 3], ["SIMA", "2013-05-21", 2], ["SIMB", "2013-05-20", 1],
    ]  # fmt: skip
    assert list(table.attrs["failed"]) == [str(folder / "broken.uf")]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "survey.parquet"), survey(folder, per_day=3, workers=0))
    with pytest.raises(UsageError, match="must end in"):
        survey(folder, "survey.txt")


@pytest.mark.parametrize("profile", ["paper", "enhanced", "auto"])
@pytest.mark.slow
def test_every_profile_warns_once_for_each_biased_site(tmp_path, store, profile):
    for site, bias in (("SIMA", 0), ("SIMB", -2)):
        for minutes in (0, 5):
            volume = small_volume(START + timedelta(minutes=minutes), site, rays=360)
            write_uf(tmp_path / "in" / f"{site}{minutes}.uf", changed(volume, DR=bias))
    with pytest.warns(DpqcWarning) as caught:
        summary = reprocess(tmp_path / "in", store, Settings(profile=profile), workers=0)
    assert [str(one.message) for one in caught if "DR" in str(one.message)] == [summary.dr_biases["SIMB"]]


def test_no_calibrated_radar_is_accused(real_store, tmp_path):
    report(real_store, page := tmp_path / "report.html")
    accused = [line.split("the DR of ")[1].split()[0] for line in page.read_text().splitlines() if "the DR of" in line]
    assert accused == ["COROZAL", "SURGAVERE"]


def test_good_years_do_not_hide_a_bad_week_and_advice_counts_the_offset_in_use():
    levels = DrLevels()
    for day in range(700):
        levels.add("A", day * 86400, 2.2 if 31 <= day < 38 else 0.2, 5000, "{}")
    levels.add("B", 0, 1.7, 5000, '{"calibration": {"dr": -1}}')
    for day, level in enumerate((1.4, -2.9, 5.1)):
        levels.add("C", day * 86400, level, 5000, '{"calibration": {"dbz": 2}}')
    found = levels.warnings()
    assert "reads from 3.1 dB too low to 4.9 dB too high" in found["C"]
    assert ["join the two tables" in found[site] for site in "BC"] == [False, True]
    assert found["A"].startswith("on 7 of 700 wet days from 1970-02-01 the DR of A reads about 2.0 dB too high")
    assert "--set" not in found["A"]
    assert "--set calibration.dr=-2.5" in found["B"]


def test_a_vertical_scan_shows_its_bias(store):
    summary = reprocess(real_file("sgpxsapr"), store, workers=0)
    assert "about 2.7 dB too high" in summary.dr_biases["XSAPR_1"]


def test_a_rerun_warns_until_the_bias_is_gone(tmp_path, store):
    source, table = tmp_path / "in/a.uf", tmp_path / "survey.csv"
    write_uf(source, changed(small_volume(rays=360), DR=-2))
    first = reprocess(source, store, overrides="calibration.dr=-1", workers=0)
    surveyed = survey(source, table, workers=0)
    with pytest.warns(DpqcWarning, match="table leaves SIMA biased"):
        again = reprocess(source, store, overrides="calibration.dr=-1", calibration=table, workers=0)
    assert (again.up_to_date, again.dr_biases["SIMA"]) == (1, first.dr_biases["SIMA"])
    assert not reprocess(source, store, calibration=table, workers=0).dr_biases
    with pytest.raises(UsageError, match="name of a file"):
        reprocess(source, store, calibration=surveyed, workers=0)


def test_a_survey_adds_to_a_catalogs_table_and_may_be_that_table(tmp_path, store):
    write_uf(tmp_path / "in/a.uf", changed(small_volume(rays=360), DR=-2))
    (catalog := tmp_path / "c.toml").write_text('calibration = "own.csv"\nsources = [{url = "in/*.uf"}]')
    offset = survey(catalog, tmp_path / "survey.csv", workers=0)["dr"].item()
    (tmp_path / "own.csv").write_text(f"site,date,dbz,dr\nSIMA,{START.date()},3,0.5")
    reprocess(catalog, store, calibration=tmp_path / "survey.csv", workers=0)
    (stack,) = stacks_of(open_store(store)).values()
    assert json.loads(stack["settings"].item())["calibration"] == {"dbz": 3, "dr": offset}


@pytest.mark.slow
def test_the_sample_finds_a_days_only_shower(tmp_path):
    (folder := tmp_path / "in").mkdir()
    for hour in range(6):
        volume = changed(small_volume(START + timedelta(hours=hour), rays=360), DR=0 if hour == 0 else np.nan)
        write_uf(path := folder / f"{hour}.uf", volume)
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert survey(folder, per_day=1, workers=0)["dr"].notna().all()


def test_rh_in_rain_is_given_only_where_it_rains(surveyed):
    assert surveyed["rh_rain"][["KLBB 2016-06", "KLOT 2021-07", "COROZAL 2013-11"]].between(0.99, 1).all()
    assert surveyed["rh_rain"][["KVBX 2019-05", "KLSX 2013-02", "KLIX 2005-08"]].isna().all()


def test_a_low_rh_is_measured_and_warned_of_once_also_in_a_rerun(tmp_path, store):
    for site, bias in (("SIMA", 0), ("SIMB", -0.05)):
        for minutes in (0, 5):
            volume = small_volume(START + timedelta(minutes=minutes), site, rays=360)
            write_uf(tmp_path / "in" / f"{site}{minutes}.uf", changed(volume, RH=bias))
    sound, low = survey(tmp_path / "in", workers=0)["rh_rain"]
    assert sound > 0.98 and sound - low == pytest.approx(0.05, abs=0.003)
    for _ in range(2):
        with pytest.warns(DpqcWarning) as caught:
            summary = reprocess(tmp_path / "in", store, workers=0)
        assert [str(one.message) for one in caught if "the RH of" in str(one.message)] == [summary.low_rh["SIMB"]]
        assert f"reads {low:.2f} in rain" in summary.low_rh["SIMB"]


def test_clutter_that_no_other_volume_confirms_has_no_level(surveyed):
    assert surveyed["clutter_dbz"].isna().all() and surveyed["clutter_error_db"].isna().all()


def test_the_clutter_level_follows_a_step_within_its_error_and_is_blank_for_other_echo():
    random = np.random.default_rng(0)
    hills, birds = random.uniform(20, 55, (2, 360, 20))
    days = [Day({}, own + random.normal(0, 2, own.shape), 0.5) for own in (hills, hills, hills, hills + 3, birds)]
    add_clutter_levels(days)
    first, stepped = days[0].row, days[3].row
    assert 0 < stepped["clutter_error_db"] < 2 and days[4].row == {}
    assert stepped["clutter_dbz"] - first["clutter_dbz"] == pytest.approx(3, abs=stepped["clutter_error_db"])
    for later, is_given in ((hills + 0.5, True), (hills + 5, False)):
        add_clutter_levels([alone := Day({}, hills, 0.5, (hills, later))])
        assert ("clutter_dbz" in alone.row) == is_given
