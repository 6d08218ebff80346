"""How sure the overall fold of each sweep is: the odds of the chosen folds against their best rivals."""

from typing import NamedTuple

import numpy as np

_MOVED = 1 / 3  # of a sweep's gates, for a rival to be another overall fold and not a local matter


class Fit(NamedTuple):
    """A Gaussian over the folds of the leading patches."""

    mean: np.ndarray
    precision: np.ndarray


def confidences(fits: list[Fit], folds: np.ndarray, sweeps: np.ndarray, sizes: np.ndarray, count: int) -> np.ndarray:
    """From 0 to 1 for each of `count` sweeps. The `folds`, `sweeps` and `sizes` are those of the leading patches.

    A sweep without such a patch follows the others, and so is as sure as the volume.
    """
    members = sweeps == np.arange(count)[:, None]
    log_odds = np.mean([_log_odds(fit, folds, members, sizes) for fit in fits], 0)
    return np.asarray(0.5 + 0.5 * np.tanh(log_odds / 2))


def _log_odds(fit: Fit, folds: np.ndarray, members: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    covariance = np.linalg.inv(fit.precision)
    # A patch may move alone, with those that it drags along, with its sweep, or with the whole volume.
    dragged = np.rint(covariance / covariance.diagonal()[:, None])
    moves = np.concatenate([np.eye(sizes.size), dragged, members, np.ones((1, sizes.size))])
    moves = np.concatenate([moves, -moves])
    costs = (moves @ fit.precision * (moves + 2 * (folds - fit.mean))).sum(1)
    weights = np.where(members.any(1, keepdims=True), members, True) * sizes
    is_rival = weights @ (moves != 0).T >= _MOVED * weights.sum(1)[:, None]
    return np.asarray(np.where(is_rival, costs, np.inf).min(1) / 2)
