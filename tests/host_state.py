"""A user's script, with an unguarded top level, that prints what each use of the library changed in its process."""

import gc
import logging
import os
import signal
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from importlib import import_module
from pathlib import Path

import cloudpickle
import dask
import numpy as np
import xarray as xr
from heap import heap_is_padded

import dpqc_dask as dpqc

# What these do when imported is their own affair. Py-ART is not among them, since it hides all warnings.
for library in (
    "distributed",
    "dask.array",
    "xradar",
    "numba",
    "netCDF4",
    "h5py",
    "zarr",
    "google_crc32c",
    "matplotlib.figure",
):
    import_module(library)
xr.decode_cf(xr.Dataset())  # xarray adds a filter for one warning of its own whenever it opens anything


def state():
    loggers = [logging.getLogger(name) for name in ("", "dpqc_dask", "distributed", "py.warnings")]
    return {
        "environment": dict(os.environ),
        "warnings": [*warnings.filters, warnings.showwarning],
        "signals": {number: signal.getsignal(number) for number in signal.valid_signals()},
        "logging": [(one.level, one.propagate, [(h, h.level) for h in one.handlers]) for one in loggers],
        "path": [*sys.path, sys.dont_write_bytecode, os.getcwd()],
        "modules": {name: sys.modules.get(name, "absent") for name in (*MODULES, "dpqc_plugin", "beside")},
        "main": [globals().get(name, "absent") for name in ("__file__", "__spec__")],
        "hooks": [sys.excepthook, sys.unraisablehook, sys.stdout, sys.stderr],
        "collector": [gc.isenabled(), gc.get_freeze_count(), gc.get_threshold()],
        "dask": deepcopy(dask.config.config),
        "numpy": np.geterr(),
        "by value": cloudpickle.list_registry_pickle_by_value(),
        "padded heap": heap_is_padded(),
    }


def check(use, *parts):
    after = state()
    for name in parts or after:
        old, before[name] = before[name], after[name]
        if old != (new := after[name]):
            if isinstance(old, dict):
                old, new = ({k: v for k, v in a.items() if b.get(k) != v} for a, b in ((old, new), (new, old)))
            elif isinstance(old, list) and len(old) != len(new):
                old, new = ([one for one in a if one not in b] for a, b in ((old, new), (new, old)))
            changes.append(f"{use} changed {name} from {old} to {new}")


series, *files = sys.argv[1:]
Path("beside.py").write_text("LIMIT = 2\n")
for name in ("by_file", "imported"):
    Path(f"{name}.py").write_text(
        f"import dpqc_dask\n{'import beside' * (name == 'by_file')}\n"
        f"@dpqc_dask.gate_test\ndef {name}(sweep):\n    return sweep.SW > 2\n"
    )
sys.path.insert(0, os.getcwd())
cloudpickle.register_pickle_by_value(imported := import_module("imported"))
MODULES = list(sys.modules)
changes, before = [], state()

for file in files:
    dpqc.read_volume(file)
    check(f"reading {Path(file).name}")
with ThreadPoolExecutor(4) as threads:
    list(threads.map(lambda _: dpqc.read_volume(files[0], level2_decoder="pyart"), range(4)))
check("Py-ART's decoder in threads")
dpqc.to_pyart(dpqc.apply_qc(dpqc.read_volume(min(Path(series).iterdir())), plugins=["by_file.py", "imported"]))
check("apply_qc")
assert dpqc.reprocess(series, "here.zarr", workers=0, plugins=imported).processed == 6
check("a run in this process")
# A running cluster has its scratch folder on sys.path, and its log silenced.
summary = dpqc.reprocess(
    series, "workers.zarr", workers=2, progress=lambda *_: check("a run under way", "main", "environment", "dask")
)
assert summary.processed == 6
check("a run on workers")
dpqc.open_store("workers.zarr").load()
check("open_store")
assert dpqc.export_cfradial("workers.zarr", "nc", workers=0).written
check("export")
print(*changes, sep="\n", end="")
