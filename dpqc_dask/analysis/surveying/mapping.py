"""From the looks of one site's volumes to its map. Only counts are kept, so their order cannot matter."""

from collections import Counter, defaultdict
from datetime import date

import numpy as np

from ...model.clutter_map import AZIMUTHS, CELL_M, CELLS, MappedSweep, has_moved
from ...model.errors import warn
from .evidence import Evidence
from .looks import CLEAR, STRETCH, UNSEEN, Look

FEWEST_VOLUMES = 3
_FEWEST_ECHOES, _ECHO_SHARE = 2, 0.5  # of the looks without rain
_LEAST_DRY_SHARE = 0.25  # of all looks; below it, the few may be flaws in lasting rain
_FEWEST_DAYS, _DIM_SHARE = 3, 0.8


class _Counts:
    def __init__(self) -> None:
        self.volumes = 0
        self.dry, self.echoes, self.dbz = np.zeros((3, AZIMUTHS, CELLS), np.int32)
        self.tested, self.dim, self.dim_days = np.zeros((3, AZIMUTHS, CELLS // STRETCH), np.int32)
        self.open_days: dict[date, np.ndarray] = {}

    def add(self, look: Look, day: date) -> None:
        clutter = look.clutter
        self.volumes += 1
        self.dry += clutter != UNSEEN
        self.echoes += clutter > CLEAR
        self.dbz += clutter.clip(min=CLEAR)
        self.tested += look.tested
        self.dim += look.dim
        if look.dim.any():
            self.open_days[day] = self.open_days.get(day, False) | look.dim

    def close(self, day: date) -> None:
        self.dim_days += self.open_days.pop(day, 0)

    def clutter(self) -> tuple[np.ndarray, np.ndarray]:
        seen = self.dry >= max(FEWEST_VOLUMES, _LEAST_DRY_SHARE * self.volumes)
        cells = np.flatnonzero(seen & (self.echoes >= np.maximum(_FEWEST_ECHOES, _ECHO_SHARE * self.dry)))
        return cells.astype(np.int32), (self.dbz.ravel()[cells] / self.echoes.ravel()[cells]).round(1).astype("f4")

    def blocked_from_m(self) -> np.ndarray:
        """From the end of the last stretch that rain has shown to be open, if one beyond that is dim day after day."""
        dim = (self.dim_days >= _FEWEST_DAYS) & (self.dim >= _DIM_SHARE * self.tested)
        is_open = self.tested - self.dim > self.dim
        ends = np.arange(1, dim.shape[1] + 1)
        start = (is_open * ends).max(1)
        return np.where((dim * ends).max(1) > start, start * STRETCH * CELL_M, np.nan).astype("f4")


class SiteMapper:
    def __init__(self, site: str) -> None:
        self.site = site
        self.counts = defaultdict[float, _Counts](_Counts)
        self.positions = Counter[tuple[float, float]]()

    def add(self, evidence: Evidence) -> None:
        if evidence.looks and np.isfinite(evidence.position).all():
            self.positions[round(evidence.position[0], 4), round(evidence.position[1], 4)] += 1
        for look in evidence.looks:
            self.counts[look.elevation].add(look, evidence.time.date())

    def close(self, day: date) -> None:
        """Finish a day, after its last volume."""
        for counts in self.counts.values():
            counts.close(day)

    def mapped(self) -> list[MappedSweep]:
        usual = max(sorted(self.positions), key=self.positions.__getitem__, default=(np.nan, np.nan))
        if any(has_moved(usual, position) for position in self.positions):
            warn(f"{self.site} gets no map, since it moved; survey each of its places with --start and --end")
            return []
        sweeps = [
            MappedSweep(self.site, elevation, usual, counts.volumes, *counts.clutter(), counts.blocked_from_m())
            for elevation, counts in sorted(self.counts.items())
            if counts.volumes >= FEWEST_VOLUMES
        ]
        if not sweeps:
            warn(f"{self.site} gets no map, because a map needs {FEWEST_VOLUMES} volumes with a PPI at one elevation")
        return sweeps
