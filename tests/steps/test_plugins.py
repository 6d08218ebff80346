"""Steps of users' own, with the examples of docs/steps.md."""

import json
import shutil
import sys

import netCDF4
import numpy as np
import pytest
import xarray as xr
from format1 import ARCHIVE
from support import ROOT, START, assert_same_stores, dpqc, make_sweep, no_compute, objects_of, small_volume, write_uf

from dpqc_dask import (
    DpqcWarning,
    apply_qc,
    clutter_map,
    derived_field,
    explain,
    export_cfradial,
    export_uf,
    gate_test,
    load_settings,
    open_campaign,
    open_store,
    open_volume,
    plot_store,
    read_volume,
    report,
    reprocess,
    stats,
    store_status,
    verify_store,
    whatif,
)
from dpqc_dask.errors import PluginError, UsageError

EXAMPLE = ROOT / "docs/examples/wide_spectrum.py"
NARROW = ["wide_spectrum.limit=2.5"]
STACK = "SIMA/ppi_500m"


def failing(flags, test):
    return flags.values & flags.attrs["flag_masks"][flags.attrs["flag_meanings"].split().index(test)] != 0


@pytest.fixture
def plugin(tmp_path):
    return shutil.copyfile(EXAMPLE, tmp_path / "mine.py")


def test_the_page_shows_its_examples():
    for path in EXAMPLE.parent.glob("*.py"):
        assert path.read_text() in (ROOT / "docs/steps.md").read_text()


def test_the_example_from_end_to_end(series, store, plugin, tmp_path):
    dpqc("run", series, "-o", store, "--plugin", plugin, "--set", NARROW[0], "--workers", 1)
    plugin.unlink()
    plain, volume = apply_qc(read_volume(min(series.iterdir())))["sweep_0"], open_volume(store, "SIMA", START)
    sweep, wide = volume["sweep_0"], (plain["SW"] > 2.5).values
    assert wide.sum() > 100
    np.testing.assert_array_equal(failing(sweep["qc_flags"], "wide_spectrum"), wide)
    rain = (10 ** (plain["CZ"].where(~wide) / 10) / 300) ** (1 / 1.4)
    np.testing.assert_allclose(sweep["RR"], rain, rtol=1e-4)
    for tree in (open_store(store), xr.open_datatree(store, engine="zarr")):
        np.testing.assert_array_equal(tree[STACK]["RR"][0, 0], sweep["RR"])
        removed = failing(tree[STACK]["qc_flags"], "wide_spectrum")
        assert (removed[0, 0] == wide).all()
        assert tree[STACK]["RR"].units == "mm/h"
    table = stats(store).set_index("test")
    assert (table["gates"]["wide_spectrum"], list(table.index[-2:])) == (removed.sum(), ["wide_spectrum", "kept"])
    assert table[["echo_share", "heavy_echo_share", "rain_share"]].sum().tolist() == pytest.approx([1, 1, 1])
    by_elevation = stats(store, "elevation").set_index(["elevation", "test"])
    assert by_elevation["gates"][1.5, "wide_spectrum"] == removed[:, 1].sum()
    assert verify_store(store, workers=0).whole
    first = {"end": START, "workers": 0}
    with netCDF4.Dataset(export_cfradial(store, tmp_path / "nc", **first).written[0]) as file:
        np.testing.assert_array_equal(file["RR"][:90].filled(np.nan), sweep["RR"])
    import pyart

    (path,) = export_uf(store, tmp_path / "uf", fields="rr", wrap_phase=True, **first).written
    np.testing.assert_allclose(
        pyart.io.read(path, file_field_names=True).get_field(0, "RR").filled(np.nan), rain, atol=0.06
    )
    assert "wide_spectrum.limit=2.5" in next((tmp_path / "uf").rglob("*.txt")).read_text()
    assert len(plot_store(store, tmp_path / "plots", fields="RR", **first).written) == 1
    report(store, tmp_path / "r.html")
    assert "wide_spectrum.limit = 2.5" in (tmp_path / "r.html").read_text()
    assert clutter_map(open_store(store)[STACK])["removed"].sel(test="wide_spectrum").max() > 0
    with pytest.raises(UsageError, match="wide_spectrum, rr; load them with --plugin"):
        whatif(store, "rh.min=0.9", workers=0)


