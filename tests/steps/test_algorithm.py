"""The algorithm on real files, against NASA's output and an independent implementation's counts."""

import gzip

import numpy as np
import pytest
import xarray as xr
import xradar
from numpy.lib.stride_tricks import sliding_window_view
from support import real_file, removed_by

from dpqc_dask import DpqcWarning, Settings, apply_qc, load_settings, read_volume

COLUMNS = ("cz", "rh", "dr", "sd", "kd", "ap")
REFERENCE = [
    ("KLBB", 1, 213468, (82997, 11851, 3185, 6363, 539, 612), 107921),
    ("KLBB", 9, 736979, (347055, 17472, 5287, 13452, 1022, 2258), 350433),
    ("KTLX", 5, 689329, (516891, 97789, 65094, 4235, 36, 53), 5231),
    ("KLOT20210729", 16, 1852192, (878757, 46496, 28797, 29328, 2246, 3458), 863110),
]


def lowest(prefix):
    return read_volume(real_file(prefix))["sweep_0"].to_dataset()


@pytest.mark.parametrize(("prefix", "sweeps", "echo", "removed", "kept"), REFERENCE)
def test_reference_counts(prefix, sweeps, echo, removed, kept):
    volume = read_volume(real_file(prefix))

    def flags(settings):
        result = apply_qc(volume, settings)
        return np.concatenate([result[f"sweep_{n}"]["qc_flags"].values.ravel() for n in range(sweeps)])

    plain, unfolded = flags(Settings(unfold={"enabled": False})), flags(Settings())
    assert (plain != 1).sum() == echo
    np.testing.assert_allclose(
        [*(removed_by(plain, test).sum() for test in COLUMNS), (plain == 0).sum()], [*removed, kept], atol=3
    )
    np.testing.assert_allclose([removed_by(unfolded, test).sum() for test in COLUMNS[:3]], removed[:3], atol=3)
    assert abs((unfolded == 0).sum() - kept) < 0.002 * echo


def test_sd_matches_nasa():
    volume = read_volume(real_file("MC3E"))
    off = {name: {"enabled": False} for name in (*COLUMNS, "unfold")}
    errors = []
    for raw, ours in zip(volume.children.values(), apply_qc(volume, Settings(**off)).children.values(), strict=True):
        full = sliding_window_view(np.isfinite(raw["PH"].values), 15, axis=1).all(-1) & np.isfinite(
            raw["SD"].values[:, 7:-7]
        )
        errors.append(abs(ours["SD"].values - raw["SD"].values)[:, 7:-7][full])
    assert len(np.concatenate(errors)) == 98_184
    assert np.concatenate(errors).max() <= 0.06


@pytest.mark.parametrize("prefix", ["KLBB", "KCRP", "KLOT20210215", "KLOT20201019"])
def test_unfolding_leaves_rain_without_folds_alone(prefix):
    sweep = lowest(prefix)
    result = apply_qc(sweep)
    moved = (abs(result["PH"] - sweep["PH"]) > 1).sum() / (result["qc_flags"] == 0).sum()
    assert moved <= 0.0001


def test_unfolding_copes_with_a_shifted_phase():
    sweep = lowest("KLBB")
    shifted = sweep.assign(PH=(sweep["PH"] + 270) % 360)

    def change(settings):
        before, after = (apply_qc(data, settings)["qc_flags"] == 0 for data in (sweep, shifted))
        return float((before != after).sum() / before.sum())

    assert change(Settings()) < 0.0075
    assert change(Settings(unfold={"enabled": False})) == pytest.approx(0.066, abs=0.002)


def test_corozal_unfolds_past_200_degrees():
    sweep = lowest("cor-main")
    assert sweep["PH"].max() <= 180
    assert apply_qc(sweep)["PH"].sel(azimuth=277, method="nearest").max() > 200


def test_table_2_as_a_settings_file(tmp_path):
    path = tmp_path / "klix.toml"
    path.write_text("[qc_height]\nkm = 4.4\n[[sectors]]\nazimuth = [210, 25]\nrange_km = [0, 200]\nrh_min = 1.2\n")
    volume = read_volume(real_file("KLBB"))
    plain = apply_qc(volume)
    for name, sweep in apply_qc(volume, load_settings(path)).children.items():
        inside = ((sweep["azimuth"] >= 210) | (sweep["azimuth"] <= 25)) & (sweep["range"] <= 200e3)
        expected = plain[name]["qc_flags"].values | 128 * (inside & sweep["DZ"].notnull()).values
        np.testing.assert_array_equal(sweep["qc_flags"], expected)
        assert (expected & 128).any()


def test_apply_qc_never_changes_its_input():
    volume = read_volume(real_file("SUR210819000227"))
    before = volume.copy(deep=True)
    result = apply_qc(volume, Settings(profile="enhanced", calibration={"dbz": 1, "dr": 2}))
    xr.testing.assert_identical(volume, before)
    assert result["sweep_0"]["qc_flags"].dtype == np.uint16
    assert result["sweep_0"]["qc_flags"].attrs["flag_meanings"].startswith("no_echo cz rh dr sd kd ap sector sq")


OPENERS = {
    "KLBB": "open_nexradlevel2_datatree", "volume.h5": "open_odim_datatree", "MLL": "open_cfradial1_datatree",
    "MC3E": "open_uf_datatree", "SUR210819000227": "open_iris_datatree", "cor-main": "open_iris_datatree",
}  # fmt: skip


@pytest.mark.parametrize("prefix", OPENERS)
def test_xradar_trees_give_our_result(prefix, tmp_path):
    path = real_file(prefix)
    if path.suffix == ".gz":
        (path := tmp_path / "plain.uf").write_bytes(gzip.decompress(real_file(prefix).read_bytes()))
    tree, volume = getattr(xradar.io, OPENERS[prefix])(str(path)), read_volume(path)
    untested = Settings(**{name: {"enabled": False} for name in ("no_echo", *COLUMNS, "unfold")})
    theirs, ours = (apply_qc(one, untested)["sweep_0"] for one in (tree, volume))
    assert "qc_flags" not in tree["sweep_0"]
    for name in ("DZ", "CZ", "DR", "RH", "PH"):
        np.testing.assert_allclose(
            np.sort(theirs[name].values, None), np.sort(ours[name].values, None), atol=1e-4, err_msg=name
        )
    if "iris" in OPENERS[prefix] and xradar.__version__.startswith("0.12."):
        with pytest.warns(DpqcWarning, match="out of step"):
            apply_qc(tree)
    else:
        # Where xradar puts gates half a gate further out, the QC height cuts a few rays differently.
        kept = int(apply_qc(volume)["sweep_0"]["CZ"].count())
        for result in (
            apply_qc(tree)["sweep_0"],
            apply_qc(tree["sweep_0"].to_dataset(), altitude=float(ours["altitude"])),
        ):
            assert int(result["CZ"].count()) == pytest.approx(kept, rel=0.002)


def test_sectors_count_an_xradar_trees_sweeps_from_0():
    tree = xradar.io.open_cfradial1_datatree(real_file("MLL"))
    assert tree["sweep_0"]["sweep_number"] == 2
    assert apply_qc(tree, Settings(sectors=[{"sweeps": [0]}]))["sweep_0"]["CZ"].count() == 0
