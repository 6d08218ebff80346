import doctest
import json
import re
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

import dpqc_dask
from dpqc_dask.demo import START, run_demo
from dpqc_dask.demo.simulation import MELTING_LEVEL_KM, RADARS, true_rain_rate

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "dpqc-demo"
    assert not run_demo(folder, workers=0)[0].failed
    return folder


@pytest.fixture
def beside_demo(demo, tmp_path, monkeypatch):
    (tmp_path / demo.name).symlink_to(demo)
    monkeypatch.chdir(tmp_path)


def run_examples(name):
    page, names = (DOCS / name).read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    return page, names


@pytest.mark.slow
def test_the_recipes_run_and_find_what_was_simulated(beside_demo, tmp_path):
    page, names = run_examples("recipes.md")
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
    _, names = run_examples("products.md")
    assert names["aloft"]["rain"].shape == (2, 2, 251, 251) and names["series"].sizes["point"] == 40
    runner = doctest.DocTestRunner()
    for name in dpqc_dask.__all__:
        if (function := getattr(dpqc_dask, name)).__module__.startswith("dpqc_dask.products"):
            example = doctest.DocTestParser().get_doctest(function.__doc__, {}, name, None, None)
            assert example.examples and not runner.run(example).failed
    scores = json.loads((demo / "series.csv.json").read_text())["gauges"]["scores"]
    assert abs(scores["bias_percent"]) < 10 and scores["correlation"] > 0.95
    assert f"<td>{scores['rmse_mm']:.2f} mm</td>" in (demo / "report.html").read_text()
