"""One sweep of a compressed Level II file, at a tenth of the cost of the volume."""

from ..model.volume import Volume
from .geometry import rounded_times
from .level2 import SPLIT_CUT_ANGLE, _sweep, described_volume, pair_split_cuts
from .level2_decoders import decode_with_recast
from .level2_records import VOLUME_HEADER, PlannedCut, is_compressed, read_metadata

_RAYS_IN_RECORD = 120


def _record_starts(data: bytes) -> list[int]:
    """Where each record starts, followed by the end of the last."""
    starts = [VOLUME_HEADER]
    while (at := starts[-1]) + 4 < len(data):
        starts.append(at + 4 + abs(int.from_bytes(data[at : at + 4], "big", signed=True)))
    return starts


def _cuts_by_sweep(cuts: list[PlannedCut]) -> list[range]:
    sweeps, first = [], 0
    while first < len(cuts):
        cut, following = cuts[first], cuts[first + 1 : first + 2]
        is_split = cut.surveillance and any(
            not other.surveillance and abs(other.angle - cut.angle) < SPLIT_CUT_ANGLE for other in following
        )
        sweeps.append(range(first, first := first + 1 + is_split))
    return sweeps


def read_level2_sweep(data: bytes, number: int, time_shift_s: float) -> Volume | None:
    """A volume of just that sweep, or None if the file is laid out in any unusual way.

    The sweep's records are found from the planned scan, which a file need not follow. So the caller must compare the
    result with a sweep that it knows, and read the whole file if they differ.
    """
    if not (data.startswith(b"AR2V") and is_compressed(data)):
        return None
    metadata, starts = read_metadata(data), _record_starts(data)
    if number >= len(sweeps := _cuts_by_sweep(metadata.cuts)):
        return None
    own, rays = sweeps[number], [cut.rays for cut in metadata.cuts]
    first, last = (1 + sum(rays[:cuts]) // _RAYS_IN_RECORD for cuts in (own.start, own.stop))  # after the metadata
    if last >= len(starts):
        return None
    cuts, position = decode_with_recast(data[: starts[1]] + data[starts[first] : starts[last]])
    if [len(cut.azimuth) for cut in cuts] != rays[own.start : own.stop]:
        return None
    for cut in cuts:
        cut.angle = cut.angle - 360 if cut.angle > 180 else cut.angle
    if len(found := pair_split_cuts(_sweep(cut, metadata) for cut in cuts)) != 1:
        return None
    found[0].time = rounded_times(found[0].time, time_shift_s)
    return described_volume(data, "", metadata, found, position)
