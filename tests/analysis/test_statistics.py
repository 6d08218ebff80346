import shutil
from collections import Counter
from os.path import basename

import numpy as np
import pandas as pd
import pytest
from support import dpqc, no_compute, real_file, removed_by, stacks_of, write_series
from test_algorithm import COLUMNS, REFERENCE

from dpqc_dask import (
    Settings,
    apply_qc,
    clutter_map,
    open_campaign,
    open_store,
    open_volume,
    reprocess,
    stats,
    whatif,
)
from dpqc_dask.analysis.tables import write_table
from dpqc_dask.model.errors import UsageError
from dpqc_dask.model.flags import BIT, PAPER_TESTS
from dpqc_dask.run import tasks

COUNTS = ["gates", "gates_failed", "gates_only"]


def assert_counts_from_flags(store, site, time):
    sweeps = list(open_volume(store, site, time).children.values())
    table = stats(store, sites=site, start=time, end=time).set_index("test")
    flags, dbz = (np.concatenate([sweep[name].values.ravel() for sweep in sweeps]) for name in ("qc_flags", "DZ"))
    low = min(sweeps, key=lambda sweep: float(sweep["sweep_fixed_angle"]))
    rain = ((10 ** (low["DZ"].astype(float).clip(max=53) / 10) / 300) ** (1 / 1.4) * low["range"]).fillna(0).values
    for test, row in table.drop(["no_echo", "restored"], errors="ignore").iterrows():
        first, on_lowest = (
            (f == 0) if test == "kept" else removed_by(f, test) for f in (flags, low["qc_flags"].values)
        )
        assert row["gates"] == first.sum()
        if test != "kept":
            assert (row["gates_failed"], row["gates_only"]) == (
                (flags & BIT[test] != 0).sum(),
                (flags == BIT[test]).sum(),
            )
        assert row["echo_share"] == pytest.approx(first.sum() / (flags != 1).sum())
        assert row["heavy_echo_share"] == pytest.approx((first & (dbz >= 35)).sum() / (dbz >= 35).sum())
        assert row["rain_share"] == pytest.approx(rain[on_lowest].sum() / rain.sum(), abs=1e-6)
    return table


@pytest.mark.parametrize(("site", "time"), [("KLBB", "2016-06-01"), ("KLOT", "2021-07-29"), ("SEANG", "2015-10-18")])
def test_tables_equal_counts_from_the_flags(real_store, site, time):
    assert list(assert_counts_from_flags(real_store, site, time).index) == [*PAPER_TESTS, "kept"]


def test_tables_give_the_reference_counts(real_store):
    lowest = stats(real_store, "elevation", sites="KLBB").query("elevation == 0.5")
    tables = [
        lowest,
        stats(real_store, sites="KLBB"),
        stats(real_store, sites="KTLX"),
        stats(real_store, start="2021-07-29", end="2021-07-29"),
    ]
    for table, (_, _, echo, removed, kept) in zip(tables, REFERENCE, strict=True):
        gates = table.set_index("test")["gates"]
        assert gates.drop("no_echo").sum() == echo
        np.testing.assert_allclose(gates[list(COLUMNS[:3])], removed[:3], atol=3)
        assert abs(gates["kept"] - kept) < 0.002 * echo


@pytest.mark.parametrize("by", ["site", "year,month", "day,hour", "site,elevation"])
def test_groups_add_up(real_store, by):
    grouped, total = stats(real_store, by), stats(real_store).set_index("test")
    assert (
        grouped.groupby("test", sort=False)[[*COUNTS, "sweeps_skipped"]]
        .sum()
        .equals(total[[*COUNTS, "sweeps_skipped"]])
    )
    np.testing.assert_allclose(grouped.groupby(by.split(","), dropna=False)["echo_share"].sum(), 1)


def test_group_labels_and_skips(real_store):
    row = stats(real_store, "site,year,month,day,hour", sites="KLIX").set_index("test").loc["rh"]
    assert row[["site", "year", "month", "day", "hour", "sweeps_skipped"]].tolist() == [
        "KLIX",
        2005,
        "2005-08",
        "2005-08-28",
        18,
        14,
    ]


def test_tables_follow_a_replacement_and_need_no_gates(series, filled_store):
    reprocess(min(series.iterdir()), filled_store, overrides=["profile=enhanced", "rh.min=0.97"], workers=0)
    table = assert_counts_from_flags(filled_store, "SIMA", "2013-05-20 12:00")
    assert table["gates"]["restored"] == int((open_store(filled_store)["SIMA/ppi_500m"]["qc_restored"] > 0).sum()) > 0
    before = stats(filled_store)
    for name in ("qc_flags", "CZ", "DZ", "azimuth"):
        shutil.rmtree(filled_store / "SIMA/ppi_500m" / name)
    assert stats(filled_store).equals(before)


