"""What the second weights of the auto profile add, and that the first still give their results."""

import json
import sys

import numpy as np
import pytest
from support import ROOT, make_sweep, real_data, real_file

from dpqc_dask import Settings, apply_qc, open_store, read_volume, reprocess, store_status
from dpqc_dask.catalog.plan import Effective, Resolved
from dpqc_dask.steps.auto.rh_gain import rh_gain

AUTO = Settings(profile="auto")
FIRST = AUTO.updated({"auto.weights": 1})


@pytest.fixture
def score(monkeypatch):
    monkeypatch.setenv("DPQC_TEST_DATA", str(real_data()))
    monkeypatch.setattr(sys, "path", [str(ROOT / "training"), *sys.path])
    import score

    return score


def noisy_rain(rays=360, gates=160, **changes):
    rng = np.random.default_rng(0)
    levels = {"DZ": (30, 1), "DR": (0.5, 0.2), "RH": (0.99, 0.003), "PH": (60, 2)}
    return {name: rng.normal(*own, (rays, gates)) for name, own in (levels | changes).items()}


def test_single_gates_of_clutter_go_and_the_rain_beside_them_stays():
    fields, hills = noisy_rain(), np.zeros((360, 160), bool)
    hills[20::40, 30::25] = True
    for name, value in {"DZ": 55, "RH": 0.4, "DR": -4, "PH": 170}.items():
        fields[name][hills] = value
    sweep = make_sweep(spacing=500.0, **fields)
    assert ((apply_qc(sweep, AUTO)["qc_flags"].values != 0) == hills).all()
    assert not apply_qc(sweep, FIRST)["qc_flags"].values.any()


def test_londons_hills_go(score):
    """Chenies took part in training, so this guards against a mismatch, and measures no skill."""
    errors = score.clutter_errors("Chenies", AUTO)
    assert errors["clutter kept"] < 10
    assert errors["rain lost"] < 0.5
    sweep = read_volume(real_file("chenies"))["sweep_0"].to_dataset()
    hills = ((sweep["DZ"] >= 35) & (sweep["RH"] < 0.7)).values
    assert hills.sum() == 346
    assert (apply_qc(sweep, AUTO)["qc_flags"].values[hills] == 0).sum() < 20
    assert (apply_qc(sweep, FIRST)["qc_flags"].values[hills] == 0).sum() == 257


def test_rain_behind_cores_stays(score):
    lost = score.scene_errors(AUTO)
    assert len(lost) == 6
    assert max(lost.values()) < 1
    assert score.scene_errors(AUTO.updated({"auto.keep_attenuated": False}))["cells_X"] > 2


@pytest.mark.parametrize(("wavelength", "rise", "stays"), [(0.032, 60, True), (0.032, 0, False), (0.107, 60, False)])
def test_weak_echo_stays_only_where_attenuation_explains_it(wavelength, rise, stays):
    fields = noisy_rain()
    fields["DZ"] += np.interp(np.arange(160), [40, 60, 90, 120], [0, 15, 15, -30])
    fields["PH"] += np.interp(np.arange(160), [50, 100], [0, rise])
    result = apply_qc(make_sweep(**fields).assign(wavelength=wavelength), AUTO).isel(range=slice(125, None))
    assert float((result["qc_flags"] == 0).mean()) == pytest.approx(int(stays), abs=0.01)
    assert not stays or float(result["CZ"].mean()) == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize(("rh", "gain"), [((0.99, 0.003), 1), ((0.94, 0.003), 0.993 / 0.942), ((0.9, 0.08), 1)])
def test_rh_is_scaled_only_where_steady_echo_reads_low(rh, gain):
    fields = noisy_rain(RH=rh)
    assert rh_gain(fields["DZ"].astype("f4"), fields["RH"].astype("f4")) == pytest.approx(gain, abs=0.002)


def test_results_of_the_release_that_had_only_the_first_weights_are_current():
    text = json.loads(AUTO.model_dump_json())
    text["auto"] = {key: text["auto"][key] for key in ("enabled", "min_score", "replaces")}
    released = Settings.recorded(json.dumps(text))
    assert released.auto.weights == 1
    assert Effective(Resolved(released)).id == "0f41c2d40cb14b70-4.4" != Effective(Resolved(AUTO)).id
    paper = Settings.recorded(json.dumps(text | {"profile": "paper"}))
    assert (paper.auto.weights, Effective(Resolved(paper)).id) == (2, "7674a781fc38e94c-4.4")


def test_a_store_names_its_weights_and_a_rerun_tells_of_new_ones(series, store, caplog):
    reprocess(series, store, FIRST, workers=0)
    assert store_status(store)["sites"]["SIMA"]["auto_weights"] == {"1": 6}
    assert reprocess(series, store, FIRST, workers=0).up_to_date == 6
    assert reprocess(series, store, AUTO, workers=0).processed == 6
    assert "auto.weights from 1 to 2 (the weights of auto have changed; --set auto.weights=1" in caplog.text
    assert json.loads(open_store(store)["SIMA/ppi_500m"]["settings"].values[0])["auto"]["weights"] == 2
