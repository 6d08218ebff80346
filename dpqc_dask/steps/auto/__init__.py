"""A trained classifier that needs no sectors, soundings or calibration. docs/auto.md gives the method."""

import math
from typing import Annotated, Any, Literal

import numpy as np

from ...model.fields import SCORE
from ...model.strict import any_case, says
from ..kernel import OUT, Kernel, Number, RayMask, RayValues
from ..scan import Verdict
from ..step import ByProfile, Panel, Share, Step, Switched
from . import network
from .behind_cores import LONGEST_C_M, spare_attenuated
from .features import STRONG_DBZ
from .score import READS, score_gates

REPLACEABLE = ("rh", "dr", "sd", "kd", "ap")
Replaceable = Annotated[Literal["rh", "dr", "sd", "kd", "ap"], any_case(*REPLACEABLE)]


class Auto(ByProfile):
    """Not in the paper: removes echo that a trained classifier scores as false, at all heights."""

    min_score: Share = says(0.5, "the lowest score that is kept; raise it to remove more, lower it to keep more")
    replaces: tuple[Replaceable, ...] = says(REPLACEABLE, "the paper's tests that are off while this one is on")
    weights: int = says(network.LATEST, "the version of the trained classifier", ge=network.FIRST, le=network.LATEST)
    keep_attenuated: bool = says(True, "at C and X band, keep rain that a core has weakened to under cz.min")


class AutoScore(Switched):
    """Adds the classifier's score of each gate as a field, also where the gate is removed."""

    enabled: bool = False


def scores(verdict: Verdict) -> Any:
    """Score the gates. This needs the measured fields, so call it before the phase is unfolded."""
    scan, settings, fields = verdict.scan, verdict.settings, verdict.fields
    with_weak = settings.runs(SCORE) or not settings.cz.enabled or settings.cz.min < STRONG_DBZ
    key = settings.cz.source, settings.calibration, settings.unfold.period, settings.auto.weights, with_weak
    if key not in scan.scores:  # `whatif` judges one scan many times
        weights, melting_level = network.shipped(settings.auto.weights), scan.facts.get("melting_level")
        azimuth, elevation = scan.azimuth, scan.elevation
        if azimuth.dims != elevation.dims:  # one of them is given once for all rays
            azimuth, elevation = azimuth + 0 * elevation, elevation + 0 * azimuth
        scan.scores = {
            key: score_gates(
                cz=fields["CZ"], **{name.lower(): fields.get(name, fields["CZ"]) for name in READS},
                has=sum((name in fields) << bit for bit, name in enumerate(READS)), azimuth=azimuth,
                elevation=elevation, range_m=scan.range, altitude_m=scan.altitude, with_weak=with_weak,
                period=settings.unfold.period or scan.phase_period, weights=weights.cells, rays=scan.rays,
                gate_weights=weights.gates, is_filtered=scan.is_level2,
                melting_level_m=math.nan if melting_level is None else melting_level, is_rhi=scan.is_rhi,
            )
        }  # fmt: skip
    return scan.scores[key]


def reflectivity_to_test(verdict: Verdict) -> Any:
    """CZ, but at the limit of the cz test where attenuation explains its weakness. Those gates get a score."""
    scan, settings, fields = verdict.scan, verdict.settings, verdict.fields
    wavelength = verdict.wavelength_m
    may_be_short = hasattr(wavelength, "dims") or wavelength <= LONGEST_C_M
    wanted = settings.auto.keep_attenuated and settings.auto.weights > network.FIRST and settings.cz.enabled
    if not (wanted and may_be_short and {"RH", "PH"} <= fields.keys()):
        return fields["CZ"]
    tested, verdict.score = spare_attenuated(
        cz=fields["CZ"], rh=fields["RH"], ph=fields["PH"], score=verdict.score, wavelength_m=wavelength,
        period=settings.unfold.period or scan.phase_period, least_dbz=settings.cz.min,
    )  # fmt: skip
    return tested


@Kernel
def is_below(score: RayValues, least: Number, out: Annotated[RayMask, OUT]) -> None:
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
