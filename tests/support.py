"""Helpers that many tests share."""

import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr

from dpqc_dask import open_store
from dpqc_dask.demo.simulation import RADARS, simulate_volume
from dpqc_dask.export.uf import encode_uf
from dpqc_dask.model.flags import BIT

ROOT = Path(__file__).parents[1]
REAL_FOLDERS = ("level2", "sigmet", "uf", "odim", "cfradial")
START = datetime(2013, 5, 20, 12)
DPQC = [sys.executable, "-m", "dpqc_dask"]


def real_data():
    folder = Path(os.environ.get("DPQC_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not (folder / "level2").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"the real files are not in {folder}; set DPQC_TEST_DATA"
        )
    return folder


def real_file(prefix):
    (path,) = list(real_data().glob(f"*/{prefix}*")) or real_data().glob(f"more/*/{prefix}*")
    return path


def small_volume(time=START, site="SIMA", elevations=(0.5, 1.5), **shape):
    shape = {"rays": 90, "gates": 200, "gate_spacing": 500.0} | shape
    return simulate_volume(replace(RADARS[0], site=site), time, elevations, **shape)[0]


def uf_bytes(volume):
    return encode_uf(volume, list(volume.sweeps[0].fields))


def write_uf(path, volume):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(uf_bytes(volume))
    return path


def write_series(folder, count, site="SIMA", start=START, step=timedelta(minutes=5), **shape):
    for number in range(count):
        time = start + number * step
        write_uf(folder / f"{site.lower()}-{time:%Y%m%d-%H%M}.uf", small_volume(time, site, **shape))
    return folder


def make_sweep(azimuth=None, elevation=0.5, spacing=250.0, altitude=0.0, **fields):
    """Fields not given are those of uniform rain; None leaves one out."""
    shapes = [np.shape(values) for values in fields.values() if values is not None]
    rays, gates = np.broadcast_shapes((1 if azimuth is None else len(azimuth), 1), *shapes)
    gates = 60 if gates == 1 else gates
    azimuth = np.arange(rays) * 360 / rays if azimuth is None else azimuth
    fields = {"DZ": 30.0, "DR": 0.5, "RH": 0.99, "PH": 60.0} | fields
    return xr.Dataset(
        {
            name: (("azimuth", "range"), np.broadcast_to(values, (rays, gates)).astype("f4"))
            for name, values in fields.items()
            if values is not None
        }
        | {"sweep_number": 0, "phase_period": 360.0},
        {
            "azimuth": np.asarray(azimuth, "f4"),
            "elevation": ("azimuth", np.broadcast_to(elevation, rays).astype("f4")),
            "range": (spacing * (1 + np.arange(gates))).astype("f4"),
            "altitude": altitude,
        },
    )


def fails(result, test):
    return result["qc_flags"].values & BIT[test] != 0


def removed_by(flags, test):
    return np.asarray(flags) & (2 * BIT[test] - 1) == BIT[test]


def dpqc(*arguments, status=0, **options):
    """Run the command as a user would."""
    done = subprocess.run([*DPQC, *map(str, arguments)], capture_output=True, text=True, timeout=150, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == status, done.stdout + done.stderr
    return done


def stacks_of(tree):
    return {node.path: node.to_dataset() for node in tree.subtree if "range" in node.dims}


def assert_same_stores(one, other, ignore=(), **options):
    first, second = (stacks_of(open_store(store, **options)) for store in (one, other))
    assert first.keys() == second.keys()
    for path, stack in first.items():
        xr.testing.assert_identical(stack.drop_vars(ignore).compute(), second[path].drop_vars(ignore).compute())


def assert_plain_xarray_agrees(store, **options):
    """Without this package, every value is the same, and nothing else is there."""
    ours = stacks_of(open_store(store, storage_options=options or None))
    plain = stacks_of(
        xr.open_datatree(store, engine="zarr", chunks=None, **({"storage_options": options} if options else {}))
    )
    assert ours.keys() == plain.keys()
    for path, stack in ours.items():
        theirs = plain[path].load()
        theirs = theirs.isel(time=theirs["finished"].values).sortby("time")
        theirs = theirs.isel({dim: slice(size) for dim, size in stack.sizes.items() if dim != "time"})
        stored = stack.drop_vars(["qc_checksum", "qc_tally"], errors="ignore")
        for name, variable in stored.compute().variables.items():
            if variable.dtype.kind == "f":
                np.testing.assert_allclose(theirs[name].values, variable.values, rtol=1e-6, err_msg=name)
            else:
                np.testing.assert_array_equal(theirs[name].values.astype(variable.dtype), variable.values, err_msg=name)
        for name in theirs.data_vars.keys() - stack.data_vars.keys():
            assert "ray" not in theirs[name].dims or not theirs[name].fillna(0).any(), name


@contextmanager
def no_compute():
    def refuse(*_, **__):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        yield


def objects_of(store):
    return {str(path.relative_to(store)): path.read_bytes() for path in store.rglob("*") if path.is_file()}
