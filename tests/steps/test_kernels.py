import numpy as np
import pytest
import reference_qc
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support import fails, make_sweep

from dpqc_dask import DpqcError, DpqcWarning, Settings, apply_qc
from dpqc_dask.model.flags import BIT
from dpqc_dask.steps.beam import beam_height
from dpqc_dask.steps.pipeline import judge
from dpqc_dask.steps.scan import Scan

GATES = np.arange(60)
ON_AND_NEAR_THRESHOLDS = {
    "DZ": [5, 4.5, 35, 34.5, 45, 20, 50],
    "RH": [0.8, 0.7999, 0.9, 0.8999, 0.99, 0.99, 0.99],
    "DR": [-2, -2.01, 5, 5.01, 3, 3.01, 0.5, 0.5],
    "SQ": [0.5, 0.49, 0.9],
}


@st.composite
def rays(draw):
    gates = draw(st.sampled_from([2, 4, 5, 9, 14, 15, 26, 60, 200]))
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    odd, missing = draw(st.sampled_from([0, 0.1, 1])), draw(st.sampled_from([0, 0.05, 0.5, 1]))
    period = draw(st.sampled_from([180.0, 360.0]))
    fields = {
        name: np.where(random.random(gates) < odd, random.choice(values, gates), values[-1])
        for name, values in ON_AND_NEAR_THRESHOLDS.items()
    }
    noise = draw(st.sampled_from([0, 3, 25, 100]))
    fields["PH"] = (
        random.uniform(0, period) + np.cumsum(random.uniform(0, 5, gates)) + random.normal(0, noise, gates)
    ) % period
    for values in fields.values():
        values[random.random(gates) < missing] = np.nan
    fields["DZ"][70 : draw(st.sampled_from([70, 82, 130]))] = np.nan
    return {name: values.astype("f4") for name, values in fields.items()}, period


changes = st.fixed_dictionaries(
    {},
    optional={
        "rh.min": st.just(0.9),
        "sd.window": st.sampled_from([5, 101]),
        "kd.window_heavy": st.just(5),
        "sd.max": st.just(6.3),
        "qc_height.km": st.sampled_from([0.2, 1.0]),
        "rh.qc_height_km": st.just(0.5),
        "sd.qc_height_km": st.just(9.0),
        "sq.enabled": st.just(True),
        "cone_of_silence.enabled": st.just(True),
        "no_precip.enabled": st.booleans(),
        **{f"{name}.enabled": st.booleans() for name in ("cz", "rh", "dr", "sd", "kd", "ap", "unfold", "sector")},
        "sectors": st.just([{"azimuth": [210, 25], "range_km": [1, 3]}, {"rh_min": 0.9, "height_km": [0.3, 2]}]),
        "ph_sectors": st.just([{"azimuth": [25, 180], "elevation": [0, 5]}]),
    },
)


@given(rays(), changes, st.sampled_from([0.0, 25.0, 100.0, 210.0]), st.sampled_from([-0.75, 0.5, 20.0, 90.0, 175.0]))
def test_kernels_agree_with_plain_numpy(ray, change, azimuth, elevation):
    fields, period = ray
    settings = Settings().updated(change)
    # A second, full ray keeps the sweep from counting as one that lacks a field.
    both = {name: np.stack([values, np.ones_like(values)]) for name, values in fields.items()}
    sweep = make_sweep([azimuth, 359], elevation, altitude=210.0, **both).assign(phase_period=period)
    result = apply_qc(sweep, settings).isel(azimuth=0)
    flags, *derived = reference_qc.judge(fields, sweep["range"].values, azimuth, elevation, 210.0, period, settings)
    np.testing.assert_array_equal(result["qc_flags"], flags)
    for name, expected in zip(("PH", "SD", "KD", "CZ", "RH"), (*derived, fields["DZ"], fields["RH"]), strict=True):
        np.testing.assert_allclose(result[name], np.where(flags == 0, expected, np.nan), atol=2e-4, err_msg=name)
    for name in ("DZ", "SQ"):
        np.testing.assert_array_equal(result[name], fields[name])


@pytest.mark.parametrize(
    "change",
    [
        {},
        {"sd.window": 41},
        {"sd.qc_height_km": 1.0},
        {"kd.qc_height_km": 1.0},
        {"kd.enabled": False},
        {"sd.enabled": False},
        {"profile": "enhanced"},
        {"speckle.enabled": True},
        {"ph_sectors": [{"azimuth": [0, 360]}]},
        {"sectors": [{"field": "KD", "max": 1}]},
    ],
    ids=str,
)
def test_the_shortcut_of_whatif_gives_the_same_flags(change):
    random, shape = np.random.default_rng(0), (360, 300)
    fields = {
        "DZ": np.where(random.random(shape) < 0.2, np.nan, random.uniform(4, 50, shape)),
        "RH": random.uniform(0.78, 1, shape),
        "PH": random.normal(100, 22, shape),
    }
    scan = Scan(
        {name: xr.Variable(("ray", "range"), values.astype("f4")) for name, values in fields.items()},
        "ray",
        xr.Variable("range", np.arange(300, dtype="f4") * 250),
        xr.Variable("ray", np.arange(360.0)),
        xr.Variable("ray", np.linspace(2, 9, 360)),  # so that the QC height cuts the rays at many gates
        altitude=0.0,
        sweep_number=0,
        phase_period=360.0,
        prefers_zt=False,
        is_rhi=False,
    )
    settings = Settings(kd={"min": -1, "max": 2}).updated(change)
    full, quick = (judge(scan, settings, 4.4, flags_only=only).flags.values for only in (False, True))
    assert (full & (BIT["sd"] | BIT["kd"])).any()
    np.testing.assert_array_equal(quick, full)