def test_lazy_stacks_whatif_and_explain_agree_with_a_run(series, store, plugin, client):
    write_uf(max(series.iterdir()), short := small_volume(START.replace(minute=25), rays=60, gates=120))
    del short.sweeps[0].fields["SW"]
    write_uf(series / "other.uf", small_volume(site="SIMB"))
    write_uf(max(series.iterdir()), short)
    with pytest.warns(DpqcWarning, match="tests wide_spectrum"):
        reprocess(series, store, client=client, plugins=[plugin], overrides=NARROW)
    with no_compute():
        lazy = apply_qc(open_campaign(series, plugins=plugin, overrides=NARROW))[STACK].to_dataset()
    for name, values in client.compute(lazy[["qc_flags", "RR", "skipped_tests"]]).result().items():
        np.testing.assert_array_equal(values, open_store(store)[STACK][name], err_msg=name)
    assert store_status(store)["sites"]["SIMA"]["skipped_tests"] == {"wide_spectrum": 1}
    table = whatif(series, "wide_spectrum.limit=2.5", plugins=plugin, workers=0)
    varied, expected = table[table["variant"] != "base"].set_index("test"), stats(store).set_index("test")
    np.testing.assert_allclose(varied[expected.columns], expected)
    assert varied["gates_lost"]["wide_spectrum"] == varied["gates_lost"]["kept"] == expected["gates"]["wide_spectrum"]
    titles = [axes.get_title() for axes in explain(min(series.iterdir()), plugins=plugin, overrides=NARROW).axes]
    assert any("after the wide_spectrum test" in title for title in titles)
    assert any("RR: Rain rate" in title for title in titles)


def test_settings_are_checked_like_ours(plugin):
    assert (
        "[wide_spectrum]\nenabled = true\nlimit = 3.0"
        in load_settings(None, ["wide_spectrum.limit=3"], plugins=plugin).to_toml()
    )
    for change, cause in (("wide_spectrum.limt=3", r"mean 'wide_spectrum\.limit'"), ("RR.a=high", r"rr\.a: should be")):
        with pytest.raises(UsageError, match=cause):
            load_settings(None, [change], plugins=plugin)
    with pytest.raises(UsageError, match="unknown key 'plugins'"):
        load_settings(None, {"plugins": [str(plugin)]})


def test_a_change_to_the_source_or_its_helper_redoes_the_volumes(series, filled_store, tmp_path, client):
    shutil.copytree(filled_store, tmp_path / "before.zarr")
    (tmp_path / "helper.py").write_text("def limit():\n    return 2\n")
    text = "from dpqc_dask import gate_test\nimport helper\n"
    text += "@gate_test\ndef wide(sweep):\n    return sweep.SW > helper.limit()\n"
    (plugin := tmp_path / "mine.py").write_text(text)

    def run():
        return reprocess(series, filled_store, client=client, plugins=plugin).processed

    assert (run(), run()) == (6, 0)
    removed = stats(filled_store).set_index("test")["gates"]["wide"]
    (tmp_path / "helper.py").write_text("def limit():\n    return 3\n")
    assert run() == 6
    assert 0 < stats(filled_store).set_index("test")["gates"]["wide"] < removed
    plugin.write_text(text.replace(">", ">="))
    assert (run(), reprocess(series, filled_store, workers=0).processed) == (6, 6)
    assert_same_stores(filled_store, tmp_path / "before.zarr")
    assert not list(filled_store.glob("*/*/qc_wide/c.*"))


def test_a_module_a_function_and_an_entry_point(series, tmp_path, monkeypatch, client):
    (package := tmp_path / "site/theirs").mkdir(parents=True)
    (package / "__init__.py").write_text("from .steps import RR, wide_spectrum\n")
    shutil.copy(EXAMPLE, package / "steps.py")
    monkeypatch.syspath_prepend(package.parent)
    reprocess(series, tmp_path / "named.zarr", client=client, plugins="theirs", overrides=NARROW)
    assert "theirs" not in sys.modules
    (package.parent / "theirs-1.dist-info").mkdir()
    (package.parent / "theirs-1.dist-info/METADATA").write_text("Name: theirs\nVersion: 1\n")
    (package.parent / "theirs-1.dist-info/entry_points.txt").write_text("[dpqc_dask.plugins]\ntheirs = theirs\n")
    monkeypatch.syspath_prepend(tmp_path)
    reprocess(series, tmp_path / "installed.zarr", client=client, overrides=NARROW)
    assert_same_stores(tmp_path / "named.zarr", tmp_path / "installed.zarr")

    def above(limit):
        return gate_test(name="strong")(lambda sweep: limit < sweep["CZ"])

    runs = [reprocess(series, tmp_path / "f.zarr", client=client, plugins=[above(limit)]) for limit in (40, 40, 45)]
    assert [run.processed for run in runs] == [6, 0, 6]


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("x = (", r"mine\.py, line 2: SyntaxError"),
        ("\nimport absent_module", r"mine\.py, line 3: .*absent_module"),
        ("", "no function marked"),
        ("@gate_test\ndef rh(sweep): ...", "line 2: the name 'rh' is taken"),
        ("@gate_test(needs=['ZDR'])\ndef mine(sweep): ...", "unknown field 'ZDR': did you mean 'DR'"),
        ("@gate_test\ndef mine(sweep, *, limit): ...", "'limit' of mine needs a default"),
        ("import threading\nL = threading.Lock()\n@gate_test\ndef mine(sweep): return L", "cannot be sent"),
    ],
)
def test_one_that_cannot_load_stops_the_run_before_it_writes(source, cause, series, store, plugin):
    plugin.write_text(f"from dpqc_dask import gate_test\n{source}")
    with pytest.raises(PluginError, match=cause):
        reprocess(series, store, plugins=plugin, workers=0)
    assert not store.exists()


