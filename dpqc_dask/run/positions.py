"""Noticing that two site IDs may be one radar."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

from ..files.storage import Folder
from ..model.errors import DpqcError
from ..store.metadata import read_stacks, site_names
from ..store.table import read_columns

_SAME_PLACE_M = 500  # services round their positions differently
_METRES_PER_DEGREE = 111_200


class Position(NamedTuple):
    latitude: float
    longitude: float
    wavelength: float

    def may_be(self, other: "Position") -> bool:
        """Radars of different bands often share a site."""
        east = ((self.longitude - other.longitude + 180) % 360 - 180) * math.cos(math.radians(self.latitude))
        near = math.hypot(self.latitude - other.latitude, east) * _METRES_PER_DEGREE < _SAME_PLACE_M
        return (
            near
            and bool(self.latitude or self.longitude)
            and not abs(self.wavelength - other.wavelength) > 0.2 * self.wavelength
        )


def shared_positions(store: Folder, written: Mapping[str, Position]) -> Iterator[str]:
    """A warning for each site that was just written and stands where another does."""
    positions = dict(written)
    for site in set(site_names(store) if written else ()) - positions.keys():
        with suppress(DpqcError):  # damage to another site is not this run's concern
            for stack in read_stacks(store, site)[:1]:
                columns = read_columns(store, stack, ("finished", *Position._fields), [0])
                for slot in columns["finished"].nonzero()[0][:1]:
                    positions[site] = Position(*(float(columns[name][slot]) for name in Position._fields))
    for one, other in combinations(sorted(positions), 2):
        if {one, other} & written.keys() and positions[one].may_be(positions[other]):
            yield (
                f"{one} and {other} have the same position. If they are one radar, run the files of {other} with "
                f"'--set radar.id={one}', and then take the other copy out with 'dpqc remove STORE --site {other}'"
            )
