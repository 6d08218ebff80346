"""The real volumes that train and score the classifier. What they show is model-labelled from pictures."""

import os
import warnings
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dpqc_dask import Settings
from dpqc_dask.read.decode import read_file
from dpqc_dask.steps.beam import EARTH_KM
from dpqc_dask.steps.pipeline import starting_reflectivity
from dpqc_dask.steps.scan import Scan

DATA = Path(os.environ.get("DPQC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Case(NamedTuple):
    pattern: str  # of its files' names
    site: str
    clean_km: float | None = None  # above this height over the radar, sizeable echo is weather; None if it is dry
    scored: bool = True


def _cases(patterns, clean_km=None):
    return [Case(f"{pattern}*", pattern[:4], clean_km) for pattern in patterns.split()]


DRY = _cases(
    "KABX20200109 KABX20200113 KEWX KFDR*_000323 KFDR*_001306 KFDR*_002249 KFDR*_003231 KTLX20200531 KTLX20260209 "
    "KVBX20190501 KVBX20191002 KLOT20220317 KTLX20190715 KLSX KDMX20250101"
)
WET = [
    *_cases("CASBV KABX20190110 KAMA KAPX KTLX20130531 KLBB KLOT20210729 KFWS KCRP", 3.0),
    *_cases("KDMX20220305 KLOT20210215", 1.5),
    *_cases("PAHG20190103 PAHG20200109", 4.5),
]
OTHERS = [
    Case("KLOT20201019*", "KLOT", 3.2, False),  # birds ringed by rain
    Case("cor-main*", "Corozal", 0.8, False),
    Case("SUR210819000227*", "Surgavere", 1.0, False),  # RH falls with the signal, as on the Swiss radars
    Case("SUR210819000847*", "Surgavere", 0.5, False),
    Case("MC3E_NPOL*", "NPOL", 1.5, False),  # hail
    Case("MLL*", "Lema", 0.5, False),
    Case("MLA*", "Albis", -5.0, False),
    Case("Z__C_RJTD*", "JMA", 0.0, False),
    Case("2014-08-10*.mvol", "Bonn", 0.8, False),
    Case("sgpxsapr*", "SGP", 0.5, False),
    Case("behel.pvol*", "Helchteren", -1.0, False),
    Case("hrbil*", "Bilogora", None, False),  # birds
    Case("20200207*behel*", "Helchteren", None, False),  # clutter
    Case("volume.h5", "Angelholm", None, False),  # birds
    Case("rix_volume*", "Riga", None, False),  # transmitters
]
CASES = [*DRY, *WET, *OTHERS]
FOR_GATES = [
    *(case for case in CASES if case.clean_km is not None),
    Case("chenies*", "Chenies", 99.0, False),  # clutter under rain; its noise is not blanked
    Case("CASRA*.h5", "CASRA", 99.0, False),  # clutter beside snow
]
# These had no say in the design or in any threshold. Keep it so: try changes with `score.py --tuning`.
SEALED = ("KDMX", "KEWX", "KLSX", "KLBB", "KAMA", "KAPX")
# The sites that are left out together, so that each is scored by networks that never saw it.
FOLDS = (
    ("KABX", "KFWS", "KCRP", "Chenies"),
    ("KTLX", "KFDR", "PAHG", "Surgavere"),
    ("KLOT", "KVBX", "CASB", "Bonn"),
    SEALED,
)


@cache
def volume_of(pattern):
    files = sorted(DATA.glob(f"**/{pattern}"))
    if not files:
        raise SystemExit(f"{pattern} is not in {DATA}; set DPQC_TEST_DATA (see docs/architecture.md)")
    with warnings.catch_warnings(action="ignore"):
        return read_file(files, Settings())


def fields_of(volume, sweep):
    """What the classifier reads, with reflectivity as Z."""
    fields = {name: sweep.values(name) for name in ("DR", "RH", "PH", "VR") if name in sweep.fields}
    return {"Z": starting_reflectivity(Scan.of_sweep(volume, sweep), "auto").values} | fields


def scan_angle(sweep):
    return sweep.elevation if sweep.grid.mode == "rhi" else sweep.azimuth


def gate_area_km2(sweep):
    step = np.radians(np.median(np.diff(np.unique(scan_angle(sweep)))))
    return np.broadcast_to(sweep.range * sweep.grid.gate_spacing * step / 1e6, (sweep.rays, sweep.gates))


def height_km(sweep):
    """Above the radar."""
    slant = sweep.range / 1000
    return slant * np.sin(np.radians(sweep.elevation))[:, None] + slant**2 / (2 * EARTH_KM)
