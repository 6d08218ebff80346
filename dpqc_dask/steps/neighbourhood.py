"""Two steps that weigh the same neighbourhood: one removes gates amid false echo, one restores them in storms."""

from typing import Annotated

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT
from ..model.strict import says
from .across import CZ, NO_ECHO, STORM_RH, echo_ends, is_plausible, lane, lanes, ring
from .kernel import OUT, Angles, Kernel, Number, RayValues, SweepFlags, SweepValues, Switch
from .scan import Verdict
from .step import ByProfile, Panel, Share, Step

NEIGHBOURHOOD = BIT["neighbourhood"]
RESTORABLE = sum(BIT[name] for name in ("rh", "dr", "sd", "kd", "ap"))
PURE_RH = 0.95  # precipitation of one kind; birds, insects and clutter rarely reach it
PURE_SHARE = 0.4  # a neighbourhood this pure is precipitation, whatever a biased DR says
CORE_DBZ, CORE_RH = 40.0, 0.6  # hail and uneven beam filling lower RH in strong echo
ROUGH_DB, ROUGH_SHARE = 6.0, 0.2  # precipitation seldom jumps so far from gate to gate; clutter does


class Protect(ByProfile):
    """Not in the paper: restores strong echo that fails polarimetric tests inside a storm."""

    min_dbz: float = says(25.0, "the weakest echo that is restored")
    min_share: Share = says(0.6, "the share of a gate's neighbourhood that must look like a storm")


class Neighbourhood(ByProfile):
    """Not in the paper: removes gates amid echo that failed the polarimetric tests."""

    width_deg: float = says(3.5, "the width of the neighbourhood, also for protect", gt=0, le=30)
    length_km: float = says(5.0, "the length of the neighbourhood, also for protect", gt=0, le=50)
    min_share: Share = says(0.65, "the share of the echo around a gate that must pass the polarimetric tests")


def _run(verdict: Verdict, own: Neighbourhood | Protect) -> None:
    """One pass does for both, at the turn of the first that is on."""
    scan, settings, cz = verdict.scan, verdict.settings, verdict.fields["CZ"]
    removes, restores = settings.runs("neighbourhood"), settings.runs("protect")
    if removes and isinstance(own, Protect):
        return
    around, storm = settings.neighbourhood, settings.protect
    verdict.flags, restored = weigh_neighbours(
        flags=verdict.flags, cz=cz, rh=scan.fields.get("RH", cz), sd=verdict.sd, angle=scan.scan_angle,
        range_m=scan.range, has_rh=scan.has("RH") & (scan.is_blind ^ True), width_deg=around.width_deg,
        length_km=around.length_km, removes=removes, min_share=around.min_share, restores=restores,
        min_dbz=storm.min_dbz, storm_share=storm.min_share, rays=scan.rays,
    )  # fmt: skip
    verdict.restored = restored if restores else None


@jit
def _describe_ray(
    flags: np.ndarray, cz: np.ndarray, rh: np.ndarray, sd: np.ndarray, min_dbz: float, traits: np.ndarray
) -> None:
    for gate in range(traits.size):
        flag, dbz = flags[gate], cz[gate]
        echo, strong = flag != NO_ECHO, flag & (NO_ECHO | CZ) == 0
        stormy = (flag == 0) | (dbz >= min_dbz) & (rh[gate] >= STORM_RH) | (dbz >= CORE_DBZ) & (rh[gate] >= CORE_RH)
        pure = echo & (rh[gate] >= PURE_RH)
        traits[gate] = echo | is_plausible(flag, sd[gate]) << 1 | pure << 2 | stormy << 3 | strong << 4
    later, earlier, marks = cz[1:], cz[:-1], traits[1:]
    for gate in range(marks.size):
        marks[gate] |= ((abs(later[gate] - earlier[gate]) > ROUGH_DB) & (marks[gate] & 16 != 0)) << 5


