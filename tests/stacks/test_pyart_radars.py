from dataclasses import replace

import numpy as np
import pyart
import pytest
from support import real_file, small_volume

from dpqc_dask import DpqcWarning, Settings, apply_qc, to_pyart
from dpqc_dask.model.volume import Grid


def test_unknown_fields_follow_their_rays_unchanged():
    radar = to_pyart(small_volume().to_datatree())
    radar.azimuth["data"] = (radar.azimuth["data"] + 100) % 360
    radar.azimuth["data"][7] = np.nan
    labels = np.ma.masked_equal(np.arange(radar.nrays * radar.ngates).reshape(radar.nrays, -1) + 2**40, 2**40 + 3)
    radar.add_field("my label (v2)", {"data": labels, "units": "1", "flag_values": [1, 2]})
    result = apply_qc(radar, Settings(max_range_km=50))
    azimuth, kept = radar.azimuth["data"], result.fields["my label (v2)"]
    rows = np.concatenate([np.argsort(azimuth[:90])[:-1], 90 + np.argsort(azimuth[90:])])
    np.testing.assert_array_equal(result.azimuth["data"], azimuth[rows])
    assert result.ngates == 100 and kept["data"].tolist() == labels[rows, :100].tolist()
    assert kept["data"].dtype == labels.dtype and kept["flag_values"] == [1, 2]
    assert not np.shares_memory(kept["data"], labels)


def test_unknown_fields_of_split_cuts_come_from_the_half_that_has_them():
    radar = pyart.io.read(str(real_file("KLBB")), scans=[0, 1, 4])
    for name, copy in {"velocity": "unfolded", "reflectivity": "power"}.items():
        radar.add_field_like(name, copy, radar.fields[name]["data"].copy())
    fields = {name: field["data"].astype("f4").filled(np.nan) for name, field in apply_qc(radar).fields.items()}
    assert len(fields["VR"]) == radar.nrays - 720 and np.isfinite(fields["VR"][:720]).any()
    np.testing.assert_array_equal(np.where(fields["qc_flags"] == 0, fields["unfolded"], np.nan), fields["VR"])
    assert np.isfinite(fields["unfolded"]).sum() > np.isfinite(fields["VR"]).sum()  # the QC masks only our fields
    np.testing.assert_array_equal(fields["power"], fields["DZ"])


def test_a_field_that_has_to_give_way_is_named():
    radar = to_pyart(small_volume().to_datatree())
    radar.add_field_like("DZ", "better", radar.fields["DZ"]["data"] + np.float32(1))
    with pytest.warns(DpqcWarning, match="field DZ is replaced"):
        result = apply_qc(radar, Settings(fields={"DZ": "better"}))
    np.testing.assert_array_equal(result.fields["DZ"]["data"], radar.fields["better"]["data"])


def test_coarse_gates_are_repeated_on_the_finest_grid():
    volume = small_volume()
    grids = Grid("ppi", 250.0, 500.0), Grid("ppi", 1500.0, 1000.0)
    volume.sweeps = [replace(sweep, grid=grid) for sweep, grid in zip(volume.sweeps, grids, strict=True)]
    tree = apply_qc(volume.to_datatree())
    with pytest.warns(DpqcWarning, match="several range grids"):
        radar = to_pyart(tree)
    np.testing.assert_array_equal(radar.range["data"], 250 + 500 * np.arange(402))
    for name, empty in {"DZ": np.nan, "qc_flags": 1}.items():
        fine, coarse = (radar.get_field(number, name).data for number in (0, 1))
        np.testing.assert_array_equal(fine[:, :200], tree["sweep_0"][name])
        np.testing.assert_array_equal(coarse[:, 2:], tree["sweep_1"][name].values.repeat(2, 1))
        np.testing.assert_array_equal(np.hstack([coarse[:, :2], fine[:, 200:]]), empty)
