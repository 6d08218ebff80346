"""Which volumes deserve a look. Volumes in a row with the same sign make one finding, scored from 0 to 1."""

import hashlib
import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..model.flags import FURTHER, tests_in
from ..model.times import iso
from ..steps.lone_echo import CELL_DEG, CELL_KM, MOST_SPOTS
from ..store.notes import Note
from .index import SiteIndex, time_of

MOST_FINDINGS = 100  # of each site and kind
_NEAR_SECONDS = (3600, 86400)
_SAME_AZIMUTH = 1.5
_FEWEST_HEAVY = 100


@dataclass
class _Sign:
    """Over a series of like volumes."""

    kind: str
    scores: np.ndarray  # 0 where there is nothing to see
    detail: Callable[[int], dict[str, Any]]  # of the volume at a place
    keys: np.ndarray = field(default_factory=lambda: np.zeros(1))  # findings with different keys stay apart


def findings_of(index: SiteIndex) -> list[dict[str, Any]]:
    if not len(index):
        return []
    volumes, found = index.volumes, []
    signs = [(series, sign) for _, series in volumes.groupby("stack") for sign in (_skips(series), _cut_short(series))]
    for _, series in volumes.groupby(["stack", "scan_name", volumes["angle"].fillna(0).round()]):
        signs += [(series, sign) for sign in (*_jumps(series), _heavy_removed(series), *_lone_echo(series))]
    for series, sign in signs:
        for score, best, first, last, count in _episodes(series, sign):
            start, end = (iso(time_of(series["time"].iat[place])) for place in (first, last))
            common = {"kind": sign.kind, "score": round(score, 3), "start": start, "end": end, "volumes": count}
            found.append(common | index.address(int(series.index[best])) | sign.detail(best))
    return ranked(found)


def ranked(findings: list[dict[str, Any]]) -> list[dict[str, Any]]:
    counts: dict[tuple[str, str], int] = {}
    kept = []
    for finding in sorted(findings, key=lambda one: (-one["score"], -one["volumes"], one["time"] or "")):
        key = finding["site"], finding["kind"]
        counts[key] = counts.get(key, 0) + 1
        kept += [finding] * (counts[key] <= MOST_FINDINGS)
    return kept


def finding_id(finding: dict[str, Any]) -> str:
    """The same in every review, for as long as the finding stays."""
    parts = [finding.get(key) for key in ("kind", "time", "focus", "mark", "file")]
    return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:16]


def failed(note: Note) -> dict[str, Any]:
    when = {"site": note.site or "", "time": note.time, "start": note.time, "end": note.time}
    name = note.source.rpartition("/")[2]
    return when | {"kind": "failed", "score": 0.85, "volumes": 1, "text": f"{name}: {note.cause}", "file": note.source}


def _episodes(series: pd.DataFrame, sign: _Sign) -> Iterator[tuple[float, int, int, int, int]]:
    """The score, then the places of the clearest, first and last volume, and their number."""
    places = np.flatnonzero(sign.scores > 0)
    if not places.size:
        return
    keys, times = np.broadcast_to(sign.keys, sign.scores.shape)[places], series["time"].to_numpy()
    places, keys = places[order := np.argsort(keys, kind="stable")], keys[order]
    apart = (np.diff(places) > 3) | (np.diff(times[places]) > _reach(times)) | (np.diff(keys) != 0)
    groups = pd.DataFrame({"score": sign.scores[places], "place": places}, places).groupby(np.r_[0, apart.cumsum()])
    episodes = pd.DataFrame(
        [groups["score"].max(), groups["score"].idxmax(), groups["place"].min(), groups["place"].max(), groups.size()],
        index=["score", "best", "first", "last", "count"],
    ).T
    for score, *numbers in episodes.nlargest(MOST_FINDINGS, ["score", "count"]).itertuples(index=False):
        best, first, last, count = map(int, numbers)
        yield float(score), best, first, last, count


def _reach(times: np.ndarray) -> float:
    """How far apart in time two volumes may be, and still be neighbours."""
    return float(np.clip(3 * np.median(np.diff(times)) if len(times) > 1 else 0, *_NEAR_SECONDS))


def _neighbours(values: np.ndarray, times: np.ndarray, shifts: tuple[int, ...]) -> np.ndarray:
    """Along a new first axis; NaN where there is none."""
    own, found, reach = np.arange(len(times)), [], _reach(times)
    for shift in shifts:
        other = (own + shift).clip(0, len(times) - 1)
        found.append(values[other].astype(float))
        found[-1][(other != own + shift) | (abs(times[other] - times) > reach)] = np.nan
    return np.stack(found)


def _jumps(series: pd.DataFrame) -> Iterator[_Sign]:
    times, floor = series["time"].to_numpy(), max(50.0, series["gates"].median() / 1000)
    for name in ("kept", "removed"):
        gates = series[name].to_numpy()
        before, after = (pd.DataFrame(_neighbours(gates, times, own).T) for own in ((-3, -2, -1), (1, 2, 3)))
        # With too few before it for a median that an outlier cannot move, those after it count too.
        usual = before.median(axis=1).where(
            before.count(axis=1) == 3, pd.concat([before, after], axis=1).median(axis=1)
        )
        doublings = np.nan_to_num(abs(np.log2((gates + floor) / (usual.to_numpy() + floor))))
        excess = doublings - (max(1.0, 4 * np.quantile(doublings, 0.4)) if len(gates) > 9 else 1.0)

        def detail(place: int, name: str = name, gates: Any = gates, usual: Any = usual) -> dict[str, Any]:
            text = f"{gates[place]:,} gates {name}, against {usual.iat[place]:,.0f} in the volumes around it"
            return {"text": text, "focus": name}

        yield _Sign("jump", np.where(excess >= 0, 0.5 + 0.5 * excess / (1 + abs(excess)), 0), detail)


