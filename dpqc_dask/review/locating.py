"""Where a finding lies: the tables name only its volume, so the sweep and the part of the map come from the gates."""

from collections import Counter

import numpy as np

from ..analysis.projection import Extent, to_map
from ..files.storage import Folder
from ..model.flags import BIT, HEAVY_DBZ, MEASURES, RESTORED_ROW
from ..read.geometry import nearest_rays
from ..steps.areas import Area
from ..steps.lone_echo import BESIDE_DEG
from ..store.layout import BLOCK
from ..store.table import read_steadily
from .index import Entry
from .sheets import Sheet

_CLOSEST_KM = 20.0  # from the middle to the edge of the map, so that the surroundings show
_MARGIN = 1.25
_STRAYS = 0.02  # the share of the gates at each side that the map may leave out


def sweep_to_show(store: Folder, entry: Entry, focus: str, named: int | None) -> int:
    numbers = [sweep["number"] for sweep in entry.sweeps()]
    if focus == "last":
        named = numbers[-1]
    elif focus == "skipped":
        named = next((number for number in numbers if any(entry.skipped(number))), None)
    elif focus == "heavy":
        removed = Counter[int]()
        for (stack, slot), row in zip(entry.stored.places, entry.rows, strict=True):
            counts = read_steadily(store, stack, ["gate_counts"], [slot // BLOCK])["gate_counts"][slot % BLOCK]
            heavy = counts[: row["n_sweeps"], 1:RESTORED_ROW, MEASURES.index("gates_heavy")].sum(1)
            removed.update(dict(zip(row["sweep_number"].tolist(), heavy.tolist(), strict=False)))
        named = removed.most_common(1)[0][0]
    return entry.sweep_number(named, None)


def _marked(sheet: Sheet, mark: Area) -> np.ndarray:
    sweep, (start, end) = sheet.sweep, mark.azimuth
    on_rays = ((sweep.azimuth - start) % 360 <= (end - start) % 360)[:, None]
    if mark.range_km:
        return np.asarray(on_rays & (sweep.range >= 1000 * mark.range_km[0]) & (sweep.range <= 1000 * mark.range_km[1]))
    kept = sheet.flags == 0
    beside = (nearest_rays((sweep.azimuth + side) % 360, sweep.azimuth, 360) for side in (-BESIDE_DEG, BESIDE_DEG))
    lone = on_rays & kept & ~np.logical_or(*(kept[rays] for rays in beside))
    return np.asarray(lone if lone.any() else np.broadcast_to(on_rays, kept.shape))


def extent_to_show(sheet: Sheet, focus: str, mark: Area | None) -> Extent | None:
    """None if the finding concerns the whole sweep."""
    sweep, removed = sheet.sweep, (sheet.flags != 0) & (sheet.flags & BIT["no_echo"] == 0)
    by_focus = {"kept": sheet.flags == 0, "removed": removed, "heavy": removed & (sheet.raw >= HEAVY_DBZ)}
    chosen = _marked(sheet, mark) if mark else by_focus.get(focus)
    if chosen is None or not chosen.any():
        return None
    (rays, gates), is_rhi = np.nonzero(chosen), sweep.grid.mode == "rhi"
    angles = (sweep.elevation if is_rhi else sweep.azimuth)[rays]
    places = to_map(sweep, sheet.volume.altitude, angles, sweep.range[gates].astype(float) / 1000)
    edges = []
    for along, closest in zip(places, (_CLOSEST_KM, _CLOSEST_KM / 8 if is_rhi else _CLOSEST_KM), strict=True):
        low, high = np.quantile(along, (_STRAYS, 1 - _STRAYS)).tolist()
        if mark and not mark.range_km:  # with the radar in view, a sector can be drawn along the whole spike
            low, high = min(low, 0), max(high, 0)
        half = max(_MARGIN * (high - low) / 2, closest)
        edges += [(low + high) / 2 - half, (low + high) / 2 + half]
    return edges[0], edges[1], edges[2], edges[3]
