"""The manual's examples, which all run beside one demo."""

import doctest
import fcntl
import inspect
import json
import os
import re
from contextlib import chdir
from datetime import timedelta
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from page_examples import COMMANDS, DOCS, code_blocks, commands_in, dpqc, run_page
from reviewing import served

import dpqc_dask
from dpqc_dask.demo import START
from dpqc_dask.demo.simulation import MELTING_LEVEL_KM, RADARS, true_rain_rate

PUBLIC = {name: getattr(dpqc_dask, name) for name in dpqc_dask.__all__}
PUBLIC |= {f"Settings.{name}": getattr(dpqc_dask.Settings, name) for name in ("updated", "to_toml")}
PAGES = sorted([*DOCS.glob("*.md"), DOCS.parent / "README.md", DOCS.parent / "cluster/README.md"])


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """The processes of a parallel run share it."""
    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    with open(folder / "demo.lock", "w") as lock, chdir(folder):
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "dpqc-demo/report.html").exists():
            dpqc("demo")
    return folder / "dpqc-demo"


@pytest.fixture
def beside_demo(demo, tmp_path, monkeypatch):
    (tmp_path / demo.name).symlink_to(demo)
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_the_tutorial_runs_and_gives_what_it_says(beside_demo, tmp_path):
    def review(_, *arguments):
        """The browser's tests work through the page."""
        with served(*arguments) as address:
            assert b"Where to look" in build_opener(ProxyHandler({}), HTTPCookieProcessor()).open(address).read()
        removed = dpqc_dask.stats(*arguments).set_index("test")["echo_share"].drop("kept")
        assert list(removed.nlargest(2).index) == ["cz", "rh"]

    stack = run_page("tutorial.md", demo=lambda _: None, review=review)["stack"]
    assert json.loads(stack["settings"].values[0])["profile"] == "auto"
    named = re.findall(r"`([\w/]+\.(?:png|nc|csv|uf\.gz))`", (DOCS / "tutorial.md").read_text())
    assert len(named) > 5 and all(
        (tmp_path / name).exists() or (tmp_path / "dpqc-demo" / name).exists() for name in named
    )
    with xr.open_dataset("rain.nc") as totals:
        rain = totals["rain"].sum("time")
        assert rain.where((rain["x"] > 0) & (rain["y"] > 0)).sum() > 0.98 * rain.sum() > 0
    pairs = pd.read_csv("series_gauges.csv")
    assert pairs["radar_mm"].corr(pairs["gauge_mm"]) > 0.95


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_in_a_docstring_runs(beside_demo, name):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("name", [name for name, one in PUBLIC.items() if inspect.isfunction(one)])
def test_a_docstring_names_each_parameter_once(name):
    section = re.search(r"^Parameters\n-+\n(.*?)\n\n", inspect.getdoc(PUBLIC[name]), re.DOTALL | re.MULTILINE)
    heads = re.findall(r"^\**(\w[\w, ]*?)(?: :.*)?$", section[1] if section else "", re.MULTILINE)
    named = [one for head in heads for one in head.split(", ")]
    assert sorted(named) == sorted(inspect.signature(PUBLIC[name]).parameters.keys() - {"self"})


def test_the_commands_in_the_pages_have_only_options_that_exist():
    shown = [words for page in PAGES for _, block in code_blocks(page) for words in commands_in(block)]
    assert len(shown) > 40
    for name, *arguments in shown:
        known = {option for one in COMMANDS.commands[name].params for option in one.opts}
        assert {word for word in arguments if word.startswith("-")} <= known, (name, arguments)


def test_the_readmes_links_lead_somewhere():
    """`make docs` checks those of the other pages."""
    links = re.findall(r"\]\((?!http)([^)#]+)#?([^)]*)\)", (DOCS.parent / "README.md").read_text())
    assert links
    for path, anchor in links:
        headings = re.findall(r"^#+ (.*)", (DOCS.parent / path).read_text(errors="replace"), re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", one).lower().replace(" ", "-") for one in headings)], path


@pytest.mark.slow
def test_the_examples_for_python_and_py_art_run(beside_demo):
    assert run_page("api.md")["summary"].processed == 9
    fields = run_page("coming-from.md")["clean"].fields
    assert 0 < fields["CZ"]["data"].count() < fields["DZ"]["data"].count()


@pytest.mark.slow
def test_the_recipes_run_and_find_what_was_simulated(beside_demo, tmp_path):
    page, names = (DOCS / "recipes.md").read_text(), run_page("recipes.md")
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"images/(\w+\.png)", page))
    # The volumes stand for 17:52:30 to 18:25:30.
    east, north = np.meshgrid(*[np.arange(10.0, 100, 6)] * 2)
    places = np.degrees(np.arctan2(east, north)).ravel(), np.hypot(east, north).ravel()
    rates = [true_rain_rate(RADARS[0], START + timedelta(minutes=minute), *places) for minute in (0, 6, 12, 18)]
    truth = np.dot([10.5, 6, 6, 10.5], rates) / 60
    rain = names["rain"].sel(x=east[0], y=north[:, 0]).values.ravel()
    assert names["rain"].attrs["units"] == "mm" and rain.sum() == pytest.approx(truth.sum(), rel=0.15)
    low = names["low"]
    assert names["mean_zdr"] == low["DR"].where((low["CZ"] > 20) & (low["RH"] > 0.97)).mean()
    profile = names["profile"].mean("time").compute()
    aloft = profile.where((profile["height"] > 2) & (profile["height"] < 8))  # as far up as it is drawn
    assert abs(aloft["height"][aloft.argmin("range")] - MELTING_LEVEL_KM) < 0.7
    assert names["frequency"].max() == 1 and names["frequency"].min() == 0
    assert (np.diff(names["kept"]["echo_share"]) <= 1e-3).all()


@pytest.mark.slow
def test_the_examples_of_the_products_run_and_the_report_shows_the_gauges(beside_demo, demo):
    names = run_page("products.md")
    assert names["aloft"]["rain"].shape == (2, 2, 251, 251) and names["series"].sizes["point"] == 40
    scores = json.loads((demo / "series.csv.json").read_text())["gauges"]["scores"]
    assert abs(scores["bias_percent"]) < 10 and scores["correlation"] > 0.95
    assert f"<td>{scores['rmse_mm']:.2f} mm</td>" in (demo / "report.html").read_text()
