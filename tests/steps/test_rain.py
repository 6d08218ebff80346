"""KC, attenuation, rain rate, drop size and hydrometeor type."""

import gzip
import json
import warnings

import numpy as np
import pytest
from rain_scenes import ALL_STEPS, MEASURES, PEERS, errors_in, with_offset
from support import dpqc, make_sweep, real_data, real_file, small_volume, stacks_of, write_uf

from dpqc_dask import (
    DpqcWarning,
    Settings,
    apply_qc,
    derived_field,
    explain,
    export_cfradial,
    export_uf,
    open_campaign,
    open_store,
    read_volume,
    reprocess,
    store_status,
    survey,
)
from dpqc_dask.steps.rain.classes import TYPES
from dpqc_dask.steps.rain.rate import METHODS

FIELDS = ("KC", "AZ", "CD", "PA", "RR", "RM", "DM", "NW", "FH")
LIMITS = {
    "KC": (-8, 30), "AZ": (-35, 85), "CD": (-8, 8), "PA": (0, 60), "RR": (0, 250), "RM": (1, 8), "DM": (0.5, 4),
    "NW": (0.5, 6), "FH": (1, 10),
}  # fmt: skip
UNTESTED = ALL_STEPS.updated(
    {"profile": "paper", **{f"{test}.enabled": False for test in ("rh", "dr", "sd", "kd", "ap")}}
)
KM = 0.25 * np.arange(1, 201)


def rained(wavelength=0.107, settings=UNTESTED, period=360.0, **fields):
    sweep = make_sweep(**fields).assign(wavelength=wavelength, phase_period=period)
    return apply_qc(sweep, settings)


def narrow_cell(system=60.0, rays=20):
    """At S band: 3 deg/km over 2 km, in light rain."""
    kdp = 0.02 + 3 * np.exp(-(((KM - 25) / 1.0) ** 2))
    dbz = 10 * np.log10(kdp) + 47.5
    noise = np.random.default_rng(0).normal(0, 3, (rays, KM.size))
    return kdp, {"DZ": dbz, "DR": 1.2, "PH": system + 0.5 * kdp.cumsum() + noise}


def test_the_simulated_scenes_come_out_better_than_the_best_peers():
    found = {name: errors_in(real_data() / "scenes" / name) for name in PEERS}
    ratios = np.mean([np.divide([found[name][m] for m in MEASURES], PEERS[name]) for name in PEERS], 0)
    assert (ratios <= (0.6, 1.0, 1.0, 0.9, 0.9)).all(), ratios
    assert all(abs(own["total"] - 1) <= 0.15 and own["covered"] >= 0.98 for own in found.values()), found


@pytest.mark.parametrize(("system", "period"), [(60, 360), (355, 360), (175, 180), (-100, 360)])
def test_kc_keeps_a_narrow_peak_whatever_the_system_phase_and_its_folds(system, period):
    kdp, fields = narrow_cell(system)
    kc = rained(period=period, **fields | {"PH": fields["PH"] % period})["KC"].values
    assert kc.max(1).mean() == pytest.approx(kdp.max(), rel=0.15)
    assert abs(kc[:, KM < 20] - 0.02).max() < 0.03


def test_kc_follows_the_phase_and_not_the_calibration():
    dbz, phase = np.full(200, 45.0), 60 + 2 * 1.0 * KM
    for offset in (-3, 3):
        assert rained(DZ=dbz + offset, DR=1.3, PH=phase)["KC"].values[0, 30:170] == pytest.approx(1, abs=0.1)


def test_backscatter_phase_and_a_jump_across_a_gap_are_no_rain():
    bump = np.exp(-(((KM - 25) / 1.5) ** 2))
    result = rained(0.032, DZ=25 + 10 * bump, DR=0.5 + 2.5 * bump, PH=60 + 7 * bump + 0.1 * KM)
    assert result["KC"].max() < 0.25
    result = rained(0.032, DZ=np.where(abs(KM - 25) < 2, np.nan, 20.0), PH=60 + 90.0 * (KM > 25))
    assert result["PA"].max() < 0.75


