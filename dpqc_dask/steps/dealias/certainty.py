"""How sure the overall fold of each sweep is: the odds of the chosen folds against their best rivals."""

from typing import NamedTuple

import numpy as np

_TEMPER = 1.0
_MOVED = 1 / 3  # of a sweep's gates, for a rival to be another overall fold and not a local matter


class Fit(NamedTuple):
    """The folds of the leading patches, and the Gaussian that they are the likeliest integers of."""

    folds: np.ndarray
    mean: np.ndarray
    precision: np.ndarray


def confidences(fit: Fit, sweeps: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """From 0 to 1 for each of `count` sweeps. `sweeps` and `sizes` are those of the leading patches.

    A sweep without such a patch follows the others, and so is as sure as the volume.
    """
    covariance, members = np.linalg.inv(fit.precision), sweeps == np.arange(count)[:, None]
    # A patch may move alone, with those that it drags along, with its sweep, or with the whole volume.
    dragged = np.rint(covariance / covariance.diagonal()[:, None])
    moves = np.concatenate([np.eye(sizes.size), dragged, members, np.ones((1, sizes.size))])
    moves = np.concatenate([moves, -moves])
    costs = (moves @ fit.precision * (moves + 2 * (fit.folds - fit.mean))).sum(1)
    weights = np.where(members.any(1)[:, None], members, True) * sizes
    is_rival = weights @ (moves != 0).T >= _MOVED * weights.sum(1)[:, None]
    least = np.where(is_rival, costs, np.inf).min(1)
    return np.asarray(0.5 + 0.5 * np.tanh(least / (4 * _TEMPER)))
