"""WSR-88D Level II: cuts from either decoder, merged into sweeps."""

import logging
import math
import re

import numpy as np

from ..errors import ReadError, UsageError
from ..volume import Sweep, Volume
from .geometry import SAME_ANGLE, nearest_rays, on_one_grid, set_nyquist, signed, taken
from .level2_decoders import Cut, Position, decode_with_pyart, decode_with_recast
from .level2_records import SPEED_OF_LIGHT, Metadata, plain_archive, read_metadata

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
    partial = not _is_whole(cuts)
    cuts = [cut for cut in cuts if cut.moments]
    for cut in cuts:
        if not metadata.cuts or (cut.number or 0) >= len(metadata.cuts):
            cut.angle = float(np.median(signed(cut.elevation)))
        elif cut.number is not None:
            cut.angle = metadata.cuts[cut.number].angle
        cut.angle = cut.angle - 360 if cut.angle > 180 else cut.angle
    sweeps = []
    while cuts:
        cut = cuts.pop(0)
        sweeps.append(_sweep(cut, cuts.pop(0) if cuts and _is_split(cut, cuts[0]) else None, metadata))
    volume = described_volume(data, file_name, metadata, sweeps, position)
    volume.partial = partial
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
            if decoder == "recast":
                raise ReadError(f"recast-radar cannot decode it: {error}") from None
    return decode_with_pyart(archive)


def _is_whole(cuts: list[Cut]) -> bool:
    """AVSET ends a volume early but properly; a lost chunk leaves a hole in the ray numbers."""
    if not cuts or cuts[-1].status[-1] & 0xF != _END_OF_VOLUME:
        return False
    return all(
        cut.azimuth_number.max() <= len(cut.azimuth) and cut.status[-1] & 0xF in (_END_OF_CUT, _END_OF_VOLUME)
        for cut in cuts
    )


def _is_split(first: Cut, second: Cut) -> bool:
    same_angle = abs(first.angle - second.angle) < SPLIT_CUT_ANGLE
    return same_angle and "VR" not in first.moments and "VR" in second.moments


def _sweep(cut: Cut, doppler: Cut | None, metadata: Metadata) -> Sweep:
    moments = dict(cut.moments)
    nyquist = cut.nyquist
    if doppler:
        match = nearest_rays(cut.azimuth, doppler.azimuth)
        nyquist = np.where(match >= 0, doppler.nyquist[match], np.nan)
        for name in {"VR", "SW"} & doppler.moments.keys():
            moment = doppler.moments[name]
            moments[name] = moment._replace(gates=taken(moment.gates, match, axis=0))
    grid, gates, fields = on_one_grid("ppi", moments)
    sweep = Sweep(grid, cut.angle, cut.azimuth, cut.elevation, cut.time, gates, fields)
    set_nyquist(sweep, nyquist)
    sweep.prt = 2 * float(np.median((doppler or cut).unambiguous_range)) / SPEED_OF_LIGHT
    sweep.pulse_width = metadata.pulse_width
    planned = (plan.scan_rate for plan in metadata.cuts if abs(plan.angle - cut.angle) < SAME_ANGLE)
    sweep.scan_rate = next(planned, math.nan)
    return sweep
