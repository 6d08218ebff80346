"""The bits of `qc_flags`. Their order is the order of the tests, and part of the store format."""

from typing import Any

PAPER_TESTS = (
    "no_echo", "cz", "rh", "dr", "sd", "kd", "ap", "sector", "sq", "ph_sector", "cone_of_silence",
    "no_precip",
)  # fmt: skip
OPTIONAL_TESTS = ("spike", "neighbourhood", "speckle")
TESTS = PAPER_TESTS + OPTIONAL_TESTS
BIT = {name: 1 << position for position, name in enumerate(TESTS)}

# Per-sweep tables have a row for each of the 16 bits, then these two.
RESTORED_ROW = 16
KEPT_ROW = 17
ROWS = (*TESTS, *["unused"] * (16 - len(TESTS)), "restored", "kept")
MEASURES = ("gates", "gates_failed", "gates_only", "gates_heavy")
HEAVY_DBZ = 35.0


def tests_in(bits: int) -> list[str]:
    return [name for name, bit in BIT.items() if bits & bit]


def flag_attrs(variable: str) -> dict[str, Any]:
    long_name = {
        "qc_flags": "tests that the gate failed; 0 where it is kept",
        "qc_restored": "tests that a gate had failed before it was restored",
        "skipped_tests": "tests that were skipped because the sweep lacks their field",
    }[variable]
    return {"long_name": long_name, "flag_masks": list(BIT.values()), "flag_meanings": " ".join(TESTS)}


def skip_warning(bits: int) -> str:
    return f"some sweeps lack the fields for the tests {', '.join(tests_in(bits))}, which were skipped there"
