"""The paper's tests on measured values. `along_ray` runs them in one pass."""

from typing import Annotated, Any, Literal

import numpy as np

from ..model.compiled import jit
from ..model.flags import BIT
from ..model.strict import any_case, says
from .step import BelowQcHeight, Panel, Share, Step, Switched

NO_ECHO, CZ, RH, DR, AP, SQ = (BIT[name] for name in ("no_echo", "cz", "rh", "dr", "ap", "sq"))
Span = tuple[int, int]  # of gates


@jit
def fail_outside(
    flags: np.ndarray, values: np.ndarray, span: Span, low: float, high: float, bit: int, ignored: int
) -> None:
    # In float32, so that a stored value equal to its threshold passes.
    least, most = np.float32(low), np.float32(high)
    flags, values = flags[span[0] : span[1]], values[span[0] : span[1]]
    for gate in range(flags.size):
        passes = (values[gate] >= least) & (values[gate] <= most)
        flags[gate] |= np.uint16(0 if passes | (flags[gate] & ignored != 0) else bit)


class NoEcho(Switched):
    """Removes gates that have no reflectivity from the other fields too."""


class Cz(Switched):
    """Removes weak echo, at all heights."""

    min: float = says(5.0, "the lowest reflectivity that is kept, dBZ")
    source: Annotated[Literal["auto", "ZT", "DZ", "CZ"], any_case("auto", "ZT", "DZ", "CZ")] = says(
        "auto", "the field that is cleaned: ZT, DZ, CZ, or auto (ZT in Sigmet and UF that have it, otherwise DZ)"
    )


@jit
def start_flags(echo: np.ndarray, cz: np.ndarray, own: Any, flags: np.ndarray) -> None:
    least = np.float32(own.min if own.enabled else -np.inf)
    for gate in range(flags.size):
        weak = np.uint16(CZ if cz[gate] < least else 0)
        flags[gate] = np.uint16(NO_ECHO) if echo[gate] != echo[gate] else weak


class Rh(BelowQcHeight):
    """Removes low or missing correlation, below the QC height."""

    min: float = says(0.8, "the lowest RH (rhoHV) that is kept", ge=0, le=2)


@jit
def judge_rh(flags: np.ndarray, rh: np.ndarray, span: Span, own: Any) -> None:
    fail_outside(flags, rh, span, own.min, np.inf, RH, NO_ECHO)


class Dr(BelowQcHeight):
    """Removes extreme or missing differential reflectivity, below the QC height."""

    min: float = says(-2.0, "the lowest DR (ZDR) that is kept, dB")
    max: float = says(5.0, "the highest DR that is kept, dB")


@jit
def judge_dr(flags: np.ndarray, dr: np.ndarray, span: Span, own: Any) -> None:
    fail_outside(flags, dr, span, own.min, own.max, DR, NO_ECHO)


class Ap(BelowQcHeight):
    """Removes anomalous propagation (DR above dr and CZ below dbz), below the QC height."""

    dr: float = says(3.0, "the DR above which weak echo is removed, dB")
    dbz: float = says(45.0, "echo below this counts as weak, dBZ")


@jit
def judge_ap(flags: np.ndarray, dr: np.ndarray, cz: np.ndarray, span: Span, own: Any) -> None:
    flags, dr, cz = flags[span[0] : span[1]], dr[span[0] : span[1]], cz[span[0] : span[1]]
    most_dr, least_dbz = np.float32(own.dr), np.float32(own.dbz)
    for gate in range(flags.size):
        flags[gate] |= np.uint16(AP if (dr[gate] > most_dr) & (cz[gate] < least_dbz) else 0)


class Sq(BelowQcHeight):
    """Removes low or missing signal quality (second trip), below the QC height."""

    enabled: bool = False
    min: Share = says(0.5, "the lowest SQ (signal quality index) that is kept")


@jit
def judge_sq(flags: np.ndarray, sq: np.ndarray, span: Span, own: Any) -> None:
    fail_outside(flags, sq, span, own.min, np.inf, SQ, NO_ECHO)


STEPS = (
    Step("no_echo", 0, NoEcho),
    Step("cz", 10, Cz, panel=lambda s: Panel("CZ", f"CZ < {s.cz.min:g} dBZ", (s.cz.min,))),
    Step("rh", 20, Rh, ("RH",), panel=lambda s: Panel("RH", f"RH < {s.rh.min:g}", (s.rh.min,))),
    Step(
        "dr",
        30,
        Dr,
        ("DR",),
        panel=lambda s: Panel("DR", f"DR outside {s.dr.min:g} to {s.dr.max:g} dB", (s.dr.min, s.dr.max)),
    ),
    Step("ap", 70, Ap, ("DR",), panel=lambda s: Panel("DR", f"DR > {s.ap.dr:g} and CZ < {s.ap.dbz:g}", (s.ap.dr,))),
    Step("sq", 90, Sq, ("SQ",), panel=lambda s: Panel("SQ", f"SQ < {s.sq.min:g}", (s.sq.min,))),
)
