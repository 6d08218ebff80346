"""The auto profile. Its skill on sites that it has not seen is measured by training/score.py."""

import sys

import numpy as np
import pytest
import xarray as xr
from support import ROOT, START, dpqc, make_sweep, real_data, real_file, small_volume, stacks_of, write_uf

from dpqc_dask import (
    DpqcWarning,
    Settings,
    apply_qc,
    explain,
    load_settings,
    open_campaign,
    open_store,
    read_volume,
    reprocess,
    stats,
    whatif,
)
from dpqc_dask.settings.parameter_file import format_parameter_file
from dpqc_dask.steps.auto import features, network

AUTO = Settings(profile="auto")
SCORED = AUTO.updated({"auto_score.enabled": True})
BIT = 1 << 15


def lowest(prefix):
    return read_volume(real_file(prefix))["sweep_0"].to_dataset()


def share_kept(sweep, where, settings=AUTO):
    gates = where(sweep).broadcast_like(sweep["DZ"]).values
    assert gates.sum() > 300
    return (apply_qc(sweep, settings)["qc_flags"].values[gates] == 0).mean()


@pytest.fixture(scope="module")
def klbb():
    return lowest("KLBB")


def test_the_compiled_network_is_the_one_in_the_file():
    inputs = np.random.default_rng(0).random((features.FEATURES, 700), "f4")
    cells = np.r_[0:300, 301:700:3]
    for row, kind in enumerate(network.KINDS):
        values = inputs.astype(float)
        for layer in map(np.array, network.networks_of(network.LATEST)[kind]):
            values = layer[:, :1] + layer[:, 1:] @ (values if values.shape == inputs.shape else values.clip(0))
        odds = np.full(700, np.nan, "f4")
        network.log_odds(network.shipped(network.LATEST).cells[row], inputs, cells, odds)
        np.testing.assert_allclose(odds[cells], values[0, cells], atol=1e-3)
        assert np.isnan(odds).sum() == 700 - cells.size


def test_box_means_are_those_of_a_plain_sum():
    rng = np.random.default_rng(1)
    dbz = np.where(rng.random((360, 120)) < 0.5, rng.uniform(5, 50, (360, 120)), np.nan).astype("f4")
    none, angles, range_m = dbz[:0], np.arange(360, dtype="f4"), np.arange(120, dtype="f4") * 250
    rays, cells, found = features.describe_cells(
        dbz, none, none, none, none, angles, 0 * angles, range_m, 360.0, 1.0, 5.0
    )
    for ray, cell in ((0, 0), (359, 29), (100, 14)):
        box = dbz[np.arange(ray - 8, ray + 9) % 360, max(cell - 15, 0) * 4 : (cell + 16) * 4]
        echo, _, mean = found[3 * features.PER_BOX :, (rays == ray) & (cells == cell)][:3, 0]
        assert echo == pytest.approx(np.isfinite(box).sum() / (17 * 4 * (cell + 16 - max(cell - 15, 0))), abs=1e-4)
        assert mean * 70 - 10 == pytest.approx(np.nanmean(box), abs=0.05)


def test_the_score_decides_and_is_kept_for_removed_gates(klbb):
    for least in (0.1, 0.5, 0.9):
        result = apply_qc(klbb, SCORED.updated({"auto.min_score": least}))
        score, flags, dbz = (result[name].values for name in ("auto_score", "qc_flags", "DZ"))
        assert (np.isfinite(score) == np.isfinite(dbz)).all()
        assert ((flags == BIT) == ((dbz >= 5) & (score < np.float32(least)))).all()
        assert set(np.unique(flags)) == {0, 1, 2, BIT}
    assert result["qc_flags"].attrs["flag_meanings"].split()[-1] == "auto"