@pytest.mark.parametrize(
    ("body", "cause"),
    [("return 1 / 0", "line 4: ZeroDivisionError"), ("return sweep.CZ", "line 2: mine must give true or false")],
)
def test_an_error_names_the_plugin_and_its_line(body, cause, series, filled_store, plugin, client):
    plugin.write_text(f"from dpqc_dask import gate_test\n@gate_test\ndef mine(sweep):\n    {body}\n")
    before = objects_of(filled_store)
    failed = reprocess(series, filled_store, client=client, plugins=plugin).failed
    assert len(failed) == 6
    assert all(f"the plugin mine.py, {cause}" in text for text in failed.values()), failed
    assert before.items() <= objects_of(filled_store).items()


@pytest.mark.slow
def test_forty_tests_in_a_store_of_format_1(series, tmp_path):
    shutil.unpack_archive(ARCHIVE, tmp_path)
    store, path = (
        tmp_path / "store.zarr",
        write_uf(tmp_path / "a.uf", small_volume(START.replace(day=21), rays=40, gates=40, gate_spacing=2000.0)),
    )
    before = open_store(store)["SIMA/ppi_2000m"]["qc_flags"].values
    tests = [
        gate_test(name=f"ray{n}")(lambda sweep, ray=n: sweep["azimuth"] == sweep["azimuth"][ray]) for n in range(40)
    ]
    assert reprocess(path, store, plugins=tests, workers=0).processed == 1
    flags, plain = (
        open_store(store)["SIMA/ppi_2000m"]["qc_flags"],
        apply_qc(read_volume(path))["sweep_0"]["qc_flags"].values,
    )
    np.testing.assert_array_equal(flags[:2, :, :24], before)
    np.testing.assert_array_equal(flags[2, 0], np.where(plain, plain, 2 ** (15 + np.arange(40, dtype="u8")[:, None])))
    np.testing.assert_array_equal(apply_qc(read_volume(path), plugins=tests)["sweep_0"]["qc_flags"], flags[2, 0])
    assert verify_store(store, workers=0).whole


def test_range_step_precision_and_order():
    values = np.array([0.004, 0.123456, 12.3456, 2000.0, 1e7, np.inf])

    @gate_test(needs="half")
    def small(sweep):
        sweep["DZ"][:] = 0
        return sweep["half"] < 0.01

    fine = derived_field(name="fine")(lambda sweep: np.broadcast_to(values, sweep["CZ"].shape))
    half = derived_field(name="half", needs="fine", range=(0, 100), step=0.5)(lambda sweep: sweep["fine"].T)
    result = apply_qc(make_sweep(DZ=np.full((2, 6), 30.0)), plugins=[small, half, fine])
    np.testing.assert_allclose(result["fine"][0], [np.nan, np.nan, 12.3456, 2000, 1e7, np.nan], rtol=2e-5)
    np.testing.assert_array_equal(result["half"][0], [np.nan, np.nan, 12.5, 100, 100, np.nan])
    assert (result["DZ"] == 30).all()


def test_the_example_with_csu_radartools(series, store):
    from csu_radartools.csu_blended_rain import calc_blended_rain

    reprocess(min(series.iterdir()), store, plugins=EXAMPLE.with_name("csu_products.py"), workers=0)
    sweep, plain = open_volume(store, "SIMA", START)["sweep_0"], apply_qc(read_volume(min(series.iterdir())))["sweep_0"]
    known = np.isfinite(plain["CZ"] + plain["DR"] + plain["KD"]).values
    expected, _ = calc_blended_rain(
        **{key: plain[name].values[known].astype(float) for key, name in {"dz": "CZ", "zdr": "DR", "kdp": "KD"}.items()}
    )
    np.testing.assert_allclose(sweep["RC"].values[known], expected.clip(0, 500), atol=0.0051)
    assert sweep["FH"].where(sweep["CZ"] > 30).median() == 2  # rain
    assert json.loads(sweep.root.attrs["settings"])["fh"]["band"] == "S"