@jit
def _shift_window(traits: np.ndarray, sign: np.uint64, first: np.ndarray, second: np.ndarray) -> None:
    for gate in range(traits.size):
        t = traits[gate]
        first[gate] += sign * lanes(t & 1 != 0, t & 2 != 0, t & 4 != 0, t & 8 != 0)
        second[gate] += sign * lanes(t & 16 != 0, t & 32 != 0, False, False)


@Kernel
def weigh_neighbours(
    flags: SweepFlags, cz: SweepValues, rh: SweepValues, sd: SweepValues, angle: Angles, range_m: RayValues,
    has_rh: Switch, width_deg: Number, length_km: Number, removes: Switch, min_share: Number, restores: Switch,
    min_dbz: Number, storm_share: Number, out: Annotated[SweepFlags, OUT], restored: Annotated[SweepFlags, OUT],
) -> None:  # fmt: skip
    """Restore failed gates inside storms, and flag gates amid false echo."""
    ends = echo_ends(flags, out)
    restored[:] = 0
    rays, angles, spacing = ring(angle)
    if not (has_rh and rays.size and range_m.size > 1):
        return
    reach = max(width_deg / 2, 1.25 * spacing)
    half = max(2, round(length_km * 500 / (range_m[1] - range_m[0])))
    traits = np.empty(flags.shape, np.uint8)
    for ray in range(flags.shape[0]):
        _describe_ray(flags[ray], cz[ray], rh[ray], sd[ray], min_dbz, traits[ray, : ends[ray]])

    columns, sums = np.zeros((2, range_m.size), np.uint64), np.zeros((range_m.size + 1, 2), np.uint64)
    count = rays.size // 3
    low = high = np.searchsorted(angles, angles[count] - reach)
    for place in range(count, 2 * count):
        while angles[high] <= angles[place] + reach:
            _shift_window(traits[rays[high], : ends[rays[high]]], np.uint64(1), columns[0], columns[1])
            high += 1
        while angles[low] < angles[place] - reach:
            _shift_window(traits[rays[low], : ends[rays[low]]], ~np.uint64(0), columns[0], columns[1])
            low += 1
        ray, wide = rays[place], high - low
        along = min(half, (0xFFFF // wide - 1) // 2)  # a lane must not overflow
        first, second = np.uint64(0), np.uint64(0)
        for gate in range(min(ends[ray] + along, range_m.size)):
            first, second = first + columns[0, gate], second + columns[1, gate]
            sums[gate + 1, 0], sums[gate + 1, 1] = first, second
        row, dbz, marks = flags[ray], cz[ray], out[ray]
        for gate in range(ends[ray]):
            flag = row[gate]
            if flag == NO_ECHO:
                continue
            start, stop = np.uint32(max(gate - along, 0)), np.uint32(min(gate + along + 1, range_m.size))
            first = sums[stop, 0] - sums[start, 0]
            echo = lane(first, 0)
            false = (lane(first, 1) < min_share * echo) & (lane(first, 2) < PURE_SHARE * echo)
            if (false or flag) and dbz[gate] >= min_dbz:
                second = sums[stop, 1] - sums[start, 1]
                filled = lane(first, 3) >= storm_share * wide * (stop - start)
                if filled and lane(second, 1) < ROUGH_SHARE * lane(second, 0):
                    false = False
                    if restores and not flag & ~RESTORABLE:
                        restored[ray, gate], flag = flag, np.uint16(0)
            marks[gate] = flag | NEIGHBOURHOOD * (false & removes)


STEPS = (
    Step(
        "neighbourhood",
        150,
        Neighbourhood,
        ("RH",),
        ("SD",),
        _run,
        lambda _: Panel("CZ", "amid false echo"),
        ("enhanced",),
    ),
    Step("protect", 155, Protect, reads=("SD",), run=_run, profiles=("enhanced",), is_test=False),
)
