"""Limits far above any real volume, so that a wild header cannot fill the memory."""

from collections.abc import Sequence

from ..errors import ReadError

MAX_BYTES = 1 << 30
MAX_SWEEPS = 256
MAX_RAYS = 10_000
MAX_GATES = 20_000
MAX_VOLUME_GATES = 100_000_000


def check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ReadError(f"it holds more than the limit of {MAX_BYTES >> 20} MB, unpacked")


def check_shapes(shapes: Sequence[tuple[int, int]]) -> None:
    """`shapes` has the rays and gates of each sweep."""
    for what, count, limit in (
        ("sweeps", len(shapes), MAX_SWEEPS),
        ("rays in a sweep", max((rays for rays, _ in shapes), default=0), MAX_RAYS),
        ("gates in a ray", max((gates for _, gates in shapes), default=0), MAX_GATES),
        ("gates in all", sum(rays * gates for rays, gates in shapes), MAX_VOLUME_GATES),
    ):
        if count > limit:
            raise ReadError(f"it has {count:,} {what}, beyond the limit of {limit:,}")