def test_asking_for_scores_or_for_weak_echo_changes_no_verdict(klbb):
    plain, strong = apply_qc(klbb, AUTO)["qc_flags"].values, klbb["DZ"].values >= 5
    assert (apply_qc(klbb, SCORED)["qc_flags"].values == plain).all()
    weak = apply_qc(klbb, AUTO.updated({"cz.min": -20}))["qc_flags"].values
    assert (weak[strong] == plain[strong]).all()
    assert {0, BIT} <= set(np.unique(weak[~strong]))
    beside_paper = apply_qc(klbb, Settings().updated({"auto_score.enabled": True}))
    xr.testing.assert_equal(beside_paper.drop_vars("auto_score"), apply_qc(klbb))


def test_neither_north_nor_the_order_of_rays_matters(klbb):
    shuffled = klbb.isel(azimuth=np.random.default_rng(0).permutation(klbb.sizes["azimuth"]))
    turned = shuffled.assign_coords(azimuth=(shuffled["azimuth"] + 180) % 360)
    again = apply_qc(turned, SCORED).assign_coords(azimuth=shuffled["azimuth"]).sortby("azimuth")
    np.testing.assert_array_equal(again["auto_score"], apply_qc(klbb, SCORED)["auto_score"].sortby("azimuth"))


def test_sectors_overrule_it_and_the_papers_tests_can_join_it(klbb):
    result = apply_qc(klbb, AUTO.updated({"sectors": [{"azimuth": [270, 300]}]}))
    assert result["CZ"].sel(azimuth=slice(270, 300)).count() == 0 < apply_qc(klbb, AUTO)["CZ"][540:600].count()
    assert result["RH"].min() < 0.8
    strict = apply_qc(klbb, AUTO.updated({"auto.replaces": ["dr", "sd", "kd", "ap"], "rh.qc_height_km": 50}))
    assert strict["RH"].where(strict["qc_flags"] == 0).min() >= 0.8
    with pytest.warns(DpqcWarning, match=r"rh\.min will have no effect"):
        apply_qc(make_sweep(), AUTO.updated({"rh.min": 0.9}))
    with pytest.warns(DpqcWarning, match="without profile=auto"):
        apply_qc(make_sweep(), Settings().updated({"auto.min_score": 0.9}))


def test_a_parameter_file_names_the_tests_that_did_not_run(tmp_path):
    (path := tmp_path / "params.txt").write_text(format_parameter_file(AUTO, START, np.nan, {}))
    assert " ".join(path.read_text().splitlines()[1].split()).startswith("Tests_Not_Run: RH DR SD KD AP,")
    assert load_settings(path) == AUTO


def test_false_echo_has_no_part_in_the_phase(klbb):
    paper, auto = apply_qc(klbb), apply_qc(klbb, AUTO)
    rain = (klbb["DZ"] >= 30) & (klbb["RH"] > 0.97)
    for name, tolerance in (("PH", 0.01), ("KD", 0.3)):
        differences = abs(auto[name] - paper[name]).where(rain).values
        assert np.isfinite(differences).sum() > 0.95 * rain.sum()
        assert np.nanquantile(differences, 0.95) <= tolerance


def test_a_known_melting_level_helps_only_its_layer(klbb):
    plain, told = (apply_qc(sweep, SCORED)["auto_score"] for sweep in (klbb, klbb.assign(melting_level=3950.0)))
    km = klbb["range"].where((told > plain).any("azimuth")) / 1000
    assert not (told < plain).any()
    assert 105 < km.min() < km.max() < 180


@pytest.mark.parametrize(
    ("prefix", "where", "least", "most"),
    [
        ("KTLX20190715", lambda s: (s["DZ"] >= 20) & (s["range"] > 300e3), 0.97, 1),  # beyond the dual-pol range
        ("KFWS", lambda s: (s["DZ"] >= 50) & (s["RH"] < 0.95) & (s["range"] > 60e3), 0.995, 1),  # hail
        ("MC3E_NPOL", lambda s: (s["DZ"] >= 55) & (s["range"] > 60e3), 1, 1),  # hail, in an RHI
        ("SUR210819000847", lambda s: (s["DZ"] >= 15) & (s["RH"] < 0.97) & (s["elevation"] > 3), 0.99, 1),  # melting
        ("KLOT20210215", lambda s: (s["DZ"] >= 5) & (s["DZ"] < 10), 0.98, 1),  # weak snow
        ("2014-08-10", lambda s: (s["DZ"] >= 25) & (s["RH"] > 0.95), 0.99, 1),  # X band
        ("KLIX", lambda s: (s["DZ"] >= 25) & (s["range"] > 100e3), 0.97, 1),  # single-pol, and never trained on
        ("KLOT20201019", lambda s: (s["DZ"] >= 5) & (s["range"] < 60e3), 0, 0.01),  # birds
        (
            "SUR210819000227",
            lambda s: (s["ZT"] >= 5) & (abs(s.azimuth - 120) < 25) & (s.range > 150e3),
            0,
            0.03,
        ),  # spikes
    ],
)
def test_hard_kinds_of_echo(prefix, where, least, most):
    assert least <= share_kept(lowest(prefix), where) <= most


