"""The paper's QC written the usual way, with Py-ART's GateFilter and NumPy, through to CfRadial."""

import os
import warnings

import numpy as np

os.environ.setdefault("PYART_QUIET", "1")
import pyart

warnings.filterwarnings("ignore", module="pyart")


def window_sums(values, window):
    padded = np.pad(values, ((0, 0), (window // 2 + 1, window // 2))).cumsum(axis=1)
    return padded[:, window:] - padded[:, :-window]


def deviation(phase):
    known = ~np.ma.getmaskarray(phase)
    values = phase.filled(0).astype(float)
    count, total, squares = (window_sums(term, 15) for term in (known, values, values**2))
    with np.errstate(all="ignore"):
        return np.ma.masked_where(count < 5, np.sqrt(abs(squares - total**2 / count) / (count - 1)))


def half_slope(phase, km, window):
    known = ~np.ma.getmaskarray(phase)
    x, y = km * known, phase.filled(0).astype(float)
    count, sx, sy, sxx, sxy = (window_sums(term, window) for term in (known, x, y, x * x, x * y))
    with np.errstate(all="ignore"):
        return np.ma.masked_where(count < 5, (count * sxy - sx * sy) / (count * sxx - sx * sx) / 2)


def pyart_qc(source, output):
    """Without unfolding or the merging of split cuts, which both favours it."""
    radar = pyart.io.read(str(source))
    names = ("reflectivity", "differential_reflectivity", "cross_correlation_ratio", "differential_phase")
    dz, dr, rh, ph = (radar.fields[name]["data"] for name in names)
    low = radar.gate_altitude["data"] < 4400
    gates = pyart.filters.GateFilter(radar)
    gates.exclude_below("reflectivity", 5)
    gates.exclude_gates(low & np.ma.filled((rh < 0.8) | (dr < -2) | (dr > 5), True))
    sd = deviation(np.ma.masked_where(gates.gate_excluded, ph))
    gates.exclude_gates(low & np.ma.filled(sd > 24, True))
    if "specific_differential_phase" not in radar.fields:
        phase, km = np.ma.masked_where(gates.gate_excluded, ph), radar.range["data"] / 1000.0
        kd = np.ma.where(dz < 35, half_slope(phase, km, 25), half_slope(phase, km, 9))
        radar.add_field("specific_differential_phase", {"data": kd.astype("f4")})
    gates.exclude_gates(low & np.ma.filled(abs(radar.fields["specific_differential_phase"]["data"]) > 8, True))
    gates.exclude_gates(low & np.ma.filled((dr > 3) & (dz < 45), False))
    radar.add_field("corrected_reflectivity", {"data": dz.copy()})
    radar.add_field("phase_deviation", {"data": sd.astype("f4")})
    for name, field in radar.fields.items():
        if name != "reflectivity":
            field["data"] = np.ma.masked_where(gates.gate_excluded, field["data"])
    pyart.io.write_cfradial(str(output), radar)
