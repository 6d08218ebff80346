"""What the classifier knows of a cell, which is a kilometre of one ray: means over four boxes around it.

Sums are integers, so that a sliding box gives the same result wherever a sweep starts and however it is padded.
A change here needs new weights, from training/train.py.
"""

import math

import numpy as np

from ...model import scratch
from ...model.compiled import jit
from ..across import ring_of
from ..beam import height_km

CELL_M = 1000.0
LAG_M = 250.0  # textures compare gates this far apart, where the grid allows
STRONG_DBZ, HEAVY_DBZ = 5.0, 25.0
STRONG_WEIGHT = 4  # weak echo has a say too, but may not outvote a shower amid it
UNIT = 256
NEAR_M, FAINTEST_SHARE = 5000.0, 0.01
# Half the width in degrees and half the length in km. The first is the cell itself.
BOXES = ((0.0, 0.0), (1.0, 1.0), (2.5, 4.0), (8.0, 15.0))

ECHO, STRONG, WEIGHT, Z_PAIRS, HAS_RH, PH_PAIRS, DR_PAIRS, HAS_VR = range(8)
Z, HEAVY, Z_ALONG, Z_ACROSS, STILL, VR_ALONG, RH_GAP, PURE, RH_ALONG, PH_ALONG, DR_ALONG, DR = range(8, 20)
SUMS = 20
PAIRS = SUMS // 2
# Each mean, as its sum and the sum that it is divided by.
MEANS = (
    (Z, WEIGHT), (HEAVY, WEIGHT), (Z_PAIRS, WEIGHT), (Z_ALONG, Z_PAIRS), (Z_ACROSS, WEIGHT), (HAS_VR, WEIGHT),
    (STILL, HAS_VR), (VR_ALONG, HAS_VR), (HAS_RH, WEIGHT), (RH_GAP, HAS_RH), (PURE, HAS_RH), (RH_ALONG, HAS_RH),
    (PH_ALONG, PH_PAIRS), (DR_ALONG, DR_PAIRS), (DR, DR_PAIRS),
)  # fmt: skip
_RATIOS = np.array([(ECHO, ECHO), (STRONG, STRONG), *MEANS])  # the first two are divided by the box's area instead
PER_BOX = len(_RATIOS)
_AT_A_TIME = 192  # cells, whose sums fit into the fastest cache
FEATURES = len(BOXES) * PER_BOX + 9
HEIGHT, RANGE, PEAK, SIGNAL, LAG, RUN_TOP, RUN_PEAK, WITH_PH, WITH_DR = range(FEATURES - 9, FEATURES)
WITH_RH = PER_BOX + 2 + MEANS.index((HAS_RH, WEIGHT))  # the share of the echo close by that has an RH
POLARIMETRIC = (*(place for place in range(HEIGHT) if place % PER_BOX >= WITH_RH % PER_BOX), WITH_PH, WITH_DR)


@jit
def gates_per_cell(range_m: np.ndarray) -> int:
    return max(1, round(CELL_M / (range_m[1] - range_m[0]))) if range_m.size > 1 else 1


@jit
def _scaled(change: float, most: float) -> np.floating:
    """From 0 to 1, and 0 for NaN."""
    size = np.float32(abs(change)) * np.float32(1 / most)
    return np.float32(1) if size > 1 else size if size == size else np.float32(0)