def test_table_files(filled_store, tmp_path):
    expected = stats(filled_store, "site")
    for name, read in (("t.csv", pd.read_csv), ("t.PARQUET", pd.read_parquet), ("t.json", pd.read_json)):
        dpqc("stats", filled_store, "--by", "site", "-o", tmp_path / name)
        pd.testing.assert_frame_equal(read(tmp_path / name), expected, check_dtype=False)
    assert ".parquet" in dpqc("stats", filled_store, "-o", tmp_path / "t.xls", status=2).stderr
    assert "did you mean 'month'" in dpqc("stats", filled_store, "--by", "mnth", status=2).stderr
    write_table(pd.DataFrame({"text": ["=1+1", "@x", "plain"], "number": [-1, 2, 3]}), tmp_path / "safe.csv")
    assert (tmp_path / "safe.csv").read_text().split() == ["text,number", "'=1+1,-1", "'@x,2", "plain,3"]


def assert_rows_equal_full_runs(table, inputs, tmp_path, by=None, base=()):
    flags = {}
    for number, (variant, rows) in enumerate(table.groupby("variant", sort=False)):
        store = tmp_path / f"{number}.zarr"
        reprocess(inputs, store, overrides=[*base, *(variant.split() if variant != "base" else ())], workers=0)
        expected = stats(store, by)
        pd.testing.assert_frame_equal(
            rows[rows["test"].isin(expected["test"])][expected.columns].reset_index(drop=True),
            expected,
            check_dtype=False,
        )
        flags[variant] = np.concatenate(
            [stack["qc_flags"].values.ravel() == 0 for stack in stacks_of(open_store(store)).values()]
        )
        changes = [(flags[variant] & ~flags["base"]).sum(), (~flags[variant] & flags["base"]).sum()]
        for part in (rows["test"] == "kept", rows["test"] != "kept"):
            assert rows[part][["gates_gained", "gates_lost"]].sum().tolist() == changes


def test_each_whatif_row_equals_a_full_run_on_real_files(tmp_path):
    inputs = [real_file("KFWS"), real_file("SUR210819000847")]
    table = whatif(inputs, ["rh.min=0.7,0.9", "profile=enhanced", "calibration.dbz=3"], by="site,elevation", workers=0)
    assert_rows_equal_full_runs(table, inputs, tmp_path, "site,elevation")


def test_a_grid_on_a_cluster_with_a_bad_file(series, tmp_path, client):
    (series / "bad").write_text("junk")
    table = whatif(series, {"sd.window": "7:11:4", "kd.enabled": [True, False]}, grid=True, client=client)
    assert (table["variant"].nunique(), list(table.attrs["failed"])) == (5, [str(series / "bad")])
    assert_rows_equal_full_runs(table, series, tmp_path)


def test_whatif_on_a_store_uses_its_settings_and_decodes_once(series, store, tmp_path, monkeypatch):
    (tmp_path / "levels.csv").write_text("time,melting_level_m\n2013-05-20 12:00,1800\n")
    reprocess(series, store, soundings=tmp_path / "levels.csv", workers=0)
    reprocess(min(series.iterdir()), store, overrides=["dr.max=2"], workers=0)
    decoded, decode = Counter(), tasks.decode
    monkeypatch.setattr(
        tasks, "decode", lambda files, *rest: decoded.update(map(basename, files)) or decode(files, *rest)
    )
    table = whatif(store, "rh.min=0.7:0.9:0.1", workers=0)
    assert table["rh.min"].dropna().unique().tolist() == [0.7, 0.8, 0.9]
    assert table.query("variant == 'base'")[COUNTS].equals(stats(store)[COUNTS])
    assert list(decoded.values()) == [1] * 6


def test_a_sample_is_seeded_and_drawn_from_the_selection(series):
    write_series(series, 6, "SIMB")
    one, same, other = (
        whatif(series, "rh.min=0.9", sample=3, seed=seed, sites="SIMB", workers=0) for seed in (1, 1, 2)
    )
    assert (one.attrs["volumes"], one.equals(same), one.equals(other)) == (3, True, False)


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ("rh.mn=1", "did you mean"),
        ("rh.min=0.9:0.7:0.1", "start:stop:step"),
        ("rh.min=0:1:0", "start:stop:step"),
        ("rh.min", "give values"),
        ("sd.window=14", "odd"),
        ("max_range_km=5", "acts before the tests"),
    ],
)
def test_bad_variations(series, vary, message):
    with pytest.raises(UsageError, match=message):
        whatif(series, vary, workers=0)


@pytest.mark.slow
def test_clutter_maps(tmp_path, store):
    folder = write_series(tmp_path / "in", 20, rays=720, gates=40, elevations=(1.5, 0.5))
    reprocess(folder, store, workers=0)
    stack = open_store(store)["SIMA/ppi_500m"]
    with no_compute():
        lazy = clutter_map(stack)
    clutter, flags = lazy.compute(), stack["qc_flags"].values[:, 1].reshape(20, 360, 2, 40)
    assert (clutter["observations"] == 40).all()
    np.testing.assert_allclose(clutter["echo"], (flags != 1).mean((0, 2)), atol=1e-6)
    np.testing.assert_allclose(clutter["removed"].sel(test="sd"), removed_by(flags, "sd").mean((0, 2)), atol=1e-6)
    assert clutter_map(apply_qc(open_campaign(folder), Settings())["SIMA/ppi_500m"]).compute().equals(clutter)
