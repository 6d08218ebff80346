"""Compiled loops over the integer codes of radar files."""

from typing import Any

import numpy as np

from ..model.compiled import jit

CORRUPT = -1


@jit
def code_span(codes: np.ndarray, first: Any, last: Any) -> tuple[Any, Any]:
    """The lowest and highest code within first..last; the lowest is above the highest if there is none."""
    # Codes outside wrap round to large distances, so two minima do, and those use vector instructions.
    kind = codes.dtype.type
    above = below = kind(np.iinfo(codes.dtype).max)
    for code in codes.ravel():
        above, below = min(above, kind(code - first)), min(below, kind(last - code))
    return (np.int64(first) + np.int64(above), np.int64(last) - np.int64(below)) if above <= last - first else (1, 0)


@jit
def blank_ends(codes: np.ndarray, lengths: np.ndarray) -> None:
    for ray in range(lengths.size):
        codes[ray, lengths[ray] :] = 0


@jit
def expand_sigmet_rays(words: np.ndarray, rays: np.ndarray) -> int:
    """Undo Sigmet's run-length coding into zeroed `rays` (data type, ray, word).

    Returns how many rays are complete in all types, or CORRUPT. Words beyond the last axis are
    passed over, so that ray headers can be had without the gates.
    """
    types, count, width = rays.shape
    at = 0
    for ray in range(count):
        for kind in range(types):
            out = rays[kind, ray]
            filled = 0
            while True:
                if at >= words.size:
                    return ray
                code = int(words[at])
                at += 1
                if code == 1:
                    break
                run = code & 0x7FFF
                if run == 0 or filled + run > 0x7FFF:
                    return CORRUPT
                if code & 0x8000:
                    if at + run > words.size:
                        return ray
                    for step in range(min(run, width - filled)):
                        out[filled + step] = words[at + step]
                    at += run
                filled += run
    return count