@jit
def _sum_ray(
    cz: np.ndarray, beside: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, period: float,
    gain: float, length: int, lag: int, cells: np.ndarray, sums: np.ndarray, peaks: np.ndarray,
) -> int:  # fmt: skip
    """Fill a row for each cell with echo, and return their number."""
    count, turn, zero, one, end = 0, np.float32(period), np.float32(0), np.float32(1), np.int32(0)
    for gate in range(cz.size):
        end = max(end, np.int32(gate + 1 if cz[gate] == cz[gate] else 0))
    for cell in range(-(-end // length)):
        start, stop, peak = (
            np.uint32(cell * length),
            np.uint32(min(cell * length + length, int(end))),
            np.float32(-np.inf),
        )
        for gate in range(start, stop):
            peak = cz[gate] if cz[gate] > peak else peak
        if peak == -np.inf:
            continue
        echo = strong = weights = z_pairs = has_rh = ph_pairs = dr_pairs = has_vr = z = heavy = z_along = zero
        z_across = still = vr_along = rh_gap = pure = rh_along = ph_along = dr_along = dr_sum = zero
        for gate in range(start, stop):
            dbz = cz[gate]
            if dbz != dbz:
                continue
            other = np.uint32(gate - lag if gate >= lag else min(gate + lag, cz.size - 1))
            weight = np.float32(STRONG_WEIGHT if dbz >= STRONG_DBZ else 1)
            paired = weight if cz[other] == cz[other] else zero
            echo, strong, weights = echo + one, strong + np.float32(dbz >= STRONG_DBZ), weights + weight
            z += weight * _scaled(max(dbz + np.float32(10), zero), 70)
            heavy += weight if dbz >= HEAVY_DBZ else zero
            z_pairs, z_along = z_pairs + paired, z_along + paired * _scaled(dbz - cz[other], 12)
            z_across += weight * _scaled(dbz - beside[gate], 15) if beside[gate] == beside[gate] else weight
            has_vr += weight if vr[gate] == vr[gate] else zero
            still += weight if abs(vr[gate]) < 1.25 else zero
            vr_along += paired * _scaled(vr[gate] - vr[other], 5)
            if rh[gate] != rh[gate]:
                continue
            has_rh, purity = has_rh + weight, rh[gate] * np.float32(gain)
            rh_gap += weight * math.sqrt(_scaled(purity - one, 0.6))
            pure += weight if np.float32(0.96) <= purity else zero
            rh_along += paired * _scaled(rh[gate] - rh[other], 0.2)
            turned, dr_step = ph[gate] - ph[other], dr[gate] - dr[other]
            ph_pairs += paired if turned == turned else zero
            ph_along += paired * math.sqrt(_scaled(turned - turn * np.rint(turned / turn), 60))
            paired = paired if dr_step == dr_step else zero
            dr_pairs, dr_along = dr_pairs + paired, dr_along + paired * _scaled(dr_step, 4)
            dr_sum += paired * _scaled(max(dr[gate] + np.float32(8), zero), 16)
        totals = (  # in the order of ECHO to DR
            echo, strong, weights, z_pairs, has_rh, ph_pairs, dr_pairs, has_vr,
            z, heavy, z_along, z_across, still, vr_along, rh_gap, pure, rh_along, ph_along, dr_along, dr_sum,
        )  # fmt: skip
        for kind in range(SUMS):
            sums[count, kind] = np.int32(totals[kind] * np.float32(UNIT / length) + np.float32(0.5))
        cells[count], peaks[count] = cell, peak
        count += 1
    return count


@jit
def _sum_boxes(
    cells: np.ndarray, sums: np.ndarray, firsts: np.ndarray, lows: np.ndarray, highs: np.ndarray, half: int,
    own_cells: np.ndarray, bounds: np.ndarray, columns: np.ndarray, running: np.ndarray, boxes: np.ndarray,
    areas: np.ndarray,
) -> None:  # fmt: skip
    """A row of `boxes` for each own cell: the sums over the rays `lows` to `highs`, and `half` cells to either side.

    `bounds` divides the own cells among the rays. Beyond the last gate counts as empty, as padding does.
    The arrays of sums are flat, and hold them in pairs, so that one addition moves two.
    """
    count, low, high, pairs = lows.size, 0, 0, np.uint64(PAIRS)
    for place in range(count):
        if bounds[place] == bounds[place + 1]:
            continue
        leaving, joining = min(lows[place], high) - low, max(lows[place], high)
        for step in range(leaving + highs[place] - joining):
            other = (low + step if step < leaving else joining + step - leaving) % count
            sign, start, stop = np.int64(-1 if step < leaving else 1), firsts[other], firsts[other + 1]
            for row in range(start, stop):  # by unbroken runs of cells, which vector instructions can do
                if row + 1 == stop or cells[row + 1] != cells[row] + 1:
                    source, target = np.uint64(start * PAIRS), np.uint64(cells[start] * PAIRS)
                    for at in range(np.uint64((row + 1 - start) * PAIRS)):
                        columns[target + at] += sign * sums[source + at]
                    start = row + 1
        low, high, summed = lows[place], highs[place], 0
        for row in range(bounds[place], bounds[place + 1]):
            start, stop = max(own_cells[row] - half, 0), own_cells[row] + half + 1
            for cell in range(max(summed, start), stop):  # whatever `running` holds before a gap, differences undo
                here = np.uint64(cell * PAIRS)
                for pair in range(pairs):
                    running[here + pairs + pair] = running[here + pair] + columns[here + pair]
            near, far, target, summed = np.uint64(start * PAIRS), np.uint64(stop * PAIRS), np.uint64(row * PAIRS), stop
            for pair in range(pairs):
                boxes[target + pair] = running[far + pair] - running[near + pair]
            areas[row] = np.float32(stop - start) * np.float32(UNIT * (high - low))


@jit
def _write_means(boxes: np.ndarray, areas: np.ndarray, sums: np.ndarray, out: np.ndarray) -> None:
    """A column of `out` for each row of `boxes`. Those go through `sums`, so that the divisions are of vectors."""
    for start in range(0, areas.size, sums.shape[1]):
        at, size = np.uint64(start), np.uint64(min(sums.shape[1], areas.size - start))
        for cell in range(size):
            for kind in range(SUMS):
                sums[kind, cell] = boxes[at + cell, kind]
        for place in range(PER_BOX):
            total, count = _RATIOS[place, 0], _RATIOS[place, 1]
            for cell in range(size):
                divisor = areas[at + cell] if place <= STRONG else np.float32(max(sums[count, cell], np.int32(1)))
                out[place, at + cell] = np.float32(sums[total, cell]) / divisor


def _above_noise(cells: np.ndarray, peaks: np.ndarray, range_m: np.ndarray, length: int) -> np.ndarray:
    """In dB, roughly: the faintest cells of the sweep, at a common range, stand for the noise."""
    fading = 20 * np.log10(np.maximum(range_m[::length].astype(float), NEAR_M) / 100_000)
    signal = (peaks - fading[cells]).astype(np.float32)
    counts = np.bincount((signal.astype(float) + 100).clip(0, 255).astype(np.intp), minlength=256)
    return np.asarray(signal - np.float32(np.searchsorted(counts.cumsum(), FAINTEST_SHARE * cells.size) - 100))


@jit
def _height(slant_m: float, sine: float) -> float:
    return math.sqrt(min(max(height_km(slant_m, sine, 0.0), 0.0), 12.0) / 12)


@jit
def _strength(dbz: float) -> float:
    return min(max(dbz, -10), 70) / 70


def describe_cells(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, angle: np.ndarray,
    elevation: np.ndarray, range_m: np.ndarray, period: float, gain: float, least_dbz: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
    """The ray, the place on it and a column of features, for cells that reach `least_dbz`. A lacking field is empty."""
    rays, angles, spacing = ring_of(angle)
    count, length = rays.size // 3, gates_per_cell(range_m)
    gate_m = float(range_m[1] - range_m[0]) if range_m.size > 1 else CELL_M
    lag, width, cell_m = max(1, round(LAG_M / gate_m)), -(-range_m.size // length), gate_m * length
    cells, peaks = np.empty(count * width, np.int32), np.empty(count * width, np.float32)
    sums = np.empty((count * width, SUMS), np.int32)
    firsts, lacking = np.zeros(count + 1, np.int64), np.full(range_m.size, np.nan, np.float32)
    _sum_rays(cz, dr, rh, ph, vr, lacking, rays, angles, spacing, period, gain, length, lag, cells, sums, peaks, firsts)
    cells, peaks = cells[: firsts[count]], peaks[: firsts[count]]
    chosen = np.flatnonzero(peaks >= np.float32(least_dbz))
    bounds, signal = np.searchsorted(chosen, firsts), _above_noise(cells, peaks, range_m, length)[chosen]
    features, own_cells = scratch.empty((FEATURES, chosen.size), np.float32), cells[chosen]
    boxes, areas = sums.take(chosen, 0), np.full(chosen.size, UNIT, np.float32)
    centres, turned = angles[count : 2 * count], scratch.aligned_zeros(SUMS * _AT_A_TIME, np.int32).reshape(SUMS, -1)
    for size, (degrees, km) in enumerate(BOXES):
        if size:
            # A quarter of a ray more, so that the antenna's jitter does not decide which rays are in.
            reach, half = min(max(degrees, size * spacing) + spacing / 4, 90.0), max(size, round(km * 1000 / cell_m))
            lows, highs = np.searchsorted(angles, [centres - reach, centres + reach])
            columns, running = np.zeros((2, (width + half + 1) * PAIRS), np.int64)
            paired, paired_boxes = sums.view(np.int64).ravel(), boxes.view(np.int64).ravel()
            _sum_boxes(
                cells, paired, firsts, lows, highs, half, own_cells, bounds, columns, running, paired_boxes, areas
            )
        _write_means(boxes, areas, turned, features[size * PER_BOX :])
        if size == 2:
            features[WITH_PH], features[WITH_DR] = boxes[:, PH_PAIRS] > 0, boxes[:, DR_PAIRS] > 0
    _place(own_cells, peaks[chosen], signal, bounds, elevation[rays[:count]], range_m, gate_m, length, features)
    features[LAG] = min(lag * gate_m / 1000, 1.0)
    return np.repeat(rays[:count].astype(np.int32), np.diff(bounds)), own_cells, features


@jit
def _sum_rays(
    cz: np.ndarray, dr: np.ndarray, rh: np.ndarray, ph: np.ndarray, vr: np.ndarray, lacking: np.ndarray,
    rays: np.ndarray, angles: np.ndarray, spacing: float, period: float, gain: float, length: int, lag: int,
    cells: np.ndarray, sums: np.ndarray, peaks: np.ndarray, firsts: np.ndarray,
) -> None:  # fmt: skip
    """`firsts` gets the row at which each ray's cells begin."""
    count = rays.size // 3
    for place in range(count):
        ray, first = rays[place], firsts[place]
        follows = angles[count + place] - angles[count + place - 1] < 2.5 * spacing
        firsts[place + 1] = first + _sum_ray(
            cz[ray], cz[rays[count + place + (-1 if follows else 1)]], dr[ray] if dr.size else lacking,
            rh[ray] if rh.size else lacking, ph[ray] if ph.size else lacking, vr[ray] if vr.size else lacking, period,
            gain, length, lag, cells[first:], sums[first:], peaks[first:],
        )  # fmt: skip


@jit
def _place(
    cells: np.ndarray, peaks: np.ndarray, signal: np.ndarray, bounds: np.ndarray, elevation: np.ndarray,
    range_m: np.ndarray, gate_m: float, length: int, out: np.ndarray,
) -> None:  # fmt: skip
    """The features of where each cell lies, and of its unbroken run of strong or of weak echo along the ray."""
    sines, run_ends, run_peaks = out[HEIGHT], out[RUN_TOP], out[RUN_PEAK]  # until the features replace them
    for place in range(elevation.size):
        sine, start, top = math.sin(math.radians(elevation[place])), bounds[place], np.float32(-np.inf)
        for row in range(bounds[place], bounds[place + 1]):
            top = max(top, peaks[row])
            joins = row + 1 < bounds[place + 1] and cells[row + 1] == cells[row] + 1
            if not (joins and (peaks[row] >= STRONG_DBZ) == (peaks[row + 1] >= STRONG_DBZ)):
                for member in range(np.uint64(start), np.uint64(row + 1)):
                    sines[member], run_ends[member], run_peaks[member] = sine, range_m[cells[row] * length], top
                start, top = row + 1, np.float32(-np.inf)
    first_m = range_m[0]
    for row in range(cells.size):
        slant, sine = first_m + gate_m * (cells[row] * length + (length - 1) / 2), sines[row]
        sines[row], run_ends[row] = _height(slant, sine), _height(np.float64(run_ends[row]), sine)
        out[RANGE, row] = math.sqrt(min(max(slant, 0.0), 300_000.0) / 300_000)
    for row in range(cells.size):
        out[PEAK, row], run_peaks[row] = _strength(peaks[row]), _strength(run_peaks[row])
        out[SIGNAL, row] = min(max(signal[row], 0), 30) / 30
