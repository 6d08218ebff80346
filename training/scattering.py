"""The defaults of the rain steps that are not from the literature: python training/scattering.py

Rain of many gamma spectra, drop shapes and temperatures is seen through T-matrix scattering, and polynomials in
ZDR are fitted to it. No radar file and no scene takes part. Needs the extra `scattering`.
"""

from itertools import product

import numpy as np
from rustmatrix import Scatterer, orientation, radar, tmatrix_aux
from scipy.special import gamma

from dpqc_dask.steps.rain.bands import BANDS, DR_SPAN_DB, USUAL_WAVELENGTHS_M

STEP_MM = 0.125
DIAMETERS = np.arange(STEP_MM, 8, STEP_MM)
SHAPES = (tmatrix_aux.dsr_thurai_2007, tmatrix_aux.dsr_bc, lambda d: np.polyval(BRANDES, d))
BRANDES = (-0.0002492, 0.005303, -0.03644, 0.0251, 0.9951)  # axis ratios, after Brandes et al. (2002)
CELSIUS, CANTING_DEG, SPECTRA = (5, 15, 25), 7.0, 4000
NOISE_DB = {"z": 1.0, "dr": 0.2}  # in the fits of rate and size, so that they do not amplify it


def water(wavelength_mm, celsius):
    """The refractive index, by the double Debye model of Liebe et al. (1991)."""
    theta, ghz = 300 / (273.15 + celsius) - 1, 299.792 / wavelength_mm
    static, first = 77.66 + 103.3 * theta, 20.2 - 146.4 * theta + 316 * theta**2
    middle = 0.0671 * static
    return np.sqrt(
        (static - middle) / (1 - 1j * ghz / first) + (middle - 3.52) / (1 - 1j * ghz / (39.8 * first)) + 3.52
    )


def single_drops(wavelength_mm, shape, celsius):
    rows = []
    for diameter in DIAMETERS:
        drop = Scatterer(
            radius=diameter / 2, wavelength=wavelength_mm, m=water(wavelength_mm, celsius),
            axis_ratio=1 / min(shape(diameter), 1.0),
        )  # fmt: skip
        drop.or_pdf, drop.orient = orientation.gaussian_pdf(CANTING_DEG), orientation.orient_averaged_fixed
        drop.set_geometry(tmatrix_aux.geom_horiz_back)
        zh, zv = radar.refl(drop), radar.refl(drop, False)
        both = np.sqrt(zh * zv) * np.exp(1j * radar.delta_hv(drop))
        drop.set_geometry(tmatrix_aux.geom_horiz_forw)
        rows.append((zh, zv, both.real, both.imag, radar.Kdp(drop), radar.Ai(drop), radar.Ai(drop, False)))
    return np.array(rows)


def rain(wavelength_mm, rng):
    parts = []
    for shape, celsius in product(SHAPES, CELSIUS):
        dm = rng.lognormal(np.log(1.5), 0.35, (SPECTRA, 1)).clip(0.5, 3.8)
        nw, mu = rng.normal(3.7 - 0.4 * (dm - 1.5), 0.5), rng.uniform(0, 6, dm.shape)
        form = 6 / 4**4 * (4 + mu) ** (mu + 4) / gamma(mu + 4) * (DIAMETERS / dm) ** mu
        drops = 10**nw * form * np.exp(-(4 + mu) * DIAMETERS / dm) * STEP_MM
        speed = np.maximum(9.65 - 10.3 * np.exp(-0.6 * DIAMETERS), 0)  # Atlas et al. (1973)
        zh, zv, real, imaginary, kdp, ah, av = (drops @ single_drops(wavelength_mm, shape, celsius)).T
        own = {
            "z": 10 * np.log10(zh), "dr": 10 * np.log10(zh / zv), "delta": np.degrees(np.arctan2(imaginary, real)),
            "kdp": kdp, "a": ah, "adp": ah - av, "dm": dm[:, 0], "nw": nw[:, 0],
            "rate": 6e-4 * np.pi * drops @ (DIAMETERS**3 * speed),
        }  # fmt: skip
        parts.append({name: values[(own["z"] > 12) & (own["rate"] < 250)] for name, values in own.items()})
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _fit(columns, target, weights=1.0):
    root = np.sqrt(weights * np.ones_like(target))
    return np.linalg.lstsq(np.transpose(columns) * root[:, None], target * root, rcond=None)[0]


def coefficients(own, rng):
    exact = own["dr"].clip(*DR_SPAN_DB)
    z, dr = (own[name] + rng.normal(0, size, exact.size) for name, size in NOISE_DB.items())
    powers, noisy = ([values**power for power in range(4)] for values in (exact, dr.clip(*DR_SPAN_DB)))
    kdp, log_rate = np.maximum(own["kdp"], 1e-4), np.log10(own["rate"])
    return {
        "fitted_kd.kdp_over_z": _fit(powers, np.log10(kdp) - own["z"] / 10, np.sqrt(kdp)),
        "fitted_kd.backscatter_deg": _fit(powers, own["delta"], np.sqrt(kdp)),
        "attenuation.z_db_per_deg": _fit(powers, own["a"] / kdp, kdp),
        "attenuation.dr_db_per_deg": _fit(powers, own["adp"] / kdp, kdp),
        "rain_rate.from_z_dr": _fit([*noisy, z / 10], log_rate, np.sqrt(own["rate"])),
        "rain_rate.from_kdp_dr": _fit([*noisy, np.log10(kdp)], log_rate, kdp.clip(0, 2)),
        "drop_size.dm": _fit([*noisy, z / 10], own["dm"]),
        "drop_size.nw": _fit([powers[0], np.log10(own["dm"])], own["nw"] - own["z"] / 10),
    }


if __name__ == "__main__":
    rng = np.random.default_rng(0)
    fits = [coefficients(rain(1000 * wavelength, rng), rng) for wavelength in USUAL_WAVELENGTHS_M]
    print("For the bands", *BANDS)
    for key in fits[0]:
        print(key, "=", tuple(tuple(float(f"{number:.4g}") for number in own[key]) for own in fits))