def test_attenuation_is_for_rain_only_and_never_runs_away():
    fields = {"DZ": np.full(200, 45.0), "DR": 1.0, "PH": (60 + 2 * 3.0 * KM) % 360}
    steep = rained(0.032, elevation=10.0, settings=UNTESTED.updated({"qc_height.km": 2.0}), **fields)
    assert np.ptp(steep["PA"].values[0, KM > 13.5]) == 0 < np.ptp(steep["PA"].values[0, (KM > 12) & (KM < 13.5)])
    level = rained(0.032, **fields)
    assert level["PA"].max() == 60
    assert (level["PA"].diff("range") >= 0).all()
    np.testing.assert_allclose(level["AZ"], level["CZ"] + level["PA"], atol=0.07)


def test_a_ray_that_ends_behind_a_core_is_flagged_and_nothing_is_removed():
    dbz = np.where(KM < 20, 42.0, np.nan)
    for wavelength, rise, is_lost in ((0.032, 3.0, True), (0.107, 0.5, False)):
        flags = rained(wavelength, DZ=dbz, DR=1.0, PH=60 + 2 * rise * KM)["qc_flags"]
        bit = flags.attrs["flag_masks"][flags.attrs["flag_meanings"].split().index("lost-signal")]
        np.testing.assert_array_equal(flags.values[0], np.where(KM < 20, 0, 1 + bit * is_lost))


@pytest.mark.parametrize(
    ("fields", "method", "rate"),
    [
        ({"DZ": 40.0, "DR": None, "RH": None, "PH": None}, "z", (1e4 / 300) ** (1 / 1.4)),
        ({"DZ": 70.0, "DR": None, "RH": None, "PH": None}, "hail_by_capped_z", (10**5.3 / 300) ** (1 / 1.4)),
        ({"DZ": 30.0, "DR": 0.7}, "z_and_dr", 2.7),
        ({"DZ": 30.0, "DR": -3.0}, "z", (1e3 / 300) ** (1 / 1.4)),
        ({"DZ": 46.0, "DR": None, "PH": 60 + 2 * KM}, "kdp", 50.7),
        ({"DZ": 62.0, "DR": 0.1, "RH": 0.93, "PH": 60 + 2 * KM}, "hail_by_kdp", 50.7),
        ({"DZ": 40.0, "RH": 0.92, "altitude": 4800.0}, "melting_layer", 0.6 * (1e4 / 300) ** (1 / 1.4)),
        ({"DZ": 30.0, "altitude": 6000.0}, "ice", (1e3 / 300) ** (1 / 1.4)),
    ],
)
def test_each_estimator(fields, method, rate):
    result = rained(**fields).isel(azimuth=0, range=50)
    assert METHODS[int(result["RM"]) - 1] == method
    assert float(result["RR"]) == pytest.approx(rate, rel=0.06)
    assert ("DM" in result and bool(result["DM"].notnull())) == (method == "z_and_dr")


def test_strong_echo_without_a_rise_of_phase_and_a_low_dr_give_no_cloudburst():
    assert rained(DZ=60.0, DR=2.1)["RR"].max() < 100  # as a wind farm
    assert float(rained(DZ=46.0, DR=0.1, PH=60 + 2 * KM)["RR"][0, 50]) == pytest.approx(1.5 * 50.7, rel=0.06)


@pytest.mark.parametrize(
    ("kind", "dbz", "dr", "rh", "altitude"),
    [
        ("drizzle", 15, 0.2, 0.995, 0), ("rain", 40, 1.3, 0.99, 0), ("hail", 62, 0.1, 0.93, 0),
        ("big_drops", 54, 4, 0.96, 0), ("wet_snow", 36, 1.6, 0.9, 5000), ("aggregates", 22, 0.3, 0.99, 7000),
        ("ice_crystals", 8, 2, 0.99, 8500), ("low_density_graupel", 38, 0.1, 0.99, 8500),
    ],
)  # fmt: skip
def test_textbook_hydrometeors(kind, dbz, dr, rh, altitude):
    rise = 2 * KM[:60] * (dbz > 50)
    assert TYPES[int(rained(DZ=dbz, DR=dr, RH=rh, PH=60 + rise, altitude=float(altitude))["FH"][0, 30]) - 1] == kind


