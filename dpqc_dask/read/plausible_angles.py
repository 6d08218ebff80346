"""A sweep's angles against the scan mode and the fixed angle that its file declares."""

from dataclasses import replace

import numpy as np

from ..model.errors import ReadError
from ..model.volume import Sweep, Volume
from .geometry import covers_circle, is_vertical, signed
from .settings import ReadSettings

_STEADY = 5.0  # degrees that the fixed angle may wander by
_MOVING = 1.0  # degrees that the scanning angle covers at least
_FIXED_ANGLE_ERROR = 2.0
_ELEVATIONS = (-20, 200)
_LABELS = {"ppi": "a PPI", "sector": "a PPI", "rhi": "an RHI", "vertical": "a vertical scan"}


def check_angles(volume: Volume, sweep: Sweep, settings: ReadSettings) -> None:
    """Settle the sweep's mode and fixed angle. A reader leaves the mode blank where the file has none."""
    placed = np.isfinite(sweep.azimuth + sweep.elevation)
    if not placed.all():
        volume.note("rays without an angle are left out")
    if not placed.any():
        raise ReadError("a sweep gives no angles for its rays")
    azimuth, elevation = sweep.azimuth[placed] % 360, np.sort((sweep.elevation[placed] + 90) % 360 - 90)
    declared, mode = sweep.grid.mode, settings.reading.scan_mode
    if mode is None:
        mode = _mode(declared, azimuth, elevation)  # type: ignore[assignment]
        if not declared:
            volume.note(f"it gives no scan mode, and the angles show {_LABELS[str(mode)]}")
        elif _LABELS[declared] != _LABELS[str(mode)] and (declared, mode) != ("ppi", "vertical"):
            volume.note(f"it declares {_LABELS[declared]}, but the angles show {_LABELS[str(mode)]}")
    sweep.grid = replace(sweep.grid, mode=str(mode))
    if mode == "rhi":
        around = azimuth[len(azimuth) // 2]
        measured = float(around + np.median((azimuth - around + 90) % 180 - 90)) % 360
        error = abs((sweep.fixed_angle - measured + 90) % 180 - 90)  # beyond the zenith, some turn the azimuth round
        error = error if elevation[-1] > 80 else abs((sweep.fixed_angle - measured + 180) % 360 - 180)
    else:
        measured = float(elevation[len(elevation) // 2])
        error = abs((sweep.fixed_angle - measured + 180) % 360 - 180)
    if not error <= _FIXED_ANGLE_ERROR:
        if error == error:
            volume.note("a fixed angle is not that of the sweep's rays, so theirs is used")
        sweep.fixed_angle = measured


def _mode(declared: str, azimuth: np.ndarray, elevation: np.ndarray) -> str:
    """`elevation` is sorted. The outer tenths of the rays do not count, since the antenna may be on its way."""
    way_out = "set reading.scan_mode to ppi, sector, rhi or vertical"
    low, high = _middle_span(elevation)
    if low < _ELEVATIONS[0] or high > _ELEVATIONS[1]:
        raise ReadError(f"its elevations, {low:.1f} to {high:.1f} degrees, cannot be right; {way_out} to take them")
    if is_vertical(low) and is_vertical(high):
        return "vertical"
    around = signed(azimuth - azimuth[len(azimuth) // 2])
    left, right = _middle_span(np.sort((around + 90) % 180 - 90 if high > 80 else around))
    turn, climb = right - left, high - low
    if climb > _MOVING and turn < min(climb / 2, 2 * _STEADY):
        return "rhi"
    if turn > _MOVING and climb < min(turn / 2, _STEADY):
        if len(azimuth) > 60 and azimuth.max() < 6.3 and np.ptp(azimuth) > 6:
            raise ReadError(f"its azimuths run from 0 to 6.3, as radians would; {way_out} to take them as degrees")
        return declared if declared in ("ppi", "sector") else "ppi" if covers_circle(azimuth) else "sector"
    if max(turn, climb) <= _STEADY:
        return declared if declared in ("ppi", "sector", "rhi") else "sector"
    raise ReadError(f"its antenna moves {turn:.0f} degrees in azimuth and {climb:.0f} in elevation at once; {way_out}")


def _middle_span(ordered: np.ndarray) -> tuple[float, float]:
    margin = len(ordered) // 10
    return float(ordered[margin]), float(ordered[-1 - margin])
