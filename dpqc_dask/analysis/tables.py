"""Counts by group and test: adding them up, their DataFrame, and its files."""

import io
import os
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from ..files.storage import PathLike, write_bytes
from ..model.errors import UsageError, suggestion
from ..model.flags import FURTHER_ROW, KEPT_ROW, MEASURES, PAPER_TESTS, RESTORED_ROW, ROWS

if TYPE_CHECKING:
    import pandas as pd

GROUPS = ("site", "year", "month", "day", "hour", "elevation")
# Along the last axis of what is added up.
AMOUNTS = (*MEASURES, "rain", "sweeps_skipped", "gates_gained", "gates_lost")
ECHO_ROWS = [*range(1, RESTORED_ROW), KEPT_ROW]
FURTHER_NAME = "auto, plugins"  # for the tests that share a bit
_NO_ELEVATION = 99_999  # RHIs
_UNITS = {"year": "Y", "month": "M", "day": "D"}


def chosen_groups(by: str | Iterable[str] | None) -> list[str]:
    names = [name.strip().lower() for name in (by.split(",") if isinstance(by, str) else by or ())]
    for name in names:
        if name not in GROUPS:
            raise UsageError(f"cannot group by '{name}': {suggestion(name, GROUPS)}")
    return list(dict.fromkeys(names))


def skip_counts(bits: np.ndarray) -> np.ndarray:
    """For each sweep and row, 1 if that test was skipped."""
    return np.asarray(bits, np.int32)[..., None] >> np.arange(len(ROWS), dtype=np.int32) & 1


class Totals:
    """Sums by group. Floats hold counts exactly up to 9e15 gates."""

    def __init__(self, by: list[str]) -> None:
        self.by = by
        self.sums: dict[tuple[object, ...], np.ndarray] = {}
        self.further: dict[str, Totals] = {}  # of each test without a bit of its own, as a table of one row

    def of_further(self, name: str) -> "Totals":
        return self.further.setdefault(name, Totals(self.by))

    def add(self, site: str, seconds: np.ndarray, elevation: np.ndarray, amounts: np.ndarray) -> None:
        """Entries along the first axis, with times in seconds since 1970, and NaN as an RHI's elevation."""
        times = seconds.astype("M8[s]")
        codes = {name: times.astype(f"M8[{unit}]").astype(np.int64) for name, unit in _UNITS.items()}
        codes |= {"site": 0 * seconds, "hour": seconds // 3600 % 24}
        codes["elevation"] = np.nan_to_num(np.rint(elevation.astype(float) * 10), nan=_NO_ELEVATION).astype(np.int64)
        keys = np.stack([codes[name] for name in self.by or ["site"]])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, order], prepend=np.iinfo(np.int32).min).any(0))
        for members in np.split(order, starts[1:]):
            key = tuple(
                site if name == "site" else code
                for name, code in zip(self.by, keys[:, members[0]].tolist(), strict=False)
            )
            self.sums[key] = self.sums.get(key, 0) + amounts[members].sum(0, np.float64)

    def frame(self, also: Iterable[str] = (), variant: int | None = None) -> "pd.DataFrame":
        """A row for each group and test. Optional steps have one if they did anything or are in `also`."""
        import pandas as pd

        keys = sorted(self.sums)
        everything = np.stack([self.sums[key] for key in keys])
        for own in self.further.values():
            none = 0 * everything[0][..., :1, :]
            everything = np.concatenate([everything, np.stack([own.sums.get(key, none) for key in keys])], -2)
        names = (*ROWS, *self.further)
        active = everything[..., 0].reshape(-1, len(names)).sum(0) > 0
        sums = everything if variant is None else everything[:, variant]
        order = (*range(FURTHER_ROW), *range(len(ROWS), len(names)), RESTORED_ROW, KEPT_ROW)
        rows = [row for row in order if names[row] in (*PAPER_TESTS, "kept", *also, *self.further) or active[row]]
        amounts = dict(zip(AMOUNTS, np.moveaxis(sums, -1, 0), strict=False))

        def share(name: str) -> np.ndarray:
            whole = amounts[name][:, ECHO_ROWS].sum(1, keepdims=True)
            shares = np.divide(amounts[name], whole, np.full_like(amounts[name], np.nan), where=whole > 0)
            shares[:, 0] = np.nan  # gates without echo are no share of it
            return shares[:, rows].ravel()

        def count(name: str) -> np.ndarray:
            return amounts[name][:, rows].ravel().astype(np.int64)

        columns = {
            name: np.repeat(_labels(name, [key[place] for key in keys]), len(rows))
            for place, name in enumerate(self.by)
        }
        columns["test"] = np.tile(np.array(names, object)[rows], len(keys))
        columns |= {name: count(name) for name in MEASURES[:3]}
        columns |= {"echo_share": share("gates"), "heavy_echo_share": share("gates_heavy"), "rain_share": share("rain")}
        return pd.DataFrame(columns | {name: count(name) for name in AMOUNTS[5:] if name in amounts})


def _labels(group: str, codes: list[object]) -> np.ndarray:
    values = np.array(codes, object if group == "site" else np.int64)
    if group == "elevation":
        return np.where(values == _NO_ELEVATION, np.nan, values / 10)
    if group in ("month", "day"):
        return values.astype(f"M8[{_UNITS[group]}]").astype(str).astype(object)
    return values + 1970 if group == "year" else values


def kind_by_ending(path: PathLike, endings: tuple[str, ...]) -> str:
    ending = os.path.splitext(os.fspath(path))[1].lower().lstrip(".")
    if ending not in endings:
        raise UsageError(f"{os.fspath(path)}: the name must end in one of .{', .'.join(endings)}")
    return ending


def table_kind(path: PathLike) -> str:
    return kind_by_ending(path, ("csv", "parquet", "json"))


def picture_kind(path: PathLike) -> str:
    return kind_by_ending(path, ("png", "pdf", "svg"))


def inert(cell: object) -> object:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell


def write_table(frame: "pd.DataFrame", path: PathLike) -> None:
    kind, buffer = table_kind(path), io.BytesIO()
    if kind == "parquet":
        frame.to_parquet(buffer, index=False)
    elif kind == "json":
        frame.to_json(buffer, orient="records", double_precision=15, indent=1)
    else:
        texts = {name: frame[name].map(inert) for name in frame if frame[name].dtype.kind not in "biuf"}
        frame.assign(**texts).to_csv(buffer, index=False)
    write_bytes(path, buffer.getvalue())