def test_fh_agrees_with_nasas_on_the_rhi_that_it_was_not_fitted_to():
    import pyart

    with gzip.open(path := real_file("MC3E_NPOL")) as file:
        nasa = pyart.io.read_uf(file, file_field_names=True).get_field(1, "FH").filled(-1)
    ours = apply_qc(read_volume(path), ALL_STEPS.updated({"qc_height.km": 3.0}))["sweep_1/FH"].values
    nasa = nasa[:, : ours.shape[1]]
    assert (ours == nasa)[nasa > 0].mean() > 0.85


@pytest.mark.parametrize("prefix", ["KFWS", "cor-main", "SUR210819000227", "2014-08-10", "MLL", "KLIX", "sgpxsapr"])
def test_real_files_give_physical_values(prefix):
    for sweep in apply_qc(read_volume(real_file(prefix)), ALL_STEPS).children.values():
        kept = sweep["qc_flags"] == 0
        assert (sweep["RR"].notnull() == (kept & sweep["CZ"].notnull())).all()
        for name in set(FIELDS) & sweep.data_vars.keys():
            assert not ((sweep[name] < LIMITS[name][0]) | (sweep[name] > LIMITS[name][1])).any(), name
        assert not (sweep["RR"].where(sweep["RM"].isin([5, 6])) > 150).any()


def test_gates_that_are_kept_without_reflectivity_get_no_rain_fields():
    settings = UNTESTED.updated({"no_echo.enabled": False})
    result = rained(settings=settings, DZ=np.where(KM < 25, 45.0, np.nan), DR=1.3, PH=60 + 2 * KM)
    assert (result["qc_flags"] == 0).all()
    assert result["KC"].values[0, 20:80] == pytest.approx(1, abs=0.1)
    assert not any(result[name][:, KM >= 25].count() for name in FIELDS)


def test_the_band_is_never_guessed():
    with pytest.warns(DpqcWarning, match="band is not known.*radar.wavelength_cm"):
        unknown = rained(np.nan)
    assert (unknown["RM"] == 1).all()
    assert not any(unknown[name].count() for name in FIELDS if name not in ("RR", "RM"))
    assert rained(np.nan, UNTESTED.updated({"radar.wavelength_cm": 5.3}))["DM"].notnull().all()
    with pytest.warns(DpqcWarning, match="for S, C and X band, and were skipped at 0.86 cm"):
        assert not rained(0.0086)["RR"].count()


def test_the_papers_limits_warn_at_short_wavelengths(series, tmp_path):
    with pytest.warns(DpqcWarning, match="6 volumes of SIMA.*at X band.*--profile auto"):
        reprocess(series, tmp_path / "x.zarr", overrides=["radar.wavelength_cm=3.2"], workers=0)
    for overrides in (["radar.wavelength_cm=10.7"], ["radar.wavelength_cm=3.2", "profile=auto"]):
        assert not reprocess(series, tmp_path / "x.zarr", overrides=overrides, workers=0).cautions


def test_a_step_brings_what_it_needs_and_no_more():
    for step, names in (("fitted_kd", "KC"), ("attenuation", "KC AZ CD PA"), ("drop_size", "KC AZ CD PA DM NW")):
        result = rained(settings=Settings().updated({f"{step}.enabled": True}))
        assert [name for name in FIELDS if name in result] == names.split()
        assert all(result[name].attrs["method"] for name in names.split())
    assert "rain_rate" not in json.loads(rained(settings=Settings()).attrs["settings"])


def test_runs_stacks_pictures_and_exports_agree(series, store, tmp_path):
    import netCDF4

    write_uf(series / "shorter.uf", small_volume(np.datetime64("2013-05-20T13").item(), rays=72, gates=150))
    reprocess(series, store, ALL_STEPS, workers=0)
    (stored,) = stacks_of(open_store(store)).values()
    (campaign,) = stacks_of(open_campaign(series)).values()
    whole, by_arrays = apply_qc(campaign, ALL_STEPS), apply_qc(campaign.drop_vars("sweep_number"), ALL_STEPS)
    for name in (*FIELDS, "qc_flags"):
        assert stored[name].count() > 1000
        np.testing.assert_array_equal(stored[name], whole[name], name)
        np.testing.assert_array_equal(stored[name], by_arrays[name], name)
    titles = " ".join(axes.get_title() for axes in explain(series / "shorter.uf", settings=ALL_STEPS).axes)
    assert all(f" {name}: " in titles for name in FIELDS)
    last = {"start": "2013-05-20 13:00", "workers": 0}
    with netCDF4.Dataset(export_cfradial(store, tmp_path / "nc", **last).written[0]) as file:
        np.testing.assert_array_equal(file["RR"][:72].filled(np.nan), stored["RR"][-1, 0, :72, :150])
    assert reprocess(series, store, ALL_STEPS.updated({"qc_height.below_melting_km": 2}), workers=0).processed == 7


