"""Sun and interference spikes."""

from typing import Annotated

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT
from ..model.strict import says
from .across import CZ, NO_ECHO, STORM_RH, echo_ends, lane, lanes, ring
from .kernel import OUT, Angles, Kernel, Number, RayValues, SweepFlags, SweepValues, Switch
from .scan import Verdict
from .step import ByProfile, Panel, Step

SPIKE = BIT["spike"]
SPIKE_WINDOW_KM = 50.0
SPIKE_CONTRAST = 4  # times as much echo as on either flank
SPIKE_ASPECT = 1.5  # length over the widest width, which tells a spike from a distant cell
RAIN_RH = (0.97, 1.01)  # near the noise, estimates of RH scatter far to both sides of this
RAIN_DBZ = 25.0


class Spike(ByProfile):
    """Not in the paper: removes sun and interference spikes, at all heights."""

    max_width_deg: float = says(3.0, "the widest spike that is removed", gt=0, le=20)
    min_length_km: float = says(10.0, "the least length of echo that a spike has within 50 km of its ray", gt=0)


def _run(verdict: Verdict, own: Spike) -> None:
    scan, cz = verdict.scan, verdict.fields["CZ"]
    verdict.flags = flag_spikes(
        flags=verdict.flags, cz=cz, rh=scan.fields.get("RH", cz), angle=scan.scan_angle, range_m=scan.range,
        has_rh=scan.has("RH"), is_rhi=scan.is_rhi, width_deg=own.max_width_deg, length_km=own.min_length_km,
        rays=scan.rays,
    )  # fmt: skip


@jit
def _running_counts(flags: np.ndarray, cz: np.ndarray, rh: np.ndarray, has_rh: bool, counts: np.ndarray) -> None:
    """Running counts of all echo, of echo above the CZ threshold, and of what looks like rain in each."""
    counts[0] = 0
    steps = counts[1:]
    for gate in range(flags.size):
        echo, strong = flags[gate] != NO_ECHO, flags[gate] & (NO_ECHO | CZ) == 0
        known = rh[gate] if has_rh else np.float32(np.nan)
        rain = (known >= RAIN_RH[0]) & (known <= RAIN_RH[1]) | (cz[gate] >= RAIN_DBZ) & (not known < STORM_RH)
        steps[gate] = lanes(echo, strong, echo & rain, strong & rain)
    total = np.uint64(0)
    for gate in range(flags.size):
        total += steps[gate]
        steps[gate] = total


@jit
def _between(counts: np.ndarray, end: int, start: int, stop: int) -> np.uint64:
    return counts[np.uint32(min(stop, end))] - counts[np.uint32(min(start, end))]


@Kernel
def flag_spikes(
    flags: SweepFlags, cz: SweepValues, rh: SweepValues, angle: Angles, range_m: RayValues, has_rh: Switch,
    is_rhi: Switch, width_deg: Number, length_km: Number, out: Annotated[SweepFlags, OUT],
) -> None:  # fmt: skip
    """Long, narrow echo along a ray, with little on either flank, that does not look like rain."""
    ends = echo_ends(flags, out)
    rays, angles, spacing = ring(angle)
    if is_rhi or not rays.size or range_m.size < 2:  # in an RHI, a thin cloud layer looks just like one
        return
    gate_m = range_m[1] - range_m[0]
    half = min(round(max(SPIKE_WINDOW_KM, length_km) * 500 / gate_m), 0x7FFF)
    counts = np.empty((flags.shape[0], range_m.size + 1), np.uint64)
    for ray in range(flags.shape[0]):
        _running_counts(flags[ray, : ends[ray]], cz[ray], rh[ray], has_rh, counts[ray])
    offset, count = max(width_deg - spacing / 2, spacing / 2), rays.size // 3
    for place in range(count, 2 * count):
        left = np.searchsorted(angles, angles[place] - offset) - 1
        right = np.searchsorted(angles, angles[place] + offset)
        # At the edge of a sector scan, one flank has to do for both.
        has_left, has_right = angles[place] - angles[left] < 3 * offset, angles[right] - angles[place] < 3 * offset
        if not (has_left or has_right):
            continue
        ray, left, right = rays[place], rays[left if has_left else right], rays[right if has_right else left]
        row, own_counts, left_counts, right_counts = flags[ray], counts[ray], counts[left], counts[right]
        # A transmitter fills its whole ray, so once that is known, shorter pieces count too.
        for leniency in (1, 4):
            found = False
            for gate in range(ends[ray]):
                if row[gate] & (NO_ECHO | CZ):
                    continue
                start, stop = max(gate - half, 0), gate + half + 1
                own = _between(own_counts, ends[ray], start, stop)
                if 2 * lane(own, 3) >= lane(own, 1):
                    continue
                one = _between(left_counts, ends[left], start, stop)
                other = _between(right_counts, ends[right], start, stop)
                needed_m = max(length_km * 1000, SPIKE_ASPECT * np.radians(width_deg) * range_m[gate])
                for level in range(2):
                    echo = lane(own, level)
                    alone = SPIKE_CONTRAST * max(lane(one, level), lane(other, level)) <= echo
                    if alone and leniency * echo * gate_m >= needed_m and 2 * lane(own, level + 2) < echo:
                        out[ray, gate] |= SPIKE
                        found = True
            if not found:
                break


STEPS = (Step("spike", 140, Spike, run=_run, panel=lambda _: Panel("CZ", "radial spikes"), profiles=("enhanced",)),)
