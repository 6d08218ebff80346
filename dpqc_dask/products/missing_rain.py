"""RR for a sweep that went through the QC without the rain steps."""

from functools import lru_cache

import numpy as np

from ..model.flags import LOST_SIGNAL
from ..model.volume import Sweep, Volume
from ..settings import Settings
from ..steps.rain import STEPS
from ..steps.scan import Scan, Verdict


@lru_cache(64)
def with_rain(recorded: str) -> Settings:
    """The settings of a volume's QC, with the rain rate switched on."""
    return Settings.recorded(recorded or "{}").updated({"rain_rate.enabled": True})


def computed_rain(volume: Volume, sweep: Sweep, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """RR, and the gates of which it can say nothing. The sweep's fields are cleaned and calibrated already."""
    import xarray as xr

    scan, settings = Scan.of_sweep(volume, sweep), with_rain(volume.attrs["settings"])
    height = float(volume.attrs["qc_height"])
    height = settings.qc_height.km if np.isnan(height) else height
    verdict = Verdict(scan, settings, height, dict(scan.fields), xr.Variable(("ray", "range"), flags))
    for step in STEPS:
        if step.name in ("RR", LOST_SIGNAL) and step.run:
            step.run(verdict, getattr(settings, step.key))
    unknown = np.full(flags.shape, not verdict.derived["RR"])  # at a band for which there is no estimator
    if LOST_SIGNAL in verdict.further:
        unknown |= verdict.further[LOST_SIGNAL].values
    return verdict.fields["RR"].values, unknown
