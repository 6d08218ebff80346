"""The memberships of the hydrometeor types: python training/hydrometeors.py

They start from the usual ranges of each type (Straka et al. 2000; Dolan and Rutledge 2009), and are fitted to
NASA's own FH in two of the three NPOL RHIs. Gates drawn from those ranges keep the types that this one storm
lacks. The middle RHI is left for scoring.
"""

import gzip

import numpy as np
import pyart
from scipy.optimize import minimize
from scipy.special import log_softmax
from volumes import DATA, height_km, volume_of

from dpqc_dask import Settings
from dpqc_dask.steps.pipeline import judge
from dpqc_dask.steps.rain.hydrometeors import COLDEST, WARMEST, WORST_MISFIT
from dpqc_dask.steps.scan import Scan

PATTERN, MELTING_KM, TRAINING_SWEEPS = "MC3E_NPOL*", 4.0, (0, 2)
NAMES = ("dbz", "dr", "kdp", "rh", "celsius")
# For each type, the lowest and highest value of each.
RANGES = np.array([
    [(0, 25), (0.0, 0.7), (0, 0.03), (0.98, 1.0), (2, 24)],
    [(25, 55), (0.3, 2.8), (0, 2.0), (0.97, 1.0), (2, 24)],
    [(0, 18), (0.6, 3.5), (0, 0.2), (0.97, 1.0), (-60, -5)],
    [(8, 32), (0.0, 0.8), (0, 0.1), (0.97, 1.0), (-35, -1)],
    [(20, 45), (0.6, 2.6), (0, 0.3), (0.85, 0.96), (-1, 5)],
    [(0, 18), (-0.8, 0.1), (-0.3, 0), (0.97, 1.0), (-60, -20)],
    [(30, 44), (-0.3, 0.8), (-0.1, 0.2), (0.98, 1.0), (-55, -3)],
    [(43, 54), (0.0, 1.2), (0, 0.6), (0.96, 1.0), (-15, 4)],
    [(52, 72), (-0.5, 0.8), (-0.2, 1.0), (0.88, 0.99), (-45, 24)],
    [(48, 62), (2.5, 5.0), (0.3, 4.0), (0.93, 0.99), (2, 24)],
])  # fmt: skip
DRAWN, NOISE, DRAWN_WEIGHT, STIFFNESS = 500, (1.0, 0.15, 0.02, 0.004, 0.5), 0.5, 0.001


def npol_gates():
    """For each RHI: our inputs with a row for each gate, and NASA's type from 0."""
    volume = volume_of(PATTERN)
    with gzip.open(next(DATA.glob(f"**/{PATTERN}"))) as file:
        radar = pyart.io.read_uf(file, file_field_names=True)
    settings = Settings(profile="auto").updated({"attenuation.enabled": True})
    for sweep in volume.sweeps:
        verdict = judge(Scan.of_sweep(volume, sweep), settings, MELTING_KM - 1)
        theirs = radar.get_field(sweep.number, "FH").filled(-1)[:, : sweep.gates]
        celsius = (6.5 * (MELTING_KM - height_km(sweep))).clip(COLDEST, WARMEST)
        inputs = np.stack([*(verdict.fields[name].values for name in ("AZ", "CD", "KC", "RH")), celsius], -1)
        chosen = (theirs > 0) & np.isfinite(inputs[..., 1])
        yield inputs[chosen], np.rint(theirs[chosen]).astype(int) - 1


def misfits(inputs, centres, widths):
    """For each gate and type, and their derivatives by the scaled distance."""
    u = np.nan_to_num((inputs[:, None] - centres) / widths)
    terms, slopes = u**2 / (1 + u**2 / WORST_MISFIT), 2 * u / (1 + u**2 / WORST_MISFIT) ** 2
    for place, power in ((0, 2), (4, 4)):
        terms[..., place], slopes[..., place] = u[..., place] ** power, power * u[..., place] ** (power - 1)
    return terms.sum(-1), slopes, u


def fit(inputs, types, rng):
    middles, halves = RANGES.mean(-1), np.ptp(RANGES, axis=-1) / 2 + NOISE
    made_types = np.repeat(np.arange(len(RANGES)), DRAWN)
    made = rng.uniform(*RANGES[made_types].transpose(2, 0, 1)) + rng.normal(0, NOISE, (made_types.size, len(NAMES)))
    made[:, 4] = made[:, 4].clip(COLDEST, WARMEST)
    some = rng.choice(len(types), 20_000, replace=False)
    weights = np.r_[np.full(some.size, 1 / some.size), np.full(made_types.size, DRAWN_WEIGHT / made_types.size)]
    inputs, types = np.r_[inputs[some], made], np.r_[types[some], made_types]

    def shapes(flat):
        shift, growth = flat.reshape(2, *middles.shape)
        return middles + shift * halves, halves * np.exp(growth)

    def loss(flat):
        centres, widths = shapes(flat)
        total, slopes, u = misfits(inputs, centres, widths)
        logs = log_softmax(-total, 1)
        pull = (weights[:, None] * ((np.arange(len(RANGES)) == types[:, None]) - np.exp(logs)))[..., None] * slopes
        gradient = np.r_[(-pull.sum(0) * halves / widths).ravel(), -(pull * u).sum(0).ravel()]
        return STIFFNESS * flat @ flat - weights @ logs[np.arange(types.size), types], gradient + 2 * STIFFNESS * flat

    return shapes(minimize(loss, np.zeros(2 * middles.size), jac=True, method="L-BFGS-B", options={"maxiter": 200}).x)


if __name__ == "__main__":
    sweeps = list(npol_gates())
    chosen = [sweeps[number] for number in TRAINING_SWEEPS]
    centres, widths = fit(*map(np.concatenate, zip(*chosen, strict=True)), np.random.default_rng(0))
    for number, (inputs, types) in enumerate(sweeps):
        print(f"RHI {number} agrees on {np.mean(misfits(inputs, centres, widths)[0].argmin(1) == types):.1%}")
    for name, *own in zip(NAMES, centres.T, widths.T, strict=True):
        print(f'"{name}": {tuple((float(f"{c:.3g}"), float(f"{w:.3g}")) for c, w in zip(*own, strict=True))},')
