"""Any volume, with its sweeps and rays in any order, comes back the same from what we export."""

import tempfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dpqc_dask import Settings, export_cfradial
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.export.uf import encode_uf
from dpqc_dask.model.volume import Grid, Sweep, Volume
from dpqc_dask.read.decode import read_file

SPANS = {"DZ": (-30, 70), "DR": (-4, 7), "RH": (0.2, 1), "PH": (-20, 420), "VR": (-25, 25)}


@st.composite
def volumes(draw):
    random, rhi, count = (
        np.random.default_rng(draw(st.integers(0, 2**32))),
        draw(st.booleans()),
        draw(st.integers(1, 5)),
    )
    sweeps = []
    for number, (turn, angle) in enumerate(zip(*(draw(st.permutations(range(count))) for _ in "ab"), strict=True)):
        rays, gates, spacing = draw(st.integers(16, 40)), draw(st.integers(5, 30)), draw(st.sampled_from([250, 1000]))
        fixed = 0.5 + 3 * angle if rhi or angle < 4 else 90
        moving = random.permutation(np.rint(np.arange(rays) * (60 if rhi else 360) / rays * 64) / 64)
        still = np.full(rays, float(fixed))
        names = draw(st.sampled_from([list(SPANS), ["DZ"], ["DZ", "VR"], ["VR"]] if number else [list(SPANS)]))
        fields = {name: random.uniform(*SPANS[name], (rays, gates)).round(1).astype("f4") for name in names}
        for values in fields.values():
            values[random.random(values.shape) < 0.3] = np.nan
        time = np.datetime64("2013-12-31T23:59", "ms") + (60 * turn + random.permutation(rays)).astype("m8[s]")
        grid = Grid("rhi" if rhi else "vertical" if fixed == 90 else "ppi", spacing / 2, spacing)
        angles = (still, moving) if rhi else (moving, still)
        sweeps.append(Sweep(grid, fixed, *angles, time, gates, fields, number, nyquist_velocity=25.0))
    period = draw(st.sampled_from([180.0, 360.0]))
    return Volume("ROUND", "simulated", sweeps, -33.5, 151.25, 80.0, 0.05, 1.0, 1.0, period)


def assert_same(back, volume):
    assert (back.site, back.time, back.phase_period, back.corrections) == (
        "ROUND",
        volume.time,
        volume.phase_period,
        [],
    )
    assert (back.latitude, back.longitude, back.altitude) == (-33.5, 151.25, 80)
    for ours, theirs in zip(back.sweeps, volume.sweeps, strict=True):
        theirs = theirs.with_rays(np.argsort(theirs.azimuth + theirs.elevation))
        assert (ours.grid, ours.fixed_angle, "DZ" in ours.fields) == (
            theirs.grid,
            theirs.fixed_angle,
            "DZ" in theirs.fields,
        )
        for name in ("azimuth", "elevation", "time"):
            np.testing.assert_array_equal(getattr(ours, name), getattr(theirs, name))
        for name in ours.fields.keys() | theirs.fields.keys():
            expected = np.full((ours.rays, ours.gates), np.nan)
            expected[:, : theirs.gates] = theirs.fields.get(name, np.nan)
            np.testing.assert_allclose(ours.values(name), expected, atol=1e-4)


@settings(max_examples=60)
@given(volumes())
@pytest.mark.slow
def test_cfradial_and_uf(volume):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "uf").write_bytes(encode_uf(volume, list(SPANS)))
        assert_same(read_file(Path(folder, "uf"), Settings()), volume)
        paths = []
        for spacing in {sweep.grid.gate_spacing for sweep in volume.sweeps}:
            part = Volume(**vars(volume) | {"start": volume.time})
            part.sweeps = [sweep for sweep in volume.sweeps if sweep.grid.gate_spacing == spacing]
            paths.append(Path(folder, f"{spacing}.nc"))
            paths[-1].write_bytes(encode_cfradial(part, list(SPANS), part=True))
        back = read_file(paths, Settings())
    assert_same(back, volume)
    assert [(s.gates, s.fields.keys()) for s in back.sweeps] == [(s.gates, s.fields.keys()) for s in volume.sweeps]


REQUIRED = {
    "time": "standard_name long_name units",
    "range": "standard_name long_name units spacing_is_constant meters_to_center_of_first_gate axis",
    "azimuth": "standard_name long_name units axis",
    "elevation": "standard_name long_name units axis",
    "CZ": "long_name standard_name units _FillValue scale_factor add_offset coordinates",
    "qc_flags": "long_name units _FillValue flag_masks flag_meanings coordinates",
}


def test_the_export_has_what_cfradial_1_4_requires(filled_store, tmp_path):
    with netCDF4.Dataset(export_cfradial(filled_store, tmp_path / "nc", workers=0).written[0]) as file:
        for name, attributes in REQUIRED.items():
            assert set(attributes.split()) <= set(file[name].ncattrs()), name
        assert {variable.dtype.str[1:] for variable in file.variables.values()} <= {"S1", "i2", "i4", "f4", "f8"}
        start = str(netCDF4.chartostring(file["time_coverage_start"][:]))
        assert (start, file["time"].units) == (file.time_coverage_start, f"seconds since {start}")
        assert 0 <= file["time"][:].min() < 1
