"""A learnt test that needs no sectors, soundings or calibration. docs/auto.md gives the method."""

import math
from typing import Annotated, Any, Literal

import numpy as np

from ...model.fields import SCORE
from ...model.strict import any_case, says
from ..kernel import OUT, Core, Kernel, Number, RayValues
from ..scan import Verdict
from ..step import ByProfile, Panel, Share, Step, Switched
from . import network
from .features import STRONG_DBZ
from .score import READS, score_gates

REPLACEABLE = ("rh", "dr", "sd", "kd", "ap")
Replaceable = Annotated[Literal["rh", "dr", "sd", "kd", "ap"], any_case(*REPLACEABLE)]


class Auto(ByProfile):
    """Not in the paper: removes echo that a learnt classifier scores as false, at all heights."""

    min_score: Share = says(0.5, "higher leaves less false echo, lower loses less weather")
    replaces: tuple[Replaceable, ...] = says(REPLACEABLE, "the paper's tests that are off while this one is on")


class AutoScore(Switched):
    """Adds each gate's score as a field, also where the gate is removed."""

    enabled: bool = False


def scores(verdict: Verdict) -> Any:
    """From the measured fields, so it must be called before the phase is unfolded."""
    scan, settings, fields = verdict.scan, verdict.settings, verdict.fields
    with_weak = settings.runs(SCORE) or not settings.cz.enabled or settings.cz.min < STRONG_DBZ
    key = settings.cz.source, settings.calibration, settings.unfold.period, with_weak
    if key not in scan.scores:  # `whatif` judges one scan many times
        angle, melting_level = scan.scan_angle + 0 * scan.azimuth + 0 * scan.elevation, scan.facts.get("melting_level")
        scan.scores = {
            key: score_gates(
                cz=fields["CZ"], **{name.lower(): fields.get(name, fields["CZ"]) for name in READS},
                has=sum((name in fields) << bit for bit, name in enumerate(READS)), angle=angle,
                elevation=scan.elevation + 0 * angle, range_m=scan.range, altitude_m=scan.altitude, with_weak=with_weak,
                period=settings.unfold.period or scan.phase_period, weights=network.shipped(), rays=scan.rays,
                melting_level_m=math.nan if melting_level is None else melting_level, is_rhi=scan.is_rhi,
            )
        }  # fmt: skip
    return scan.scores[key]


@Kernel
def is_below(score: RayValues, least: Number, out: Annotated[np.ndarray, Core("b1", ("range",)), OUT]) -> None:
    for gate in range(score.size):
        out[gate] = score[gate] < np.float32(least)


@Kernel
def without_false_echo(values: RayValues, score: RayValues, least: Number, out: Annotated[RayValues, OUT]) -> None:
    for gate in range(score.size):
        out[gate] = np.float32(np.nan) if score[gate] < np.float32(least) else values[gate]


def _remove(verdict: Verdict, own: Auto) -> None:
    verdict.remove("auto", is_below(score=verdict.score, least=own.min_score))


def _add_score(verdict: Verdict, _: AutoScore) -> None:
    verdict.fields[SCORE] = verdict.score


def _panel(settings: Any) -> Panel:
    return Panel(SCORE, f"score < {settings.auto.min_score:g}", (settings.auto.min_score,))


_ATTRS = {"long_name": "score, from false echo to precipitation", "units": "1"}
STEPS = (
    Step("auto", 157, Auto, run=_remove, panel=_panel, profiles=("auto",)),
    Step(SCORE, 165, AutoScore, run=_add_score, is_test=False, attrs=_ATTRS),
)
