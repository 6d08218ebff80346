"""What a run warns of when its result may not be what the user meant."""

import warnings
from dataclasses import replace

import pytest
from support import REAL_FOLDERS, real_data, real_file, small_volume, write_uf

from dpqc_dask import DpqcWarning, reprocess


@pytest.mark.parametrize(
    ("setting", "test"), [("calibration.dbz=-60", "cz"), ("calibration.dr=-7", "dr"), ("rh.min=1.04", "rh")]
)
def test_a_run_that_loses_its_rain_warns(setting, test, store):
    with pytest.warns(DpqcWarning, match=f"kept under 10% of the strong.*'{test}' removed"):
        reprocess(real_file("cor-main"), store, workers=0, overrides=[setting])


def test_the_papers_settings_raise_no_such_alarm(store):
    assert reprocess([real_data() / folder for folder in REAL_FOLDERS], store, workers=0).lost_rain == {}


def test_two_ids_in_one_place(store, tmp_path):
    def run(site, **changes):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            reprocess(write_uf(tmp_path / f"{site}.uf", replace(small_volume(site=site), **changes)), store, workers=0)
        return [str(one.message) for one in caught if "same position" in str(one.message)]

    assert run("ONE") == run("FAR", latitude=10.0) == run("XBAND", wavelength=0.032) == []
    (told,) = run("TWO")
    assert told.startswith("ONE and TWO")
    assert "--set radar.id=ONE" in told
