"""The verdict that a cleaned sweep's flags stand for, so that its gates can be counted again."""

import math
from collections.abc import Collection

import numpy as np

from ..model.flags import BIT, FURTHER
from ..model.volume import Sweep, Volume
from ..settings import Settings
from ..steps.gates import calibrate
from ..steps.pipeline import starting_reflectivity
from ..steps.scan import Scan, Verdict


def verdict_of(volume: Volume, sweep: Sweep, settings: Settings, steps: Collection[str]) -> Verdict:
    """CZ is as it was before it was masked, as far as DZ and ZT tell that. `steps` are the further ones that ran."""
    import xarray as xr

    def labelled(values: np.ndarray) -> xr.Variable:
        return xr.Variable(("ray", "range"), values)

    scan = Scan.of_sweep(volume, sweep)
    cz = sweep.values("CZ") if "CZ" in sweep.fields else np.full((sweep.rays, sweep.gates), math.nan, np.float32)
    if scan.fields.keys() & {"DZ", "ZT"}:
        start = starting_reflectivity(scan, settings.cz.source if settings.cz.source in scan.fields else "auto")
        start = calibrate(values=start, offset=settings.calibration.dbz) if settings.calibration.dbz else start
        cz = np.where(cz == cz, cz, start.values)
    wide = sweep.values("qc_flags") if "qc_flags" in sweep.fields else np.isnan(cz) * np.uint16(BIT["no_echo"])
    bits = {name: FURTHER << bit for bit, name in enumerate(volume.further_tests) if name in steps}
    flags = (
        wide
        if wide.itemsize == 2
        else (wide & (FURTHER - 1)).astype(np.uint16) | (wide >= FURTHER) * np.uint16(FURTHER)
    )
    skipped = sweep.skipped_tests
    verdict = Verdict(
        scan, settings, math.nan, scan.fields | {"CZ": labelled(cz)}, labelled(flags), skipped=skipped & (FURTHER - 1)
    )
    verdict.restored = labelled(sweep.values("qc_restored")) if "qc_restored" in sweep.fields else None
    verdict.further = {name: labelled(wide & bit != 0) for name, bit in bits.items()}
    verdict.further_skipped = {name: skipped & bit != 0 for name, bit in bits.items()}
    verdict.further_skipped |= {name: name not in sweep.fields for name in volume.further_fields}
    verdict.declined = {"VC": sweep.dealias_skipped} if "VC" in steps else {}
    verdict.fold_confidence = sweep.fold_confidence
    return verdict
