"""Small neural networks: two for cells, with and without polarimetry, and one for clutter at single gates.

training/train.py writes their weights.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...model.compiled import jit

FIRST, LATEST = 1, 2  # of the weights
KINDS = ("dual_pol", "single_pol")
HIDDEN = (32, 16)
BATCH = 128  # cells at a time, so that the innermost loop uses vector instructions


class Weights(NamedTuple):
    """Each unit of each layer has its bias, then a weight for each input."""

    cells: np.ndarray  # a row for each kind
    gates: np.ndarray  # a single 0 in the first weights, which have no such network


def weights_file(number: int) -> Path:
    return Path(__file__).with_name(f"weights_{number}.json")


def flattened(networks: dict[str, Any]) -> Weights:
    flat = {kind: [number for layer in own for unit in layer for number in unit] for kind, own in networks.items()}
    return Weights(np.array([flat[kind] for kind in KINDS], "f4"), np.array(flat.get("clutter", [0]), "f4"))


def networks_of(number: int) -> dict[str, Any]:
    """Each file holds the networks that are new or changed since the one before."""
    texts = (weights_file(own).read_text(encoding="utf-8") for own in range(FIRST, number + 1))
    return {kind: layers for text in texts for kind, layers in json.loads(text).items()}


@cache
def shipped(number: int) -> Weights:
    return flattened(networks_of(number))


@jit
def _layer(weights: np.ndarray, inputs: np.ndarray, outputs: np.ndarray, floor: np.float32) -> None:
    count = inputs.shape[0]
    for unit in range(outputs.shape[0]):
        own, sums = weights[unit * (count + 1) :], outputs[unit]
        sums[:] = own[0]
        for first in range(0, count - 3, 4):
            a, b, c, d = inputs[first], inputs[first + 1], inputs[first + 2], inputs[first + 3]
            wa, wb, wc, wd = own[first + 1], own[first + 2], own[first + 3], own[first + 4]
            for cell in range(BATCH):
                sums[cell] += (wa * a[cell] + wb * b[cell]) + (wc * c[cell] + wd * d[cell])
        for last in range(count - count % 4, count):
            a, wa = inputs[last], own[last + 1]
            for cell in range(BATCH):
                sums[cell] += wa * a[cell]
        for cell in range(BATCH):
            sums[cell] = sums[cell] if sums[cell] > floor else floor


@jit
def log_odds(weights: np.ndarray, features: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """That these columns of features are precipitation."""
    count = features.shape[0]
    inputs, first = np.zeros((count, BATCH), np.float32), np.empty((HIDDEN[0], BATCH), np.float32)
    second, last = np.empty((HIDDEN[1], BATCH), np.float32), np.empty((1, BATCH), np.float32)
    later = weights[HIDDEN[0] * (count + 1) :]
    for start in range(0, cells.size, BATCH):
        batch = cells[start : start + BATCH]
        unbroken = batch[-1] - batch[0] == batch.size - 1
        for feature in range(count):
            own, row = features[feature, batch[0] :], inputs[feature]
            if unbroken:
                for cell in range(batch.size):
                    row[cell] = own[cell]
            else:
                for cell in range(batch.size):
                    row[cell] = own[batch[cell] - batch[0]]
        _layer(weights, inputs, first, np.float32(0))
        _layer(later, first, second, np.float32(0))
        _layer(later[HIDDEN[1] * (HIDDEN[0] + 1) :], second, last, np.float32(-np.inf))
        for cell in range(batch.size):
            out[batch[cell]] = last[0, cell]
