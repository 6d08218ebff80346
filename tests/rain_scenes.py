"""Scoring the rain steps on the simulated scenes, for the tests and for benchmarks/rain.py."""

import shutil

import netCDF4
import numpy as np

from dpqc_dask import Settings, apply_qc, read_volume

ALL_STEPS = Settings(profile="auto").updated(
    {f"{step}.enabled": True for step in ("rain_rate", "drop_size", "hydrometeors")}
)
MEASURES = ("KC", "AZ", "CD", "DM", "RR")
PEERS = {
    "hurricane_S": (0.080, 1.003, 0.251, 0.270, 0.317),
    "squall_S": (0.200, 1.000, 0.250, 0.284, 0.344),
    "squall_C": (0.386, 1.042, 0.282, 0.294, 0.367),
    "squall_X": (0.692, 1.276, 0.343, 0.402, 0.384),
    "cells_C": (0.929, 2.296, 0.876, 0.536, 0.414),
    "cells_X": (1.386, 1.992, 0.838, 0.617, 0.435),
}


def errors_in(scene):
    """On the gates of 20 dBZ and more. A missing KC or RR counts as 0."""
    result = apply_qc(read_volume(scene.with_suffix(".nc")), ALL_STEPS)["sweep_0"]
    with netCDF4.Dataset(scene.with_suffix(".truth")) as file:
        chosen = file["Z"][:].filled(np.nan) >= 20
        truth = {
            ours: file[name][:].filled(np.nan)[chosen]
            for ours, name in zip(MEASURES, ("KDP", "Z", "DR", "DM", "R"), strict=True)
        }
    found = {name: result[name].values[chosen] for name in MEASURES}
    found |= {name: np.nan_to_num(found[name]) for name in ("KC", "RR")}
    errors = {name: np.sqrt(np.nanmean((found[name] - truth[name]) ** 2)) for name in MEASURES}
    return errors | {
        "RR": abs(found["RR"] - truth["RR"]).sum() / truth["RR"].sum(),
        "total": found["RR"].sum() / truth["RR"].sum(),
        "covered": min(np.isfinite(values).mean() for values in found.values()),
    }


def with_offset(scene, dbz, folder):
    copy = shutil.copyfile(scene.with_suffix(".nc"), folder / f"{scene.name}{dbz:+}.nc")
    with netCDF4.Dataset(copy, "r+") as file:
        file["DBZH"][:] = file["DBZH"][:] + dbz
    return copy
