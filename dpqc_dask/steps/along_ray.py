"""The paper's tests along a ray, fused into one gufunc for speed. Each step's settings reach it by name."""

import math
from functools import lru_cache, reduce
from typing import Annotated, Any

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT
from . import kd as kd_step
from . import sd as sd_step
from . import thresholds
from . import unfold as unfold_step
from .beam import gates_below
from .gates import end_without
from .kd import half_slope
from .kernel import OUT, Bits, Kernel, Number, RayFlags, RayValues, Record, Switch
from .scan import Verdict, choose
from .sd import deviation
from .thresholds import fail_outside, judge_ap, judge_dr, judge_rh, judge_sq, start_flags
from .unfold import unfold

NO_ECHO, SD, KD = BIT["no_echo"], BIT["sd"], BIT["kd"]
BEFORE_PHASE = NO_ECHO | BIT["cz"] | BIT["rh"] | BIT["dr"]
HAS_RH, HAS_DR, HAS_PH, HAS_SQ, KD_FROM_FILE, KD_FROM_PHASE = 1, 2, 4, 8, 16, 32
BLIND = 64  # the sweep has no reflectivity, so its fields are derived but not tested

STEPS = (*thresholds.STEPS, *unfold_step.STEPS, *sd_step.STEPS, *kd_step.STEPS)
# A record of records, such as `limits.rh.min`. What is not set is NaN.
LIMITS = np.dtype(
    [(step.name, [(key, "f8") for key in step.settings.model_fields if key != "source"]) for step in STEPS]
)


@lru_cache(256)
def _limits(replaced: tuple[str, ...], *tables: Any) -> np.ndarray:
    values = (tuple(math.nan if value is None else value for key, value in own if key != "source") for own in tables)
    limits = np.array([tuple(values)], LIMITS)
    for test in replaced:
        limits[test]["enabled"] *= test == "sd"  # which still keeps noisy phase out of KD
    return limits.view(np.uint8)


def judge_along_rays(verdict: Verdict, cz: Any, flags_only: bool) -> None:
    """`cz` is the reflectivity to test.

    With `flags_only`, PH, SD and KD hold anything: they are computed only where they are tested.
    """
    scan, settings, fields = verdict.scan, verdict.settings, verdict.fields
    echo = cz
    if scan.is_blind is not False or not settings.no_echo.enabled:
        any_field = reduce(lambda a, b: a.fillna(b), fields.values())
        echo = choose(scan.is_blind | (not settings.no_echo.enabled), any_field, cz)
    from_file, from_phase = settings.kd.source != "regression", settings.kd.source != "file"
    facts = {
        HAS_RH: scan.has("RH"), HAS_DR: scan.has("DR"), HAS_PH: scan.has("PH"), HAS_SQ: scan.has("SQ"),
        KD_FROM_FILE: scan.has("KD") & from_file, KD_FROM_PHASE: scan.has("PH") & from_phase, BLIND: scan.is_blind,
    }  # fmt: skip
    replaced = settings.auto.replaces if settings.runs("auto") else ()
    verdict.flags, unfolded, sd, kd = judge_ray(
        echo=echo, cz=cz, **{name.lower(): fields.get(name, cz) for name in ("DR", "RH", "PH", "SQ")},
        file_kd=fields.get("KD", cz), range_m=scan.range, elevation=scan.elevation, altitude_m=scan.altitude,
        qc_height_km=verdict.qc_height_km, period=settings.unfold.period or scan.phase_period,
        has=sum(fact * bit for bit, fact in facts.items()), flags_only=flags_only,
        numbers=_limits(replaced, *(getattr(settings, step.name) for step in STEPS)),
    )  # fmt: skip
    if "sd" in replaced:
        verdict.flags = verdict.flags & ~np.uint16(SD)
    if "PH" in fields:
        fields |= {"PH": unfolded, "SD": sd}
        verdict.own_arrays = ("PH", "SD", "KD")
    if (fields.pop("KD", None) is not None and from_file) or ("PH" in fields and from_phase):
        fields["KD"] = kd
    verdict.derived |= {"CZ": True, "SD": facts[HAS_PH], "KD": facts[KD_FROM_FILE] | facts[KD_FROM_PHASE]}