def test_uf_leaves_out_what_it_has_no_room_for_and_says_so(store, tmp_path):
    import pyart

    write_uf(tmp_path / "long.uf", small_volume(elevations=(0.5,), gates=1832, gate_spacing=100.0, rays=36))
    reprocess(tmp_path / "long.uf", store, ALL_STEPS, workers=0)
    with pytest.warns(DpqcWarning, match="UF has no room for .*RM"):
        (path,) = export_uf(store, tmp_path / "uf", compress=False, workers=0).written
    fields, (stored,) = pyart.io.read_uf(path, file_field_names=True).fields, stacks_of(open_store(store)).values()
    assert len(fields) in (13, 14)
    assert {"CZ", "RR", "FH", "DM", "NW"} <= fields.keys()
    np.testing.assert_allclose(fields["RR"]["data"].filled(np.nan), stored["RR"][0, 0], atol=0.006)


@derived_field(needs=["CZ"])
def RR(sweep):
    return 0 * sweep["CZ"] + 7


@derived_field(needs=["CZ"])
def attenuation(sweep, *, max_db: float = 3.0):
    return 0 * sweep["CZ"] + max_db


@derived_field(needs=["KC"])
def doubled(sweep):
    return 2 * sweep["KC"]


def test_plugins_keep_their_names_and_can_use_our_fields(series, store, tmp_path):
    plugins, overrides = [RR, attenuation, doubled], ["rain_rate.enabled=true", "attenuation.max_db=200"]
    reprocess(series, store, plugins=plugins, overrides=[*overrides, "drop_size.enabled=true"], workers=0)
    (stack,) = stacks_of(open_store(store)).values()
    assert (float(stack["RR"].mean()), float(stack["attenuation"].mean())) == (7, 200)
    assert not {"RM", "AZ"} & stack.keys()
    assert stack["DM"].count() > 1000
    np.testing.assert_array_equal(stack["doubled"], 2 * stack["KC"])
    recorded = Settings.recorded(stack["settings"].values[0])
    assert (recorded.attenuation.enabled, recorded.attenuation.max_db, recorded.rain_rate.enabled) == (False, 60, True)
    assert store_status(store)["volumes"] == 6
    export_uf(store, tmp_path / "uf", workers=0)
    assert "attenuation.max_db=200" in next((tmp_path / "uf").rglob("*.txt")).read_text()


@pytest.mark.parametrize("name", ["hurricane_S", "cells_C", "squall_X"])
def test_a_survey_finds_an_offset_of_reflectivity(name, tmp_path):
    for added in (-3, 3):
        row = survey(with_offset(real_data() / "scenes" / name, added, tmp_path), workers=0).iloc[0]
        assert row["dbz_rain"] == pytest.approx(-added, abs=1)
        assert 1.2 <= row["dbz_rain_error"] < 2.5


def test_that_offset_is_applied_only_on_request(tmp_path):
    scene, table = with_offset(real_data() / "scenes" / "squall_C", 3, tmp_path), tmp_path / "survey.csv"
    for asked in (False, True):
        dpqc("survey", scene, "-o", table, "--workers", 0, *["--apply-dbz"] * asked)
        with warnings.catch_warnings(record=True) as told:
            (stack,) = stacks_of(open_campaign(scene, calibration=table)).values()
        assert not [one for one in told if "not used" in str(one.message)]
        assert Settings.recorded(stack["settings"].values[0]).calibration.dbz == pytest.approx(
            -3 * asked, abs=1 * asked
        )
    assert survey(real_file("KLOT20210215"), workers=0)["dbz_rain"].isna().all()  # snow
