"""RR for a sweep that went through the QC without the rain steps."""

from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from ..model.flags import LOST_SIGNAL
from ..model.volume import dense
from ..settings import Settings
from ..steps.rain import STEPS
from ..steps.scan import Scan, Verdict
from .beams import HIDDEN, RAIN, RAIN_INPUTS

if TYPE_CHECKING:
    from .beams import Beams


@lru_cache(64)
def with_rain(recorded: str) -> Settings:
    """The settings of a volume's QC, with the rain rate switched on."""
    return Settings.recorded(recorded or "{}").updated({"rain_rate.enabled": True})


def computed_rain(beams: "Beams", tiles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RR and the flags, from the cleaned fields. These are calibrated already, and are not judged again."""
    import xarray as xr

    flags, attrs = beams.rain_flags(tiles), beams.volume.attrs
    if flags.all():
        return np.full(flags.shape, np.nan, np.float32), flags
    fields = {name: dense(beams.read(name, tiles)) for name in RAIN_INPUTS if name in beams.names}
    scan = Scan.of_sweep(beams.volume, replace(beams.sweep, fields=dict(fields)))
    settings, height = with_rain(attrs["settings"]), float(attrs["qc_height"])
    height = settings.qc_height.km if np.isnan(height) else height
    verdict = Verdict(scan, settings, height, dict(scan.fields), xr.Variable(("ray", "range"), flags))
    for step in STEPS:
        if step.name in (RAIN, LOST_SIGNAL) and step.run:
            step.run(verdict, getattr(settings, step.key))
    if not verdict.derived[RAIN]:  # a band for which there is no estimator
        return np.full(flags.shape, np.nan, np.float32), np.full_like(flags, HIDDEN)
    if LOST_SIGNAL in verdict.further:
        flags = np.where(verdict.further[LOST_SIGNAL].values, np.uint16(HIDDEN), flags)
    return verdict.fields[RAIN].values, flags
