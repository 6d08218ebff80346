"""The bits of `qc_flags`. Their order is the order of the tests, and part of the store format."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .text import counted

PAPER_TESTS = (
    "no_echo", "cz", "rh", "dr", "sd", "kd", "ap", "sector", "sq", "ph_sector", "cone_of_silence",
    "no_precip",
)  # fmt: skip
TESTS = (*PAPER_TESTS, "spike", "neighbourhood", "speckle")
BIT = {name: 1 << position for position, name in enumerate(TESTS)}

# All other tests share the last bit in kernels and on disk, where each also has a mask under its own name.
# Users get flags that are as wide as it takes to give each a bit.
FURTHER_ROW = 15
FURTHER = 1 << FURTHER_ROW
MOST_FURTHER_TESTS = 48

# Per-sweep tables have a row for each of the 16 bits, then these two.
RESTORED_ROW = 16
KEPT_ROW = 17
ROWS = (*TESTS, "unused", "restored", "kept")
MEASURES = ("gates", "gates_failed", "gates_only", "gates_heavy")
HEAVY_DBZ = 35.0
DEALIAS_SKIPPED = "dealias_skipped"  # beside VC: the sweeps whose Nyquist velocity is missing or contradicted
FOLD_CONFIDENCE = "qc_fold_confidence"  # beside VC: how sure each sweep's overall fold is
SURE_FOLD = 0.8
# The tests of a survey's map. No plugin's name has a hyphen, so neither they nor their masks can take one away.
CLUTTER, BLOCKED = "fixed-clutter", "blocked-ray"
LOST_SIGNAL = "lost-signal"  # where attenuation leaves a ray without echo


def tests_in(bits: int) -> list[str]:
    return [name for name, bit in BIT.items() if bits & bit]


def flag_dtype(further: Sequence[str]) -> np.dtype:
    return np.min_scalar_type(FURTHER << max(len(further) - 1, 0))


def widened(flags: Any, further: Sequence[str], masks: Mapping[str, Any]) -> Any:
    """Flags with a bit for each of the further tests, from the masks of those that ran."""
    if not further:
        return flags
    dtype = flag_dtype(further)
    wide = (flags & (FURTHER - 1)).astype(dtype)
    for place, name in enumerate(further):
        if name in masks:
            wide = wide | masks[name] * dtype.type(FURTHER << place)
    return wide


def flag_attrs(variable: str, further: Sequence[str] = ()) -> dict[str, Any]:
    long_name = {
        "qc_flags": "tests that the gate failed; 0 where it is kept",
        "qc_restored": "tests that a gate had failed before it was restored",
        "skipped_tests": "tests that were skipped because the sweep lacks their field",
    }[variable]
    names = (*TESTS, *(() if variable == "qc_restored" else further))
    return {
        "long_name": long_name,
        "flag_masks": [1 << bit for bit in range(len(names))],
        "flag_meanings": " ".join(names),
    }


def skip_warning(names: Sequence[str]) -> str:
    mapped = (CLUTTER, BLOCKED, "qc_clutter", "qc_blocked")
    tests = [name for name in names if name not in ("dealias", *mapped)]
    lacking = f"some sweeps lack the fields for the tests {', '.join(tests)}, which were skipped there"
    declined = (
        "dealias was skipped where the Nyquist velocity is missing or does not fit the data; "
        "give it with the setting radar.nyquist_m_s"
    )
    unmapped = (
        "the clutter map was not applied to some sweeps: it covers only PPIs of the surveyed sites, positions and "
        "elevations"
    )
    told = {lacking: tests, declined: "dealias" in names, unmapped: set(mapped) & set(names)}
    return "; ".join(text for text, applies in told.items() if applies)


def fold_warning(sweeps: int, where: str = "") -> str:
    return (
        f"the overall fold of VC is not sure in {counted(sweeps, 'sweep')}{where}, "
        "which may be off by twice the Nyquist "
        f"velocity; there {FOLD_CONFIDENCE} is under {SURE_FOLD:g}, and a sounding with winds may settle it"
    )