@jit
def _blank(unfolded: np.ndarray, sd: np.ndarray, kd: np.ndarray) -> None:
    for values in (unfolded, sd, kd):
        for gate in range(values.size):
            values[gate] = np.nan


@jit
def _survivors(flags: np.ndarray, gates: np.ndarray) -> np.ndarray:
    count = np.uint32(0)
    for gate in range(end_without(flags, BEFORE_PHASE)):
        gates[count] = gate
        count += np.uint32(flags[gate] & BEFORE_PHASE == 0)
    return gates[:count]


@jit
def _stretches(gates: np.ndarray, widest_gap: float) -> np.ndarray:
    """Where to cut `gates` so that running sums skip the long gaps, which no window spans."""
    cuts, count = np.zeros(gates.size + 1, np.uint32), 1
    for place in range(1, gates.size):
        if gates[place] - gates[place - 1] > widest_gap:
            cuts[count] = place
            count += 1
    cuts[count] = gates.size
    return cuts[: count + 1]


@Kernel
def judge_ray(
    echo: RayValues, cz: RayValues, dr: RayValues, rh: RayValues, ph: RayValues, file_kd: RayValues, sq: RayValues,
    range_m: RayValues, elevation: Number, altitude_m: Number, qc_height_km: Number, period: Number, has: Bits,
    flags_only: Switch, numbers: Record,
    flags: Annotated[RayFlags, OUT], unfolded: Annotated[RayValues, OUT], sd: Annotated[RayValues, OUT],
    kd: Annotated[RayValues, OUT],
) -> None:  # fmt: skip
    """`has` says which fields the sweep has; the others are not read."""
    limits = numbers.view(LIMITS)[0]
    start_flags(echo, cz, limits.cz, flags)
    if not flags_only:
        _blank(unfolded, sd, kd)
    end = end_without(flags, NO_ECHO)
    if not end:
        return

    sine = math.sin(math.radians(elevation))
    common = gates_below(range_m[:end], sine, altitude_m, qc_height_km)

    def below(own: Any) -> tuple[int, int]:
        if has & BLIND or not own.enabled:
            return 0, 0
        return (
            common if math.isnan(own.qc_height_km) else gates_below(range_m[:end], sine, altitude_m, own.qc_height_km)
        )

    if has & HAS_RH:
        judge_rh(flags, rh, below(limits.rh), limits.rh)
    if has & HAS_DR:
        judge_dr(flags, dr, below(limits.dr), limits.dr)
        judge_ap(flags, dr, cz, below(limits.ap), limits.ap)
    if has & HAS_SQ:
        judge_sq(flags, sq, below(limits.sq), limits.sq)

    widest_window = max(limits.sd.window, limits.kd.window_light, limits.kd.window_heavy)
    sd_span, kd_span = below(limits.sd), below(limits.kd)
    reach = min(end, max(sd_span[1], kd_span[1]) + int(widest_window) // 2) if flags_only else end
    gates = _survivors(flags[:reach], np.empty(reach + 1, np.uint32))
    if not gates.size:
        return
    if flags_only:
        unfolded[gates[0] : gates[-1] + 1] = np.nan
    sums = np.empty((reach + 1, 5))
    cuts = _stretches(gates, max(widest_window, 48.0))
    if has & HAS_PH:
        unfold(ph, rh, has & HAS_RH != 0, gates, period if limits.unfold.enabled else np.inf, unfolded)
        for place in range(cuts.size - 1):
            deviation(unfolded, gates[cuts[place] : cuts[place + 1]], limits.sd, sums, sd)
        fail_outside(flags, sd, sd_span, -np.inf, limits.sd.max, SD, BEFORE_PHASE)
    if has & KD_FROM_FILE:
        for gate in gates:
            kd[gate] = np.nan if flags[gate] & SD else file_kd[gate]
    elif has & KD_FROM_PHASE:
        for place in range(cuts.size - 1):
            half_slope(unfolded, cz, range_m, flags, gates[cuts[place] : cuts[place + 1]], limits.kd, sums, kd)
    else:
        return
    fail_outside(flags, kd, kd_span, limits.kd.min, limits.kd.max, KD, BEFORE_PHASE | SD)
