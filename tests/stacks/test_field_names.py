import warnings

import numpy as np
import pytest
import xarray as xr
import xradar
from support import make_sweep, no_compute, real_file, small_volume

from dpqc_dask import DpqcWarning, apply_qc, open_store, rename_fields
from dpqc_dask.errors import UsageError


def test_raw_fields_get_names_that_xradar_knows():
    names = {"ZT": "DBTH", "DZ": "DBZH", "DR": "ZDR", "RH": "RHOHV", "PH": "PHIDP", "KD": "KDP", "SQ": "SQIH"}
    names |= {"VR": "VRADH", "VC": "VRADDH", "SW": "WRADH", "mine": "mine"}
    sweep = make_sweep(**{name: float(number) for number, name in enumerate(names)})
    sweep["DR"].attrs["comment"] = "calibrated"
    odim = rename_fields(sweep, to="odim")
    assert [odim[name].values[0, 0] for name in names.values()] == list(range(len(names)))
    assert set(odim) - set(sweep) <= xradar.model.sweep_vars_mapping.keys()
    assert odim["ZDR"].attrs == {"comment": "calibrated"}
    xr.testing.assert_identical(rename_fields(odim, to="dpqc"), sweep)


def test_dbzh_is_the_cleaned_reflectivity_after_the_qc():
    clean = apply_qc(small_volume().to_datatree())
    before, odim = clean.copy(deep=True), rename_fields(clean, to="odim")
    np.testing.assert_array_equal(odim["sweep_1/DBZH"], clean["sweep_1/CZ"])
    assert odim["sweep_1/DBZH"].count() < odim["sweep_1/DZ"].count()
    xr.testing.assert_identical(rename_fields(odim, to="odim"), odim)
    with warnings.catch_warnings(action="error"):
        xr.testing.assert_identical(rename_fields(odim, to="dpqc"), before)
    xr.testing.assert_identical(clean, before)
    assert odim["sweep_1/DBZH"].attrs == clean["sweep_1/CZ"].attrs | {"dpqc_name": "CZ"}
    del clean["sweep_0"]["CZ"]
    assert "DBZH" not in rename_fields(clean, to="odim")["sweep_0"]


def test_stacks_stay_lazy(filled_store):
    tree = open_store(filled_store)
    for data in (tree, tree["SIMA/ppi_500m"].to_dataset()[["CZ", "RH"]]):
        with no_compute():
            back = rename_fields(rename_fields(data, to="odim"), to="dpqc")
        xr.testing.assert_identical(back.compute(), data.compute())


def test_clashes_and_wrong_calls_are_refused():
    both = make_sweep(ZDR=1.0)
    with pytest.raises(UsageError, match="DR cannot become ZDR, because sweep_3 has both"):
        rename_fields(xr.DataTree.from_dict({"sweep_3": both}), to="odim")
    with pytest.raises(UsageError, match="ZDR cannot become DR"):
        rename_fields(both, to="dpqc")
    with pytest.raises(UsageError, match="'odim' or 'dpqc'"):
        rename_fields(both, to="cfradial")
    with pytest.raises(UsageError, match="not DataArray"):
        rename_fields(both["DR"], to="odim")


def test_no_data_codes_that_would_escape_the_qc_are_pointed_out():
    tree = xradar.io.open_odim_datatree(real_file("volume.h5"))
    with pytest.warns(DpqcWarning, match="no-data codes"):
        ours = rename_fields(tree, to="dpqc")
    np.testing.assert_array_equal(ours["sweep_0/DZ"], tree["sweep_0/DBZH"])


@pytest.mark.parametrize("source_format", ["uf", "sigmet"])
def test_the_qc_does_not_take_renamed_fields_for_xradars(source_format):
    sweep = make_sweep(ZT=35.0, VR=0.0, SW=0.0).assign_attrs(source_format=source_format)
    xr.testing.assert_equal(apply_qc(rename_fields(sweep, to="odim")), apply_qc(sweep))
