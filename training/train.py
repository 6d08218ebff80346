"""Makes the classifier's weights from the real volumes: python training/train.py [--cells]

Only the network for gates is trained, unless --cells is given. If the latest weights have been released,
raise `network.LATEST` first.
"""

import json
import sys
import warnings

import numpy as np
from samples import gather_cells, gather_gates
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from dpqc_dask.steps.auto.features import FEATURES, POLARIMETRIC, WITH_RH
from dpqc_dask.steps.auto.network import HIDDEN, LATEST, weights_file
from dpqc_dask.steps.auto.score import DUAL_POL_SHARE

SCHEDULE = ((3e-3, 6), (1e-3, 3), (2e-4, 2))  # learning rates, and passes at each
# Strong, since false echo differs more between sites than within one.
DECAY = {"dual_pol": 1.0, "single_pol": 1.0, "clutter": 0.2}
# Added to the log odds. Without polarimetry much is doubtful, and lost rain is then the worse error.
LEANING = {"dual_pol": 0.0, "single_pol": 1.5, "clutter": -0.5}


def _fit(features, is_weather, columns, kind):
    inputs = features[:, columns]
    mean, spread = inputs.mean(0, float), inputs.std(0, float) + 0.02
    inputs = ((inputs - mean) / spread).astype("f4")
    seed = np.random.RandomState(0)
    model = MLPClassifier(HIDDEN, alpha=DECAY[kind], batch_size=1024, warm_start=True, random_state=seed)
    for rate, passes in SCHEDULE:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.set_params(learning_rate_init=rate, max_iter=passes).fit(inputs, is_weather)
    weights, biases = list(model.coefs_), list(model.intercepts_)
    weights[0] = np.zeros((features.shape[1], HIDDEN[0]))
    weights[0][columns] = model.coefs_[0] / spread[:, None]
    biases[0], biases[-1] = biases[0] - mean @ weights[0][columns], biases[-1] + LEANING[kind]
    return [np.vstack(layer).T.astype(float).round(4).tolist() for layer in zip(biases, weights, strict=True)]


def train_cells(samples):
    features, is_weather, needs_polarimetry, _ = samples
    dual, single, everything = features[:, WITH_RH] >= DUAL_POL_SHARE, ~needs_polarimetry, np.arange(FEATURES)
    return {
        "dual_pol": _fit(features[dual], is_weather[dual], everything, "dual_pol"),
        "single_pol": _fit(features[single], is_weather[single], np.setdiff1d(everything, POLARIMETRIC), "single_pol"),
    }


def train_gates(samples):
    return {"clutter": _fit(samples.features, samples.is_weather, np.arange(samples.features.shape[1]), "clutter")}


def save(networks):
    text = json.dumps(networks, separators=(",", ":"))
    weights_file(LATEST).write_text(text.replace("],", "],\n") + "\n", encoding="utf-8")


if __name__ == "__main__":
    save((train_cells(gather_cells()) if "--cells" in sys.argv[1:] else {}) | train_gates(gather_gates()))
