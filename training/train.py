"""Makes the classifier's weights from the real volumes: python training/train.py"""

import json
import warnings

import numpy as np
from samples import gather
from sklearn.exceptions import ConvergenceWarning
from sklearn.neural_network import MLPClassifier
from threadpoolctl import threadpool_limits

from dpqc_dask.steps.auto.features import FEATURES, POLARIMETRIC, WITH_RH
from dpqc_dask.steps.auto.network import HIDDEN, WEIGHTS
from dpqc_dask.steps.auto.score import DUAL_POL_SHARE

SCHEDULE = ((3e-3, 6), (1e-3, 3), (2e-4, 2))  # learning rates, and passes at each
DECAY = 1.0  # strong, since false echo differs more between sites than within one
# Added to the log odds. Without polarimetry much is doubtful, and lost rain is then the worse error.
LEANING = {"dual_pol": 0.0, "single_pol": 1.5}


def _fit(features, is_weather, columns, leaning):
    inputs = features[:, columns]
    mean, spread = inputs.mean(0, float), inputs.std(0, float) + 0.02
    inputs = ((inputs - mean) / spread).astype("f4")
    model = MLPClassifier(HIDDEN, alpha=DECAY, batch_size=1024, warm_start=True, random_state=np.random.RandomState(0))
    for rate, passes in SCHEDULE:
        with threadpool_limits(1), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.set_params(learning_rate_init=rate, max_iter=passes).fit(inputs, is_weather)
    weights, biases = list(model.coefs_), list(model.intercepts_)
    weights[0] = np.zeros((FEATURES, HIDDEN[0]))
    weights[0][columns] = model.coefs_[0] / spread[:, None]
    biases[0], biases[-1] = biases[0] - mean @ weights[0][columns], biases[-1] + leaning
    return [np.vstack(layer).T.astype(float).round(4).tolist() for layer in zip(biases, weights, strict=True)]


def train(samples):
    features, is_weather, needs_polarimetry, _ = samples
    dual, everything = features[:, WITH_RH] >= DUAL_POL_SHARE, np.arange(FEATURES)
    single = ~needs_polarimetry
    return {
        "dual_pol": _fit(features[dual], is_weather[dual], everything, LEANING["dual_pol"]),
        "single_pol": _fit(
            features[single], is_weather[single], np.setdiff1d(everything, POLARIMETRIC), LEANING["single_pol"]
        ),
    }


if __name__ == "__main__":
    text = json.dumps(train(gather()), separators=(",", ":"))
    WEIGHTS.write_text(text.replace("],", "],\n") + "\n", encoding="utf-8")
