"""Which ODIM files make one volume, where each may hold one sweep and give that sweep's time as the nominal one.

The files of five minutes of the clock share an identity's key. Each adds a mark to the identity's IDs, and the marks
keep apart what cannot be one scan.
"""

import json
from datetime import datetime
from typing import NamedTuple

import numpy as np

from ..model.selection import SAME_ANGLE
from ..model.volume import Identity, Volume

_CYCLE_SECONDS = 300
_SAME_START_SECONDS = 2
_PREFIX = "mark "


class _Mark(NamedTuple):
    nominal: int  # seconds, like `start`
    is_sweeps_own: bool = False
    start: int = 0
    angle: float = 0.0
    scan_index: int = 0  # of the sweep in its scan, or 0
    task: str = ""

    def rules_out(self, other: "_Mark") -> bool:
        if self.nominal == other.nominal:
            return False
        if not (self.is_sweeps_own and other.is_sweeps_own) or self.task != other.task:
            return True
        if abs(self.angle - other.angle) < SAME_ANGLE:
            return abs(self.start - other.start) > _SAME_START_SECONDS
        return (
            bool(self.scan_index and other.scan_index)
            and (self.scan_index - other.scan_index) * (self.start - other.start) < 0
        )


def odim_identity(volume: Volume, nominal: str, scan_index: int, ids: tuple[tuple[str, str], ...]) -> Identity:
    """`nominal` is the root's date and time, which by the standard the files of one volume share."""
    sweep = volume.sweeps[0]
    place = f"{volume.latitude:.3f} {volume.longitude:.3f} {sweep.grid.mode}"
    if (seconds := _seconds(nominal)) is None:
        return Identity(f"odim {nominal} {place}", ids)
    mark, times = _Mark(seconds), sweep.time[~np.isnat(sweep.time)].astype("M8[s]").astype(int)
    if len(volume.sweeps) == 1 and sweep.grid.mode == "ppi" and times.size:
        slack = 5 if seconds % 60 else 60  # some round it to the minute
        if times.min() - slack <= seconds <= times.max() + slack:
            mark = _Mark(seconds, True, int(times.min()), round(sweep.fixed_angle, 2), scan_index, volume.scan_name)
    cycle = np.datetime64(seconds - seconds % _CYCLE_SECONDS, "s").item()
    return Identity(f"odim {cycle:%Y%m%d%H%M%S} {place}", (*ids, (_PREFIX + json.dumps(mark), "")))


def are_of_two_volumes(one: Identity, other: Identity) -> bool:
    """Whether two files with the same key belong to different volumes."""
    return one.names_another_radar(other) or any(a.rules_out(b) for a in _marks(one) for b in _marks(other))


def radar_ids(identity: Identity | None) -> list[tuple[str, str]]:
    return [pair for pair in identity.ids if not pair[0].startswith(_PREFIX)] if identity else []


def _marks(identity: Identity) -> list[_Mark]:
    marks = [_Mark(*json.loads(kind.removeprefix(_PREFIX))) for kind, _ in identity.ids if kind.startswith(_PREFIX)]
    # In older stores the key holds the nominal time itself.
    if not marks and identity.key.startswith("odim ") and (seconds := _seconds(identity.key.split()[1])) is not None:
        return [_Mark(seconds)]
    return marks


def _seconds(nominal: str) -> int | None:
    try:
        return int(np.datetime64(datetime.strptime(nominal, "%Y%m%d%H%M%S"), "s").astype(int))
    except ValueError:
        return None
