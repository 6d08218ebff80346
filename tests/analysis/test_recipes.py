import re
from pathlib import Path

import numpy as np
import pytest

from dpqc_dask.demo import run_demo
from dpqc_dask.demo.simulation import MELTING_LEVEL_KM

DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.slow
def test_the_recipes_run_and_find_what_was_simulated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_demo("dpqc-demo", workers=0)
    page, names = (DOCS / "recipes.md").read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert {path.name for path in tmp_path.glob("*.png")} == set(re.findall(r"images/(\w+\.png)", page))
    heaviest = (10 ** (min(float(names["low"]["CZ"].max()), 53) / 10) / 300) ** (1 / 1.4)
    assert 0.1 * heaviest <= names["rain"].max() <= 0.4 * heaviest + 1e-3  # four volumes of six minutes
    low = names["low"]
    assert names["mean_zdr"] == low["DR"].where((low["CZ"] > 20) & (low["RH"] > 0.97)).mean()
    profile = names["profile"].mean("time").compute()
    aloft = profile.where((profile["height"] > 2) & (profile["height"] < 8))  # as far up as it is drawn
    assert abs(aloft["height"][aloft.argmin("range")] - MELTING_LEVEL_KM) < 0.7
    assert names["frequency"].max() == 1 and names["frequency"].min() == 0
    assert (np.diff(names["kept"]["echo_share"]) <= 1e-3).all()
