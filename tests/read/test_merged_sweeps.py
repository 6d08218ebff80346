"""Scans that a file declares as one sweep."""

from dataclasses import replace

import numpy as np
import pytest
from support import real_file, small_volume, uf_bytes

from dpqc_dask import open_campaign
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.model.volume import Grid, Sweep, Volume
from dpqc_dask.read.decode import read_file
from dpqc_dask.read.plausible_sweeps import separated
from dpqc_dask.read.settings import ReadSettings

TURN, CLIMB = np.arange(360.0), np.arange(0, 60, 0.5)
NOISE = np.random.default_rng(0).normal(size=360)


@pytest.mark.parametrize("encode", [uf_bytes, lambda volume: encode_cfradial(volume, list(volume.sweeps[0].fields))])
def test_three_tilts_are_read_as_if_they_were_declared(tmp_path, encode):
    volume = small_volume(elevations=(0.5, 1.5, 2.4))
    sweeps = volume.sweeps
    rays = {key: np.concatenate([getattr(s, key) for s in sweeps]) for key in ("azimuth", "elevation", "time")}
    fields = {name: np.concatenate([s.values(name) for s in sweeps]) for name in sweeps[0].fields}
    (tmp_path / "three").write_bytes(encode(volume))
    (one := tmp_path / "one").write_bytes(encode(replace(volume, sweeps=[replace(sweeps[0], **rays, fields=fields)])))
    found, expected = (read_file(tmp_path / name, ReadSettings()).sweeps for name in ("one", "three"))
    for sweep, declared in zip(found, expected, strict=True):
        assert (sweep.number, sweep.fixed_angle) == (declared.number, pytest.approx(declared.fixed_angle, abs=0.02))
        np.testing.assert_array_equal(sweep.values("DZ"), declared.values("DZ"))
    (stack,) = open_campaign(one).leaves
    np.testing.assert_array_equal(stack["DZ"][0, 2], expected[2].values("DZ"))
    assert len(read_file(one, ReadSettings(reading={"trust": "sweeps"})).sweeps) == 1


def tilts(*elevations, azimuth=TURN):
    return [(azimuth, elevation) for elevation in elevations]


def split(pieces, mode="ppi", seconds_per_ray=0.05, by_azimuth=False):
    azimuth, elevation = np.concatenate([np.broadcast_arrays(*piece) for piece in pieces], 1)
    time = np.datetime64("2020-01-01", "ms") + (np.arange(len(azimuth)) * seconds_per_ray).astype("m8[s]")
    sweep = Sweep(Grid(mode, 0, 1), 0, azimuth % 360, elevation, time, 1, {})
    sweep = sweep.with_rays(np.argsort(sweep.azimuth, kind="stable")) if by_azimuth else sweep
    return [(scan.rays, round(scan.fixed_angle, 1)) for scan in separated(Volume("", "", []), sweep, None)]


@pytest.mark.parametrize(
    ("pieces", "options", "expected"),
    [
        (tilts(0.5, 0.8, 19.5), {}, [(360, 0.5), (360, 0.8), (360, 19.5)]),
        (tilts(0.5, 1.5, 0.5), {}, [(360, 0.5), (360, 1.5), (360, 0.5)]),
        (tilts(0.5, 0.5, 1.5), {}, [(360, 0.5), (360, 0.5), (360, 1.5)]),
        (tilts(359.8, 0.5, 90), {}, [(360, -0.2), (360, 0.5), (360, 90)]),
        (tilts(0.5 + NOISE / 12, 1 + NOISE / 12), {}, [(360, 0.5), (360, 1)]),
        (tilts(0.5, 1.5 - np.exp(-TURN / 8), 2.5 - np.exp(-TURN / 8)), {}, [(366, 0.5), (360, 1.5), (354, 2.5)]),
        (tilts(0.5, 1.5, 2.5), {"by_azimuth": True}, [(360, 0.5), (360, 1.5), (360, 2.5)]),
        (tilts(0.5, 1.5), {"by_azimuth": True, "seconds_per_ray": 0}, [(360, 0.5), (360, 1.5)]),
        ([*tilts(0.5, 1.5), (TURN[:50], 2.5)], {}, [(360, 0.5), (360, 1.5), (50, 2.5)]),
        ([(TURN[:60] - 30, 1), (29 - TURN[:60], 2)], {"mode": "sector"}, [(60, 1), (60, 2)]),
        ([(350, CLIMB), (0, CLIMB[::-1]), (10, CLIMB)], {"mode": "rhi"}, [(120, 350), (120, 0), (120, 10)]),
    ],
)
def test_scans_are_separated(pieces, options, expected):
    assert split(pieces, **options) == expected


@pytest.mark.parametrize(
    ("pieces", "mode"),
    [
        (tilts(0.5 + 3 * np.exp(-TURN / 30)), "ppi"),
        ([(TURN[:150], 1.5), (TURN[150:], 0.5)], "ppi"),
        ([(TURN[-40:], 1.5), (TURN, 0.5)], "ppi"),
        (tilts(1 + 0.6 * np.sin(np.radians(TURN))), "ppi"),
        (tilts(0.5 + 0.35 * (NOISE > 0)), "ppi"),
        (tilts(0.5 + 0.35 * (TURN % 2)), "ppi"),
        (tilts(89.7, 90.2, 90.2), "vertical"),
        ([(NOISE[:120] / 5, CLIMB)], "rhi"),
        ([(20 + 0 * TURN[:30], 0), (20, CLIMB), (20 + 0 * TURN[:30], 60)], "rhi"),
        ([(20, TURN[:90]), (200, 90 - TURN[:90])], "rhi"),
    ],
)
def test_one_scan_stays_whole(pieces, mode):
    assert len(split(pieces, mode)) == 1


def test_a_real_file_whose_one_sweep_turns_at_one_and_then_at_two_degrees():
    sweeps = read_file(real_file("houkasacr"), ReadSettings()).sweeps
    assert [(sweep.rays, round(sweep.fixed_angle)) for sweep in sweeps] == [(31, 1), (31, 2)]
