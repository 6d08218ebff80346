"""Small neural networks: two for cells, with and without polarimetry, and one for clutter at single gates.

training/train.py writes their weights.
"""

import json
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...model import scratch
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


def log_odds(weights: np.ndarray, features: np.ndarray, cells: np.ndarray, out: np.ndarray) -> None:
    """That these columns of features are precipitation."""
    layers, shapes = _in_fours(weights.tobytes(), len(features))
    is_most = 3 * cells.size > 2 * features.shape[1]  # then to pick them out costs more than to do all
    columns = features if is_most else features.take(cells, 1)
    odds, work = np.empty(columns.shape[1], np.float32), scratch.aligned_zeros(shapes.sum() * BATCH, np.float32)
    _forward(layers, shapes, columns, work, odds)
    out[cells] = odds[cells] if is_most else odds


@lru_cache(8)
def _in_fours(weights: bytes, inputs: int) -> tuple[np.ndarray, np.ndarray]:
    """The weights with zeros added, so that inputs and units come in fours; and the widths of the layers."""
    flat, layers, widths = np.frombuffer(weights, np.float32), [], [inputs + -inputs % 4]
    for units in (*HIDDEN, 1):
        own, flat = np.split(flat, [units * (inputs + 1)])
        layers.append(np.pad(own.reshape(units, -1), ((0, -units % 4), (0, -inputs % 4))).ravel())
        widths.append(units + -units % 4)
        inputs = units
    return np.concatenate(layers), np.array(widths)


@jit
def _four(values: np.ndarray, first: int, step: int) -> Any:
    at, by = np.uint64(first), np.uint64(step)
    return values[at], values[at + by], values[at + by + by], values[at + by + by + by]


@jit
def _weighted(weights: Any, values: Any) -> Any:
    return (weights[0] * values[0] + weights[1] * values[1]) + (weights[2] * values[2] + weights[3] * values[3])


@jit
def _forward(weights: np.ndarray, widths: np.ndarray, features: np.ndarray, work: np.ndarray, out: np.ndarray) -> None:
    """`work` has BATCH values for each input and unit.

    Four inputs go into four units at a time, so that the arithmetic sets the pace and not the memory.
    """
    for start in range(0, out.size, BATCH):
        size, at, row = np.uint64(min(BATCH, out.size - start)), 0, 0
        for feature in range(features.shape[0]):
            for cell in range(size):
                work[np.uint64(feature * BATCH) + cell] = features[feature, np.uint64(start) + cell]
        for layer in range(1, widths.size):
            count, floor = widths[layer - 1], np.float32(0 if layer + 1 < widths.size else -np.inf)
            for unit in range(0, widths[layer], 4):
                sums, biases = work[(row + count + unit) * BATCH :], _four(weights, at, count + 1)
                for cell in range(BATCH):
                    sums[cell], sums[BATCH + cell], sums[2 * BATCH + cell], sums[3 * BATCH + cell] = biases
                for first in range(0, count, 4):
                    inputs, own = work[(row + first) * BATCH :], at + 1 + first
                    one, two = _four(weights, own, 1), _four(weights, own + count + 1, 1)
                    three, four = _four(weights, own + 2 * (count + 1), 1), _four(weights, own + 3 * (count + 1), 1)
                    for cell in range(BATCH):
                        values = _four(inputs, cell, BATCH)
                        sums[cell] += _weighted(one, values)
                        sums[BATCH + cell] += _weighted(two, values)
                        sums[2 * BATCH + cell] += _weighted(three, values)
                        sums[3 * BATCH + cell] += _weighted(four, values)
                for place in range(4 * BATCH):
                    sums[place] = sums[place] if sums[place] > floor else floor
                at += 4 * (count + 1)
            row += count
        for cell in range(size):
            out[np.uint64(start) + cell] = work[np.uint64(row * BATCH) + cell]
