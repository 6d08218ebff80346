"""WSR-88D Level II: cuts from either decoder, merged into sweeps."""

import logging
import math
import re
import struct
from collections.abc import Iterable
from itertools import islice

import numpy as np

from ..model.errors import ReadError, UsageError
from ..model.volume import Sweep, Volume
from .geometry import SAME_ANGLE, Moment, nearest_rays, on_one_grid, ray_nyquists, set_nyquist, signed, taken
from .level2_decoders import Cut, Position, decode_with_pyart, decode_with_recast
from .level2_records import (
    BODY,
    RADIALS,
    SPEED_OF_LIGHT,
    VOLUME_HEADER,
    Metadata,
    is_compressed,
    messages,
    plain_archive,
    read_metadata,
    records,
)

DECODERS = ("auto", "recast", "pyart")
SPLIT_CUT_ANGLE = 0.25  # degrees between the two halves, at most
_END_OF_CUT, _END_OF_VOLUME = 2, 4
_NOMINAL_BEAM_WIDTH = 0.95
log = logging.getLogger(__name__)


def read_level2(data: bytes, file_name: str, decoder: str = "auto") -> Volume:
    if decoder not in DECODERS:
        raise UsageError(f"the Level II decoder must be one of {', '.join(DECODERS)}, not '{decoder}'")
    metadata = read_metadata(data)
    cuts, position = _decode(data, decoder)
    partial = not _is_whole(cuts) or _lacks_a_cut(cuts, metadata, data)
    slow = decoder == "auto" and any(cut.number is not None for cut in cuts)
    unused = {"CFP": "dB"} if any(cut.has_clutter_power for cut in cuts) else {}
    cuts = [cut for cut in cuts if cut.moments]
    for cut in cuts:
        if not metadata.cuts or (cut.number or 0) >= len(metadata.cuts):
            cut.angle = float(np.median(signed(cut.elevation)))
        elif cut.number is not None:
            cut.angle = metadata.cuts[cut.number].angle
        cut.angle = cut.angle - 360 if cut.angle > 180 else cut.angle
    sweeps = pair_split_cuts(_sweep(cut, metadata) for cut in cuts)
    volume = described_volume(data, file_name, metadata, sweeps, position)
    volume.partial, volume.slow_decoder, volume.unused = partial, slow, unused
    if volume.site.startswith("T") and (ground := _doubled_height(data)):
        volume.altitude = ground
        volume.note("it repeats the site's height as the feedhorn's, which is not added")
    return volume


def described_volume(
    data: bytes, file_name: str, metadata: Metadata, sweeps: list[Sweep], position: Position
) -> Volume:
    site = data[20:24].decode("latin-1")
    if not re.fullmatch("[A-Za-z0-9]{4}", site):  # the oldest files do not name their radar
        site = named.group() if (named := re.match("[A-Z]{4}", file_name)) else ""
    beam_width = _NOMINAL_BEAM_WIDTH if math.isnan(metadata.beam_width) else metadata.beam_width
    return Volume(
        site,
        "level2",
        sweeps,
        *(position if any(position[:2]) else (math.nan,) * 3),
        wavelength=metadata.wavelength,
        beam_width_h=beam_width,
        beam_width_v=beam_width,
        phase_period=360.0,
        scan_name=f"VCP {metadata.vcp}" if metadata.vcp else "",
    )


def _decode(data: bytes, decoder: str) -> tuple[list[Cut], Position]:
    if decoder != "pyart":
        try:
            cuts, position = decode_with_recast(data)
            if _is_whole(cuts):
                return cuts, position
        except Exception as error:
            log.debug("recast-radar refused the file as it is: %s", error)
    # recast-radar stops quietly at a corrupt record, and refuses repacked ones. Unpacking the records
    # here tells a corrupt file from one that ends early, and gives both decoders the same rays.
    archive = plain_archive(data)
    if decoder != "pyart":
        try:
            return decode_with_recast(archive)
        except Exception as error:
            log.debug("recast-radar refused the unpacked file too: %s", error)
            if decoder == "recast":
                raise ReadError("recast-radar cannot decode it; try level2_decoder='pyart'") from None
    return decode_with_pyart(archive)