@given(st.floats(-2, 182), st.floats(-100, 3000))
def test_beam_height_agrees_with_plain_numpy(elevation, altitude):
    ranges = np.linspace(0, 460e3, 24, dtype="f4")
    height = beam_height(range_m=xr.Variable("range", ranges), elevation=elevation, altitude_m=altitude)
    np.testing.assert_allclose(height, reference_qc.beam_height(ranges, elevation, altitude), atol=1e-8)


def test_beam_height_at_200_km():
    assert beam_height(range_m=xr.Variable("range", [200e3]), elevation=0.48, altitude_m=0.0).item() == pytest.approx(
        4.03, abs=0.005
    )


@pytest.mark.parametrize(("dbz", "half_window"), [(34.5, 12), (35.0, 4)])
def test_kd_recovers_a_slope_with_both_windows(dbz, half_window):
    # 3 deg/km of phase from gate 30 on; a window sees the bend until it is wholly past it.
    kd = apply_qc(make_sweep(DZ=dbz, PH=60 + 0.75 * np.maximum(GATES - 30, 0)))["KD"].values[0]
    np.testing.assert_allclose(kd[30 + half_window :], 1.5, atol=1e-5)
    np.testing.assert_allclose(kd[: 31 - half_window], 0, atol=1e-5)
    assert 0.001 < kd[31 - half_window] < kd[29 + half_window] < 1.499


@pytest.mark.parametrize(("source", "expected"), [("auto", 2.0), ("file", 2.0), ("regression", 0.0)])
def test_kd_source(source, expected):
    assert (apply_qc(make_sweep(KD=2.0), Settings(kd={"source": source}))["KD"] == expected).all()


@pytest.mark.parametrize(
    ("origin", "source", "expected"),
    [("sigmet", "auto", 40), ("uf", "auto", 40), ("odim", "auto", 30), ("sigmet", "DZ", 30), ("odim", "zt", 40)],
)
def test_cz_source(origin, source, expected):
    sweep = make_sweep(ZT=40.0).assign_attrs(source_format=origin)
    assert (apply_qc(sweep, Settings(cz={"source": source}))["CZ"] == expected).all()


def test_a_forced_source_that_is_absent_is_an_error():
    with pytest.raises(DpqcError, match=r"cz\.source is ZT"):
        apply_qc(make_sweep(), Settings(cz={"source": "ZT"}))


def test_calibration_comes_before_the_tests_and_lands_on_the_threshold():
    settings = Settings(calibration={"dbz": 0.3, "dr": -2.3}, dr={"min": -0.1})
    result = apply_qc(make_sweep(DZ=4.7, DR=2.2), settings)
    assert not result["qc_flags"].any()
    assert [result[name].values[0, 0] for name in ("CZ", "DR", "DZ")] == [5, np.float32(-0.1), np.float32(4.7)]


@pytest.mark.parametrize("absent", [None, np.nan])
def test_a_sweep_without_a_field_skips_its_tests(absent):
    with pytest.warns(DpqcWarning, match="rh, dr, sd, kd, ap"):
        result = apply_qc(make_sweep(RH=absent, DR=absent, PH=absent))
    assert not result["qc_flags"].any()
    assert result["skipped_tests"] == sum(BIT[name] for name in ("rh", "dr", "sd", "kd", "ap"))


def test_the_papers_sector_needs_no_rh():
    sectors = [{"azimuth": [0, 10], "rh_min": 1.2}, {"azimuth": [170, 190], "rh_min": 0.9}]
    result = apply_qc(make_sweep([5, 180], RH=None), Settings(sectors=sectors))
    assert fails(result, "sector").all(1).tolist() == [True, False]
    assert result["skipped_tests"] & BIT["sector"]


@pytest.mark.parametrize(
    ("limits", "expected"), [({"max": 3}, [False, False, True, True]), ({"min": 3}, [True, False, False, True])]
)
def test_a_sector_may_hold_a_threshold_on_any_field(limits, expected):
    sweep = make_sweep(SW=np.array([[2], [3], [4], [np.nan]]))
    assert fails(apply_qc(sweep, Settings(sectors=[{"field": "sw", **limits}])), "sector").all(1).tolist() == expected


def test_a_sector_may_name_sweeps():
    settings = Settings(sectors=[{"sweeps": [1, 3]}])
    hit = [fails(apply_qc(make_sweep().assign(sweep_number=n), settings), "sector").all() for n in range(4)]
    assert hit == [False, True, False, True]


def test_without_no_echo_a_gate_needs_no_reflectivity():
    sweep = make_sweep(DZ=np.where(GATES < 30, 20, np.nan), VR=3.0)
    assert apply_qc(sweep)["VR"].count() == 30
    assert apply_qc(sweep, Settings(no_echo={"enabled": False}))["VR"].count() == 60


def test_input_layout_does_not_matter():
    sweep = make_sweep(PH=np.random.default_rng(0).normal(100, 22, (8, 60)))
    expected = apply_qc(sweep)
    awkward = sweep.astype("f8").transpose("range", "azimuth").copy(deep=True)
    result = apply_qc(awkward)
    assert result["CZ"].dims == ("range", "azimuth")
    assert 0 < fails(expected, "sd").sum() < 480
    np.testing.assert_array_equal(result["qc_flags"].T, expected["qc_flags"])


def test_missing_altitude_is_not_silent():
    with pytest.warns(DpqcWarning, match="altitude"):
        apply_qc(make_sweep().drop_vars("altitude"))
    assert not apply_qc(make_sweep(RH=0.5).drop_vars("altitude"), altitude=5000)["qc_flags"].any()
