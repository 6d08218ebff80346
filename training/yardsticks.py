"""The gates on which cleaning is scored, chosen from the measured fields. docs/profiles.md defines them."""

import numpy as np
from scipy import ndimage
from volumes import gate_area_km2


def patches(sweep, dbz, rh):
    """For each gate, the area in km2 of its patch, and the share of that with an RH of 0.96 or more."""
    labels, _ = ndimage.label((dbz >= 5) & (rh >= 0.9))
    area = np.bincount(labels.ravel(), gate_area_km2(sweep).ravel())
    pure = np.bincount(labels.ravel(), (rh >= 0.96).ravel()) / np.maximum(np.bincount(labels.ravel()), 1)
    area[0] = 0
    return area[labels], pure[labels]


def closed(marks):
    return ndimage.binary_closing(marks, np.ones((3, 7), bool))


def yardsticks(sweep, dry):
    if "DZ" not in sweep.fields:
        return {}
    dbz, km = sweep.values("DZ"), sweep.range / 1000
    if dry:
        return {"false echo": (dbz >= 5) & (km <= 230)}
    area, pure = patches(sweep, dbz, sweep.values("RH") if "RH" in sweep.fields else np.zeros_like(dbz))
    return {
        "weather": closed((area > 100) & (pure > 0.6)) & (dbz >= 5),
        "showers": (area >= 10) & (area <= 100) & (pure > 0.85),
        "cores": (dbz >= 35) & (km >= 40) & (km <= 150),
    }
