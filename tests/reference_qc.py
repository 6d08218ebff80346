"""The algorithm for one ray in plain NumPy, written for clarity and sharing no code with the kernels."""

import numpy as np

ORDER = ("no_echo", "cz", "rh", "dr", "sd", "kd", "ap", "sector", "sq", "ph_sector", "cone_of_silence", "no_precip")
f4 = np.float32


def beam_height(range_m, elevation, altitude):
    radius, r = 6371e3 * 4 / 3, range_m.astype(float)
    return (
        np.sqrt(r**2 + radius**2 + 2 * r * radius * np.sin(np.radians(float(elevation)))) - radius + altitude
    ) / 1000


def unfold(ph, rh, alive, period):
    out, reference = np.full(len(ph), np.nan), None
    for gate in np.flatnonzero(alive & np.isfinite(ph)):
        value = float(ph[gate])
        if reference is not None and abs(value - reference) > 149 * period / 180:
            value += period * np.round((reference - value) / period)
        out[gate] = value
        run = slice(gate - 4, gate + 1)
        if gate >= 4 and alive[run].all() and (rh[run] >= f4(0.9)).all():
            steps = np.diff(ph[run].astype(float)) % period
            if (np.minimum(steps, period - steps) <= 31).all():
                reference = value
    return out.astype(f4)


def window(values, gate, width):
    gates = np.arange(max(gate - width // 2, 0), min(gate + width // 2 + 1, len(values)))
    return gates[np.isfinite(values[gates])]


def deviation(ph, alive, s):
    out = np.full(len(ph), np.nan, f4)
    for gate in np.flatnonzero(alive):
        if len(gates := window(ph, gate, s.window)) >= s.min_gates:
            out[gate] = np.std(ph[gates].astype(float), ddof=1)
    return out


def half_slope(ph, cz, range_m, alive, s):
    out, ph = np.full(len(ph), np.nan, f4), np.where(alive, ph, np.nan)
    for gate in np.flatnonzero(alive):
        gates = window(ph, gate, s.window_light if cz[gate] < s.heavy_dbz else s.window_heavy)
        if len(gates) >= s.min_gates:
            out[gate] = np.polyfit(range_m[gates].astype(float) / 1000, ph[gates].astype(float), 1)[0] / 2
    return out


def inside(area, azimuth, elevation, range_m, height):
    start, end = area.azimuth
    hit = np.full(len(range_m), (start, end) == (0, 360) or (azimuth - start) % 360 <= (end - start) % 360)
    for limits, value in ((area.range_km, range_m / 1000), (area.elevation, elevation), (area.height_km, height)):
        if limits:
            hit &= (limits[0] <= value) & (value <= limits[1])
    return hit


def judge(fields, range_m, azimuth, elevation, altitude, period, s):
    """Flags, PH, SD and KD, for a sweep that has every field."""
    cz, rh, dr, sq = (fields[name] for name in ("DZ", "RH", "DR", "SQ"))
    height, echo = beam_height(range_m, elevation, altitude), np.isfinite(cz)
    failed = dict.fromkeys(ORDER, np.zeros(len(cz), bool)) | {"no_echo": ~echo}

    def test(name, condition, among):
        own = getattr(s, name)
        top = getattr(own, "qc_height_km", np.inf)
        failed[name] = condition & among & own.enabled & (height < (s.qc_height.km if top is None else top))

    def within(values, low, high):
        return (values >= f4(low)) & (values <= f4(high))

    test("cz", cz < f4(s.cz.min), echo)
    test("rh", ~within(rh, s.rh.min, np.inf), echo)
    test("dr", ~within(dr, s.dr.min, s.dr.max), echo)
    alive = echo & ~(failed["cz"] | failed["rh"] | failed["dr"])
    ph = unfold(fields["PH"], rh, alive, period) if s.unfold.enabled else np.where(alive, fields["PH"], np.nan)
    sd = deviation(ph, alive, s.sd)
    test("sd", ~within(sd, 0, s.sd.max), alive)
    kd = half_slope(ph, cz, range_m, alive & ~failed["sd"], s.kd)
    test("kd", ~within(kd, s.kd.min, s.kd.max), alive & ~failed["sd"])
    test("ap", (dr > f4(s.ap.dr)) & (cz < f4(s.ap.dbz)), echo)
    test("sq", ~within(sq, s.sq.min, np.inf), echo)
    where = azimuth, elevation, range_m, height
    hits = [inside(area, *where) & (area.rh_min is None or ~within(rh, area.rh_min, np.inf)) for area in s.sectors]
    test("sector", np.any(hits, axis=0), echo)
    test("ph_sector", np.any([inside(area, *where) & (ph > f4(area.ph_max)) for area in s.ph_sectors], axis=0), alive)
    cone = s.cone_of_silence
    test("cone_of_silence", (range_m <= cone.max_range_km * 1000) & (elevation <= cone.max_elevation), echo)
    test("no_precip", True, echo)
    return sum(failed[name] * (1 << bit) for bit, name in enumerate(ORDER)), ph, sd, kd
