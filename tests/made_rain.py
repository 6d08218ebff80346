"""Radar files whose rain is known by construction, for the tests of the products."""

from datetime import datetime, timedelta

import numpy as np
import pyproj
import pytest

from dpqc_dask import Settings, reprocess
from dpqc_dask.export.cfradial import encode_cfradial
from dpqc_dask.model.volume import Grid, Sweep, Volume

NOON = datetime(2020, 1, 31, 12)
SITES = {"WEST": (45.0, 10.0, 100.0), "EAST": (45.1, 10.8, 600.0), "FAR": (-30.0, 179.9, 0.0)}
WITH_RAIN = Settings().updated({"rain_rate.enabled": True})
SMALL = {"spacing_m": 2000, "half_width_m": 40_000}
GEOD = pyproj.Geod(ellps="WGS84")
EARTH_M = 6_371_000 * 4 / 3


def dbz_of(rate):
    return 10 * np.log10(300 * rate**1.4)


def volume(minute, fields, site="WEST", tilts=(0.5, 1.5), rays=120, gates=120, spacing=500.0, wavelength=0.107):
    """`fields` is a rain rate, or a function of the sweep's number, azimuth and range in km that gives its fields."""
    time, sweeps, grid = NOON + timedelta(minutes=minute), [], Grid("ppi", spacing / 2, spacing)
    azimuth = ((np.arange(rays) + 0.5) * 360 / rays).astype("f4")
    for number, tilt in enumerate(tilts):
        own = (
            fields(number, azimuth[:, None], grid.ranges(gates) / 1000) if callable(fields) else {"DZ": dbz_of(fields)}
        )
        own = {
            name: np.broadcast_to(values, (rays, gates)).astype("f4") for name, values in ({"RH": 0.99} | own).items()
        }
        times = np.datetime64(time, "ms") + (10_000 * (number + np.arange(rays) / rays)).astype("m8[ms]")
        sweeps.append(Sweep(grid, tilt, azimuth, np.full(rays, tilt, "f4"), times, gates, own, number))
    return Volume(site, "simulated", sweeps, *SITES[site], wavelength, 1.0, 1.0, 360.0)


def stored(store, volumes, settings=WITH_RAIN):
    folder = store.with_suffix(".files")
    folder.mkdir(exist_ok=True)
    for one in volumes:
        names = list(dict.fromkeys(name for sweep in one.sweeps for name in sweep.fields))
        (folder / f"{one.site}_{one.time:%Y%m%d_%H%M%S}.nc").write_bytes(encode_cfradial(one, names))
    assert not reprocess(folder, store, settings, workers=0).failed
    return store


def places(azimuths, km, site="WEST"):
    azimuths, km = np.broadcast_arrays(np.array(azimuths, float, ndmin=1), np.array(km, float, ndmin=1))
    origin = np.full(km.size, SITES[site][1]), np.full(km.size, SITES[site][0])
    longitude, latitude, _ = GEOD.fwd(*origin, azimuths.copy(), km * 1000)
    return {"name": [f"P{number}" for number in range(km.size)], "latitude": latitude, "longitude": longitude}


def seconds_by_period(minutes, edges, limit=15):
    """For each volume and period, by counting the half seconds to which that volume is the nearest."""
    ticks, times = np.arange(edges[0] * 60 + 0.25, edges[-1] * 60, 0.5), 60 * np.array(minutes, float)
    apart = abs(ticks - times[:, None])
    owned = (apart.argmin(0) == np.arange(times.size)[:, None]) & (apart <= 30 * limit)
    return np.array([np.histogram(ticks[own], 60 * np.array(edges))[0] / 2 for own in owned])


# Uneven steps, a gap of two hours, a repeated low sweep that must not count, and a change of scan pattern.
MINUTES = (2, 7, 13, 52, 58, 63, 185, 190)
RATES = (1.0, 2.0, 4.0, 8.0, 3.0, 6.0, 5.0, 10.0)


def _shower(minute, rate):
    if minute == 13:
        return volume(minute, lambda sweep, *_: {"DZ": dbz_of(40 if sweep == 2 else rate)}, tilts=(0.5, 1.5, 0.5))
    if minute in (58, 63):
        return volume(minute, rate, tilts=(2.4, 0.9), rays=90, gates=200, spacing=300.0)
    return volume(minute, rate)


@pytest.fixture(scope="session")
def showers(tmp_path_factory):
    """A store of uniform rain that changes from volume to volume. Tests must not change it."""
    volumes = [_shower(minute, rate) for minute, rate in zip(MINUTES, RATES, strict=True)]
    return stored(tmp_path_factory.mktemp("showers") / "showers.zarr", volumes)
