"""The figures of docs/rain.md: python benchmarks/rain.py [scenes] [types] [offsets] [cost]

The scenes are simulated. The peers' errors on them are the best of about 50 chains of Py-ART 2.3 and CSU_RadarTools,
chosen for each scene and measure with the truth in hand.
"""

import gzip
import sys
from pathlib import Path

import numpy as np
from common import DATA, main, ratio, real_file, show

from dpqc_dask import Settings, apply_qc, read_volume, reprocess, survey

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from rain_scenes import ALL_STEPS, MEASURES, PEERS, errors_in, with_offset

PLAIN = Settings(profile="auto")


def scenes(_):
    ratios = []
    for name, peers in PEERS.items():
        errors = errors_in(DATA / "scenes" / name)
        ratios.append([errors[measure] / peer for measure, peer in zip(MEASURES, peers, strict=True)])
        print(f"{name:12}", *(f"{measure} {value:.3f} " for measure, value in errors.items()))
    for measure, value in zip(MEASURES, np.mean(ratios, 0), strict=True):
        show(f"{measure}: error over the best peer's, mean of scenes", value)


def types(_):
    from baseline import pyart
    from csu_radartools import csu_fhc

    with gzip.open(path := real_file("MC3E_NPOL")) as file:
        radar = pyart.io.read_uf(file, file_field_names=True)
    fields = {name: radar.get_field(1, name).filled(np.nan).astype(float) for name in ("CZ", "DR", "RH", "KD", "FH")}
    height_km = radar.gate_z["data"][radar.get_slice(1)] / 1000
    chosen = np.isfinite(sum(fields.values())) & (fields["FH"] > 0)
    dz, zdr, rho, kdp, nasa = (values[chosen] for values in fields.values())
    for melting_km in (3.5, 4.0, 5.4):
        celsius = 6.5 * (melting_km - height_km[chosen])
        theirs = csu_fhc.csu_fhc_summer(dz=dz, zdr=zdr, rho=rho, kdp=kdp, T=celsius, use_temp=True, band="S")
        settings = ALL_STEPS.updated({"qc_height.km": melting_km - 1})
        ours = apply_qc(read_volume(path), settings)["sweep_1/FH"].values
        ours = ours[chosen[:, : ours.shape[1]]]
        detail = f"CSU_RadarTools {np.mean(theirs == nasa):.1%}; {nasa.size:,} gates"
        show(
            f"FH equal to NASA's in the middle RHI, melting at {melting_km} km, %", 100 * np.mean(ours == nasa), detail
        )


def offsets(work):
    for name in PEERS:
        found = [survey(with_offset(DATA / "scenes" / name, added, work), workers=0).iloc[0] for added in (-3, 0, 3)]
        print(f"{name:12}", *(f"{row['dbz_rain']:+.2f} ± {row['dbz_rain_error']:.1f} " for row in found))


def peers_chain(radar):
    """The same products from cleaned fields, with the quickest KDP that either package has."""
    from baseline import pyart
    from csu_radartools import csu_blended_rain, csu_dsd, csu_fhc, csu_kdp

    names = ("reflectivity", "differential_reflectivity", "cross_correlation_ratio", "differential_phase")
    dz, dr, rh, ph = (radar.fields[name]["data"].filled(np.nan).astype(float) for name in names)
    km = np.tile(radar.range["data"] / 1000, (radar.nrays, 1))
    kd, fitted, _ = csu_kdp.calc_kdp_bringi(*np.nan_to_num([ph, dz], nan=-32768), km, gs=250, window=5)
    radar.add_field("fitted", {"data": np.ma.masked_equal(fitted, -32768)}, replace_existing=True)
    _, _, az, _, _, cd = pyart.correct.calculate_attenuation_zphi(
        radar, fzl=5400, phidp_field="fitted", temp_ref="fixed_fzl"
    )
    dz, dr, kd = az["data"].filled(np.nan), cd["data"].filled(np.nan), np.where(kd == -32768, np.nan, kd)
    celsius = 6.5 * (5.4 - radar.gate_altitude["data"] / 1000)
    csu_blended_rain.calc_blended_rain(dz=dz, zdr=dr, kdp=kd)
    csu_dsd.calc_dsd(dz=dz, zdr=dr, kdp=kd, band="S")
    csu_fhc.csu_fhc_summer(dz=dz, zdr=dr, rho=rh, kdp=kd, T=celsius, use_temp=True, band="S")


def cost(work):
    import time

    from baseline import pyart

    def run(path, settings, name):
        return lambda: reprocess(path, work / f"{path.name}.{name}.zarr", settings, workers=0, force=True)

    for prefix in ("KLBB", "cor-main", "KLOT20210729"):
        path = real_file(prefix)
        with_rain, plain = run(path, ALL_STEPS, "rain"), run(path, PLAIN, "plain")
        value, detail = ratio(with_rain, plain, 5)
        show(f"{prefix}: all five steps against a plain run, CPU", value, detail)
        sizes = [
            sum(file.stat().st_size for file in work.glob(f"{path.name}.{n}.zarr/**/c.*")) for n in ("rain", "plain")
        ]
        show(f"{prefix}: the same, size of the store", sizes[0] / sizes[1])
    ours = np.subtract(*(float(seconds.split()[0]) for seconds in detail.split("/")))
    radar, start = pyart.io.read(str(path)), time.process_time()
    peers_chain(radar)
    theirs = time.process_time() - start
    show("KLOT: the peers' chain against what our steps add to a run", theirs / ours, f"{theirs:.1f} s / {ours:.2f} s")


if __name__ == "__main__":
    main(scenes, types, offsets, cost)
