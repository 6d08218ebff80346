"""Which gates the classifier is taught as weather, and which as false echo. Doubtful ones are left out.

The yardsticks alone would teach it to keep large pure patches, and to lose hail, the melting layer and edges.
"""

import numpy as np
from scipy import ndimage
from volumes import gate_area_km2, height_km, scan_angle
from yardsticks import closed, patches

WEATHER, UNKNOWN, FALSE, CLUTTER = 1, 0, -1, -2  # the last is false echo that is known gate by gate
DRY_RANGE_KM = 230


def _box(sweep, degrees, km):
    step = np.median(np.diff(np.unique(scan_angle(sweep))))
    return 2 * max(1, round(degrees / step / 2)) + 1, 2 * max(1, round(km * 500 / sweep.grid.gate_spacing)) + 1


def _mean(values, where, box):
    where = where & np.isfinite(values)
    total, count = (ndimage.uniform_filter(one.astype("f4"), box) for one in (np.where(where, values, 0), where))
    return np.where(count > 1e-3, total / np.maximum(count, 1e-3), np.nan)


def _steps(values):
    return abs(np.diff(values, axis=1, prepend=np.nan))


def label(case, sweep, fields):
    dbz = fields["Z"]
    echo, height = dbz >= 5, height_km(sweep)
    if case.clean_km is None:
        return np.where(np.isfinite(dbz) & (sweep.range <= DRY_RANGE_KM * 1000), FALSE, UNKNOWN).astype("i1")
    rh, ph = (fields.get(name, np.full_like(dbz, np.nan)) for name in ("RH", "PH"))
    small, large = _box(sweep, 2, 3), _box(sweep, 3, 8)
    area, pure = patches(sweep, dbz, rh)
    sure = closed((area > 100) & (pure > 0.6)) & echo | (area >= 5) & (pure > 0.8)
    purity, high = _mean(np.where(np.isfinite(rh), rh >= 0.96, np.nan), echo, large), height > case.clean_km
    sure &= high | (purity > 0.25) | (dbz >= 30)  # a patch can reach into the birds beside it

    regions, _ = ndimage.label(echo)
    region_km2 = np.bincount(regions.ravel(), gate_area_km2(sweep).ravel())[regions]
    with_sure = (np.bincount(regions.ravel(), sure.ravel()) > 0)[regions]
    solid = ndimage.maximum_filter(ndimage.uniform_filter(echo.astype("f4"), small) > 0.8, small)  # so not a spike
    smooth = _mean(_steps(dbz), echo, small) < 4
    aloft = high & solid & (with_sure | (region_km2 > (60 if case.scored else 15)))
    hail = with_sure & smooth & (_mean(dbz, echo, small) >= 32) & solid
    melting = with_sure & smooth & (_mean(rh, echo, small) > 0.88) & (_mean(_steps(ph), echo, small) < 8)
    weather = echo & (sure | aloft | hail | melting)
    # The ragged rim of weak snow and cloud, whose RH is noisy but high.
    rim = ndimage.maximum_filter(weather, large) & ((purity > 0.6) | (high & (dbz < 20) & ~(purity < 0.3)))
    weather |= echo & rim
    weather |= (dbz < 5) & ndimage.maximum_filter(weather, large) & (high | (_mean(rh, np.isfinite(dbz), small) > 0.94))

    impure = _mean(np.where(np.isfinite(rh), rh >= 0.96, np.nan), np.isfinite(dbz), large) < 0.35
    apart = ~ndimage.maximum_filter(weather & echo, small)
    false = np.isfinite(dbz) & ~weather & apart & impure & (_mean(_steps(ph), np.isfinite(dbz), large) > 15) & ~high
    return (weather * WEATHER + false * FALSE).astype("i1")
