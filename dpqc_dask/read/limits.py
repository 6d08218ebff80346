"""Limits far above any real volume, so that a wild header cannot fill the memory."""

import math
from collections.abc import Sequence

from ..model.errors import ReadError

MAX_BYTES = 1 << 30
MAX_SWEEPS = 256
MAX_RAYS = 10_000
MAX_GATES = 20_000
MAX_VOLUME_GATES = 100_000_000
MAX_VALUES = 1_000_000_000
# Deflate packs at most 1,032 bytes into one, and a reader counts each value twice: as stored and as kept.
_VALUES_PER_BYTE = 1200
_VALUES_FOR_ANY_FILE = 60_000_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ReadError(f"it holds more than the limit of {MAX_BYTES >> 20} MB, unpacked")


def check_count(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise ReadError(f"it has {count:,} {what}, beyond the limit of {limit:,}")


def check_shapes(shapes: Sequence[tuple[int, int]]) -> None:
    """`shapes` has the rays and gates of each sweep."""
    check_count("sweeps", len(shapes), MAX_SWEEPS)
    check_count("rays in a sweep", max((rays for rays, _ in shapes), default=0), MAX_RAYS)
    check_count("gates in a ray", max((gates for _, gates in shapes), default=0), MAX_GATES)
    check_count("gates in all", sum(rays * gates for rays, gates in shapes), MAX_VOLUME_GATES)


class Allowance:
    """How many values a file of some size may declare. HDF5 can declare any number in a few bytes."""

    def __init__(self, size: int) -> None:
        self.size, self.taken = size, 0
        self.limit = min(max(_VALUES_FOR_ANY_FILE, _VALUES_PER_BYTE * size), MAX_VALUES)

    def take(self, shape: Sequence[int], chunks: Sequence[int] | None = None) -> None:
        """Call before an array is read. A chunk is unpacked whole, even if it is larger than its array."""
        self.taken += math.prod(shape)
        if self.taken + math.prod(chunks or ()) > self.limit:
            raise ReadError(f"it declares more than {self.limit:,} values, the limit for a file of {self.size:,} bytes")