def test_the_shipped_weights_fit_the_features(monkeypatch):
    """On volumes that they were trained on, so this guards against a mismatch, and measures no skill."""
    monkeypatch.setenv("DPQC_TEST_DATA", str(real_data()))
    monkeypatch.setattr(sys, "path", [str(ROOT / "training"), *sys.path])
    import score
    import volumes

    cases = [case for case in volumes.CASES if case.pattern.startswith(("KLBB", "KVBX20190501", "KDMX2025"))]
    results = [score.errors_of(case, {"auto": AUTO}) for case in cases]
    volumes.volume_of.cache_clear()
    figures = score.percentages([own["auto"] for own in results])
    targets = {"false echo": 0.4, "weather": 0.7, "showers": 3, "cores": 1}
    targets |= {"weather, DR -2.5 dB": 1, "weather, DR +2.5 dB": 1, "weather, RH 5% low": 1}
    assert figures.keys() == targets.keys()
    assert all(figures[name] <= most for name, most in targets.items()), figures
    single_pol = score.percentages([own["auto, single-pol"] for own in results])
    assert single_pol["weather"] < 2
    assert single_pol["false echo"] < 25


@pytest.mark.parametrize("shape", [(1, 1), (1, 50), (3, 2), (400, 1)])
def test_tiny_and_odd_sweeps(shape):
    dbz = np.full(shape, 30.0)
    dbz[0, 0] = np.inf
    sweep = make_sweep(azimuth=np.zeros(shape[0]), DZ=30.0).isel(range=slice(shape[1]))
    for values in (dbz, dbz * np.nan):
        result = apply_qc(sweep.assign(DZ=(sweep["DZ"].dims, values.astype("f4"))), SCORED)
        assert (np.isfinite(result["auto_score"]) == ~np.isnan(values)).all()


def test_runs_stacks_and_studies_agree(series, store, tmp_path):
    write_uf(series / "shorter.uf", small_volume(np.datetime64("2013-05-20T13").item(), rays=72, gates=150))
    reprocess(series, store, SCORED, workers=0)
    (stored,) = stacks_of(open_store(store)).values()
    (lazy,) = stacks_of(apply_qc(open_campaign(series), SCORED)).values()
    for name in ("qc_flags", "auto_score"):
        np.testing.assert_array_equal(stored[name], lazy[name])
    removed = int((stored["qc_flags"] == BIT).sum())
    assert stats(store).set_index("test").loc["auto", "gates"] == removed > 0

    table = whatif(store, "auto.min_score=0.05,0.95", workers=0).query("test == 'auto'")["gates"].tolist()
    judged = stored["auto_score"].where(stored["qc_flags"].isin([0, BIT]))
    assert table == [removed, *(int((judged < np.float32(least)).sum()) for least in (0.05, 0.95))]
    assert table[1] < table[0] < table[2]

    titles = [axes.get_title() for axes in explain(series / "shorter.uf", settings=AUTO).axes]
    assert any("auto_score before the auto test" in title for title in titles)
    assert not any("rh test" in title for title in titles)
    dpqc("export", store, "-o", tmp_path / "uf", "--workers", 0, "--wrap-phase")
    assert load_settings(next((tmp_path / "uf").rglob("*.txt"))) == SCORED