def _heavy_removed(series: pd.DataFrame) -> _Sign:
    """Clutter is heavy too, but it is always there."""
    removed, kept = series["heavy_removed"].to_numpy(), series["heavy_kept"].to_numpy()
    usual = np.quantile(removed, 0.25, method="lower")
    extra, share = np.maximum(removed - usual, 0), removed / np.maximum(removed + kept, 1)
    extra_share = extra / np.maximum(extra + kept, 1)
    unusual = (extra >= max(_FEWEST_HEAVY, usual)) & (extra_share >= 0.1)
    amid_rain = (removed >= _FEWEST_HEAVY) & (kept >= 5 * _FEWEST_HEAVY) & (share >= 0.15)
    size = np.minimum(np.log10(extra + 1) / 4, 1)
    scores = np.where(unusual, 0.45 + 0.5 * extra_share * size, amid_rain * (0.15 + 0.3 * share))

    def detail(place: int) -> dict[str, Any]:
        return {
            "text": f"{removed[place]:,} gates, or {share[place]:.0%} of all with at least 35 dBZ",
            "focus": "heavy",
        }

    return _Sign("heavy rain removed", scores, detail, unusual.astype(int))


def _skips(series: pd.DataFrame) -> _Sign:
    """A radar that always lacks a field is no news."""
    bits = series["skipped"].to_numpy(np.int64)
    both = bits | series["always_skipped"].to_numpy(np.int64) << 16
    unusual = both & ~pd.Series(both).mode().iat[0] != 0

    def detail(place: int) -> dict[str, Any]:
        names = [*tests_in(bits[place]), *["auto or a plugin's step"] * bool(bits[place] & FURTHER)]
        return {"text": f"{', '.join(names)}, because a field is missing", "focus": "skipped"}

    return _Sign("tests skipped", (bits != 0) * np.where(unusual, 0.8, 0.15), detail, both)


def _cut_short(series: pd.DataFrame) -> _Sign:
    return _Sign(
        "partial", 0.4 * series["partial"].to_numpy(), lambda _: {"text": "the file ends early", "focus": "last"}
    )


def _lone_echo(series: pd.DataFrame) -> Iterator[_Sign]:
    records = json.loads("[" + ",".join(text or "{}" for text in series["lone_echo"]) + "]")
    times = series["time"].to_numpy()
    yield _on_one_azimuth(np.array([record.get("ray") or [0, np.nan, 0] for record in records], float), times)
    spots = np.full((len(records), MOST_SPOTS), np.nan)
    for row, record in zip(spots, records, strict=True):
        if own := record.get("spots"):
            row[: len(own)] = [1000 * km + azimuth for azimuth, km in own]
    yield _in_one_place(spots, times)


def _on_one_azimuth(rays: np.ndarray, times: np.ndarray) -> _Sign:
    sweep, azimuth, km = rays.T
    again = (abs((_neighbours(azimuth, times, (-2, -1, 1, 2)) - azimuth + 180) % 360 - 180) <= _SAME_AZIMUTH).any(0)
    scores = (km >= np.where(again, 20, 40)) * (0.2 + np.minimum(km / 100, 1) * (0.45 + 0.3 * again))
    # Azimuths that lie close together share a key.
    known = np.unique(azimuth[scores > 0])
    keys = np.r_[0, (np.diff(known) > _SAME_AZIMUTH).cumsum(), 0][np.searchsorted(known, azimuth)]

    def detail(place: int) -> dict[str, Any]:
        text = f"{km[place]:.0f} km kept at {azimuth[place]:g}\N{DEGREE SIGN}, with no echo on either side"
        around = [(azimuth[place] + side) % 360 for side in (-4, 4)]
        return {"text": text, "sweep": int(sweep[place]), "mark": {"azimuth": around}}

    return _Sign("echo on one azimuth", scores, detail, keys)


def _in_one_place(spots: np.ndarray, times: np.ndarray) -> _Sign:
    others = _neighbours(spots, times, (-6, -5, -4, -3, -2, -1, 1, 2, 3, 4, 5, 6))
    repeats = sum((spots[:, :, None] == other[:, None]).any(2).astype(int) for other in others)
    best, most = np.argmax(repeats, 1), np.max(repeats, 1)

    def detail(place: int) -> dict[str, Any]:
        km, azimuth = divmod(int(spots[place, best[place]]), 1000)
        area = {
            "azimuth": [(azimuth - CELL_DEG) % 360, (azimuth + 2 * CELL_DEG) % 360],
            "range_km": [max(km - CELL_KM, 0), km + 2 * CELL_KM],
        }
        where = f"{azimuth + CELL_DEG / 2:.0f}\N{DEGREE SIGN} and {km + CELL_KM / 2:.0f} km"
        return {"text": f"kept at {where} in {most[place] + 1} volumes close in time", "mark": area}

    return _Sign("echo in one place", (most >= 3) * (0.25 + 0.04 * most), detail)
