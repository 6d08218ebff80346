"""Small isolated patches."""

from typing import Annotated

import numpy as np

from ..model.flags import BIT
from ..model.strict import says
from .across import echo_ends, is_plausible, ring, root
from .kernel import OUT, Angles, Kernel, Number, RayFlags, RayValues, SweepFlags, SweepValues
from .scan import Verdict
from .step import ByProfile, Panel, Step

SPECKLE = BIT["speckle"]
FEWEST_GATES = 5


class Speckle(ByProfile):
    """Not in the paper: removes small isolated patches."""

    min_area_km2: float = says(3.0, "the smallest patch that stays", gt=0)


def _run(verdict: Verdict, own: Speckle) -> None:
    scan = verdict.scan
    verdict.flags = flag_speckle(
        flags=verdict.flags, sd=verdict.sd, angle=scan.scan_angle, range_m=scan.range, min_area_km2=own.min_area_km2,
        rays=scan.rays,
    )  # fmt: skip
    if verdict.restored is not None:
        verdict.flags, verdict.restored = settle_restored(flags=verdict.flags, restored=verdict.restored)


@Kernel
def flag_speckle(
    flags: SweepFlags, sd: SweepValues, angle: Angles, range_m: RayValues, min_area_km2: Number,
    out: Annotated[SweepFlags, OUT],
) -> None:  # fmt: skip
    """Kept gates in small patches. Weak but plausible echo joins a patch, so the fringe of snow stays."""
    ends = echo_ends(flags, out)
    rays, angles, spacing = ring(angle)
    if not rays.size or range_m.size < 2:
        return
    count = rays.size // 3
    # Runs of joined gates along each ray, as start and stop; then runs that touch are united.
    edges, firsts = np.empty(ends.sum() + count + 2, np.int32), np.zeros(count + 1, np.int64)
    filled = 0
    for place in range(count):
        row, deviation, inside = flags[rays[place]], sd[rays[place]], False
        for gate in range(ends[rays[place]]):
            joined = is_plausible(row[gate], deviation[gate])
            edges[filled] = gate
            filled += joined != inside
            inside = joined
        edges[filled] = ends[rays[place]]
        filled += inside
        firsts[place + 1] = filled // 2
    starts, stops = edges[:filled:2], edges[1:filled:2]
    parents = np.arange(starts.size)
    for place in range(count):
        if angles[place + 1] - angles[place] < 2.5 * spacing:
            after = (place + 1) % count
            one, other = firsts[place], firsts[after]
            while one < firsts[place + 1] and other < firsts[after + 1]:
                if starts[one] <= stops[other] and starts[other] <= stops[one]:
                    parents[root(parents, one)] = root(parents, other)
                one, other = (one + 1, other) if stops[one] < stops[other] else (one, other + 1)

    cell_km2 = (range_m[1] - range_m[0]) * np.radians(spacing) / 1e6
    areas, gates = np.zeros(starts.size), np.zeros(starts.size, np.int64)
    for run in range(starts.size):
        patch, length = root(parents, run), stops[run] - starts[run]
        areas[patch] += length * cell_km2 * (range_m[starts[run]] + range_m[stops[run] - 1]) / 2
        gates[patch] += length
    for place in range(count):
        marks = out[rays[place]]
        for run in range(firsts[place], firsts[place + 1]):
            patch = root(parents, run)
            if areas[patch] < min_area_km2 or gates[patch] < FEWEST_GATES:
                for gate in range(starts[run], stops[run]):
                    marks[gate] = marks[gate] or SPECKLE


@Kernel
def settle_restored(
    flags: RayFlags, restored: RayFlags, out: Annotated[RayFlags, OUT], still_restored: Annotated[RayFlags, OUT]
) -> None:
    """A gate that a later step removes was never restored, and gets its first flags back."""
    for gate in range(flags.size):
        out[gate] = flags[gate] | restored[gate] if flags[gate] else 0
        still_restored[gate] = 0 if flags[gate] else restored[gate]


STEPS = (
    Step(
        "speckle", 160, Speckle, reads=("SD",), run=_run, panel=lambda _: Panel("CZ", "speckle"), profiles=("enhanced",)
    ),
)
