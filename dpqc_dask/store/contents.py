"""Comparing sources that claim the same site and start time."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .packed_volume import Row

_SAME_SCAN_DEGREES = 0.25


class Contents(NamedTuple):
    rays: int
    fields: int  # bits
    first_angle: float

    @classmethod
    def of(cls, row: Row) -> "Contents":
        fields = 0
        for bits in row["recorded_fields"]:
            fields |= bits
        return cls(sum(row["n_rays"]), fields, next(iter(row["fixed_angle"]), math.nan))

    def is_same_scan(self, other: "Contents") -> bool:
        """False for another elevation, and for files that each hold fields which the other lacks."""
        nested = self.fields | other.fields in (self.fields, other.fields)
        return nested and abs(self.first_angle - other.first_angle) <= _SAME_SCAN_DEGREES


def rank(parts: Iterable[Contents]) -> tuple[int, int]:
    """How complete a volume is. Of two copies, the one with the higher rank is kept."""
    listed = list(parts)
    return sum(part.rays for part in listed), max(part.fields.bit_count() for part in listed)
