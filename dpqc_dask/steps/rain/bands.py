"""The radar bands that the rain steps know, and what their kernels share."""

import math

import numpy as np

from ...model.compiled import jit

BANDS = ("S", "C", "X")
USUAL_WAVELENGTHS_M = (0.107, 0.0535, 0.032)  # which the default coefficients are for
EDGES_M = (0.15, 0.075, 0.0375, 0.025)
UNKNOWN, OTHER = -1, -2
DR_SPAN_DB = (0.2, 4.0)  # DR is cut to this before it enters a polynomial
STEEPEST_DEG = 30.0  # above this elevation, drops look too round for DR and KDP to tell their size
SMOOTHING_M = 500.0  # to either side
LN_10 = math.log(10)


def band_name(wavelength_m: float) -> str:
    """Empty for any other band, and for NaN."""
    return next((name for n, name in enumerate(BANDS) if EDGES_M[n + 1] < wavelength_m <= EDGES_M[n]), "")


@jit
def band_of(wavelength_m: float) -> int:
    """The index of the wavelength's band in BANDS, or UNKNOWN, or OTHER."""
    for band in range(3):
        if EDGES_M[band + 1] < wavelength_m <= EDGES_M[band]:
            return band
    return OTHER if wavelength_m == wavelength_m else UNKNOWN


@jit
def in_dr(coefficients: np.ndarray, dr: float) -> float:
    """A cubic, from the constant up."""
    x = min(max(dr, DR_SPAN_DB[0]), DR_SPAN_DB[1])
    return float(coefficients[0] + x * (coefficients[1] + x * (coefficients[2] + x * coefficients[3])))


@jit
def ten_to(power: float) -> float:
    return float(np.exp(np.float32(LN_10 * power)))


@jit
def kept_span(flags: np.ndarray) -> tuple[int, int]:
    """From the first kept gate to behind the last. As extremes, since those use vector instructions."""
    start, stop = np.int32(flags.size), np.int32(0)
    for gate in range(flags.size):
        start = min(start, np.int32(flags.size if flags[gate] else gate))
        stop = max(stop, np.int32(0 if flags[gate] else gate + 1))
    return int(start), int(stop)


@jit
def smoothing_gates(range_m: np.ndarray) -> int:
    return round(SMOOTHING_M / (range_m[1] - range_m[0])) if range_m.size > 1 else 0


@jit
def smoothed(values: np.ndarray, flags: np.ndarray, gate: int, half: int) -> float:
    """A triangular mean of the kept gates around one, or NaN if that one has no value."""
    total, weights = np.float32(0), np.float32(0)
    for other in range(max(gate - half, 0), min(gate + half + 1, values.size)):
        usable = (flags[other] == 0) & (values[other] == values[other])
        weight = np.float32(half + 1 - abs(other - gate))
        total, weights = total + (weight * values[other] if usable else np.float32(0)), weights + weight * usable
    return float(total / weights) if values[gate] == values[gate] else math.nan


@jit
def usual_dr(dbz: float) -> float:
    """The usual ZDR of rain: 0.3 dB up to 20 dBZ, 1 dB at 40 and 3 dB from 60."""
    return 0.3 + min(max(dbz - 20, 0.0), 40.0) ** 2 / 600


@jit
def is_hail(dbz: float, dr: float, least_dbz: float) -> bool:
    """Stronger than rain of this DR can be, by 5 dB on the hail signal of Aydin et al. (1986)."""
    return dbz >= least_dbz and not dbz <= 5 + min(27 + 19 * max(dr, 0.0), 60.0)


@jit
def to_step(value: float, steps: float) -> np.floating:
    """`steps` is a power of two, so that the float has few bits to compress."""
    return np.float32(np.rint(value * steps) / steps)


@jit
def to_two_digits(value: float) -> np.floating:
    """To 6 bits, which is within 1.6%, and at most to 1/128."""
    wide = np.float32(np.rint(value * 128) / 128)
    split = wide * np.float32(2**18 + 1)
    return split - (split - wide)