def _is_whole(cuts: list[Cut]) -> bool:
    """AVSET ends a volume early but properly; a lost chunk leaves a hole in the ray numbers."""
    if not cuts or cuts[-1].status[-1] & 0xF != _END_OF_VOLUME:
        return False
    return all(
        cut.azimuth_number.max() <= len(cut.azimuth) and cut.status[-1] & 0xF in (_END_OF_CUT, _END_OF_VOLUME)
        for cut in cuts
    )


def _lacks_a_cut(cuts: list[Cut], metadata: Metadata, data: bytes) -> bool:
    """recast-radar does not give the cuts' numbers, so they are looked up where the angles leave any doubt."""
    if cuts[0].number is not None:
        return cuts[-1].number != len(cuts) - 1
    planned = metadata.cuts[: len(cuts)]
    if len(planned) == len(cuts) and all(
        abs(signed(np.array(a.angle - b.angle))) < 0.01 for a, b in zip(cuts, planned, strict=True)
    ):
        return False
    archive = plain_archive(data)
    kind, start, _ = [message for message in messages(archive, VOLUME_HEADER) if message[0] in RADIALS][-1]
    return archive[start + BODY + (22 if kind == 31 else 17)] > len(cuts)


def _doubled_height(data: bytes) -> float | None:
    """A TDWR's altitude, if its header gives that for both the ground and the tower."""
    stream = b"".join(islice(records(data), 2)) if is_compressed(data) else data
    at = stream.find(b"RVOL")
    ground, tower = struct.unpack_from(">hH", stream, at + 16) if 0 <= at <= len(stream) - 20 else (0, 1)
    return float(ground) if ground == tower else None


def _sweep(cut: Cut, metadata: Metadata) -> Sweep:
    grid, gates, fields = on_one_grid("ppi", cut.moments)
    sweep = Sweep(grid, cut.angle, cut.azimuth, cut.elevation, cut.time, gates, fields)
    set_nyquist(sweep, cut.nyquist)
    sweep.prt = 2 * float(np.median(cut.unambiguous_range)) / SPEED_OF_LIGHT
    sweep.pulse_width = metadata.pulse_width
    planned = (plan.scan_rate for plan in metadata.cuts if abs(plan.angle - cut.angle) < SAME_ANGLE)
    sweep.scan_rate = next(planned, math.nan)
    return sweep


def pair_split_cuts(cuts: Iterable[Sweep]) -> list[Sweep]:
    """Each surveillance cut takes, in place, the velocity and width of the Doppler cut that follows it."""
    sweeps: list[Sweep] = []
    for cut in cuts:
        follows_surveillance = sweeps and "VR" in cut.fields and "VR" not in sweeps[-1].fields
        if follows_surveillance and abs(sweeps[-1].fixed_angle - cut.fixed_angle) < SPLIT_CUT_ANGLE:
            _add_doppler(sweeps[-1], cut)
        else:
            sweeps.append(cut)
    return sweeps


def _add_doppler(sweep: Sweep, doppler: Sweep) -> None:
    match = nearest_rays(sweep.azimuth, doppler.azimuth)
    moments = {name: Moment.on(sweep.grid, gates) for name, gates in sweep.fields.items()}
    for name in {"VR", "SW"} & doppler.fields.keys():
        moments[name] = Moment.on(doppler.grid, taken(doppler.fields[name], match, axis=0))
    sweep.grid, sweep.gates, sweep.fields = on_one_grid(sweep.grid.mode, moments)
    set_nyquist(sweep, np.where(match >= 0, ray_nyquists(doppler)[match], np.nan))
    sweep.prt = doppler.prt
