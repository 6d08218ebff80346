"""Which of a store's counts are of echo. A sweep without reflectivity is not judged, so its gates are none."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from .fields import field_bits
from .flags import BIT

TELLING = ("recorded_fields", "skipped_tests", "settings")
_NEED_REFLECTIVITY_ALONE = ("no_echo", "cz")


def without_reflectivity(columns: Mapping[str, Any]) -> np.ndarray:
    """For each sweep of one volume's row, or of a block of them.

    Every judged sweep has a CZ, so only its skipped tests tell an empty one from one that came with the file.
    """
    recorded, skipped = np.asarray(columns["recorded_fields"]), np.asarray(columns["skipped_tests"])
    lacking = recorded & field_bits(["DZ", "ZT"]) == 0
    found = lacking & (skipped & sum(BIT[name] for name in _NEED_REFLECTIVITY_ALONE) != 0)
    doubtful = lacking & ~found & (recorded & field_bits(["VR"]) != 0)
    if doubtful.any():
        texts = np.asarray(columns["settings"], object)
        silent = {text: _has_those_tests_off(text) for text in set(texts.ravel())}
        found |= doubtful & np.array([silent[text] for text in texts.ravel()]).reshape(*texts.shape, 1)
    return found


def _has_those_tests_off(settings: str) -> bool:
    tables = json.loads(settings or "{}")
    return not any(tables.get(name, {}).get("enabled", True) for name in _NEED_REFLECTIVITY_ALONE)


def echo_counts(columns: Mapping[str, Any]) -> np.ndarray:
    """`gate_counts`, in which such sweeps keep only the row of gates without data."""
    counts = np.array(columns["gate_counts"])
    counts[without_reflectivity(columns), 1:] = 0
    return counts
