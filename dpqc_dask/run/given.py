"""A volume as a user has left it, with what is known of its QC."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..model.errors import DpqcError
from ..model.fields import FIELDS
from ..model.flags import BIT, FURTHER
from ..model.volume import Sweep, Volume
from ..settings import Settings
from ..steps.gates import calibrate
from ..steps.pipeline import starting_reflectivity
from ..steps.scan import Scan, Verdict

_SATURATING = ("KD", "SD")  # noise takes these beyond their packing, and a run clips them too


@dataclass
class Given:
    volume: Volume
    skipped: dict[int, int] = field(default_factory=dict)  # by sweep number, with a bit for each further test
    origins: dict[str, str] = field(default_factory=dict)  # of further steps
    declined: set[int] = field(default_factory=set)  # the numbers of the sweeps that were not dealiased

    @property
    def settings(self) -> Settings:
        return Settings.recorded(self.volume.attrs.get("settings") or "{}")

    def require_packable(self) -> None:
        for sweep in self.volume.sweeps:
            for name in sweep.fields.keys() & FIELDS.keys() - set(_SATURATING):
                top, most = np.fmax.reduce(abs(sweep.values(name)), None, initial=0), 32767 * FIELDS[name].step
                if top > most * 1.00001:
                    raise DpqcError(f"{name} reaches {top:g}, and holds at most {most:g}; give it another name")

    def verdict(self, sweep: Sweep) -> Verdict:
        """For the tables. CZ is as it was before it was masked, as far as DZ and ZT tell that."""
        import xarray as xr

        def labelled(values: np.ndarray) -> xr.Variable:
            return xr.Variable(("ray", "range"), values)

        scan, settings = Scan.of_sweep(self.volume, sweep), self.settings
        nothing = labelled(np.full((sweep.rays, sweep.gates), math.nan, np.float32))
        cz = scan.fields.get("CZ", nothing)
        if scan.fields.keys() & {"DZ", "ZT"}:
            source = settings.cz.source if settings.cz.source in scan.fields else "auto"
            cz = cz.fillna(calibrate(values=starting_reflectivity(scan, source), offset=settings.calibration.dbz))
        wide = sweep.values("qc_flags") if "qc_flags" in sweep.fields else np.isnan(cz.values) * BIT["no_echo"]
        skipped, tests = self.skipped.get(sweep.number, 0), self.volume.further_tests
        flags: Any = (wide & (FURTHER - 1)).astype(np.uint16) | (wide >= FURTHER) * np.uint16(FURTHER)
        verdict = Verdict(scan, settings, math.nan, {"CZ": cz}, labelled(flags), skipped=skipped & (FURTHER - 1))
        verdict.restored = labelled(sweep.values("qc_restored")) if "qc_restored" in sweep.fields else None
        verdict.further = {name: labelled(wide & (FURTHER << bit) != 0) for bit, name in enumerate(tests)}
        verdict.further_skipped = {name: skipped & (FURTHER << bit) != 0 for bit, name in enumerate(tests)}
        verdict.further_skipped |= {name: name not in sweep.fields for name in self.volume.further_fields}
        verdict.declined = {"VC": sweep.number in self.declined} if "VC" in self.volume.further_fields else {}
        return verdict
