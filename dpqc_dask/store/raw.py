"""Raw stores: fields are packed as ever, and what it takes to get their exact values back is kept beside them.

Most fields have few different values, so a table from each packed code to its value does that. Any other field
also gets a copy as floats.
"""

import base64
import json
import zlib
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..files.storage import Folder
from ..model.compiled import jit
from ..model.fields import FIELDS
from ..model.volume import Coded, Sweep, Volume
from .layout import EXACT_PREFIX
from .volumes import StoredVolume, values_by_code

_LONGEST_TABLE = 4096


@jit
def _learn(values: np.ndarray, scale: np.float32, table: np.ndarray) -> bool:
    """Enter each value under its packed code; False if two values share one."""
    top = np.float32(32767)
    for value in values:
        if value == value:
            code = np.uint16(np.int32(np.rint(min(max(value * scale, -top), top))) & 0xFFFF)
            if table[code] != value:
                if table[code] == table[code]:
                    return False
                table[code] = value
    return True


def codings_of(sweeps: list[Sweep]) -> tuple[str, list[str]]:
    """The tables as text, and the fields that need floats."""
    tables, inexact = {}, []
    for name in FIELDS:
        table, step = np.full(1 << 16, np.nan, np.float32), FIELDS[name].step
        own = (sweep.values(name).ravel() for sweep in sweeps if name in sweep.fields)
        exact = all(_learn(values, np.float32(1 / step), table) for values in own)
        codes = np.flatnonzero((table == table) & (table != values_by_code(step)))
        if not exact or codes.size > _LONGEST_TABLE:
            inexact.append(name)
        elif codes.size:
            steps = np.diff([codes, table[codes].view(np.uint32)], prepend=0).astype("<u4")  # these compress well
            tables[name] = base64.b64encode(zlib.compress(steps.tobytes())).decode()
    return json.dumps(tables, separators=(",", ":")), inexact


@lru_cache(32)
def _table(name: str, text: str) -> np.ndarray:
    codes, bits = np.frombuffer(zlib.decompress(base64.b64decode(text)), "<u4").reshape(2, -1).cumsum(1, np.uint32)
    table = values_by_code(FIELDS[name].step).copy()
    table[codes] = bits.view(np.float32)
    return table


@dataclass(frozen=True)
class RawVolume:
    store: Folder
    stored: StoredVolume
    listing: str  # tells the tables that were read for this listing from those of an earlier one


def load_raw(raw: RawVolume, names: Collection[str] = FIELDS, sweeps: Collection[int] | None = None) -> Volume:
    """Load a raw volume with exactly its file's values. Fields that are not among the `names` have no gates."""
    store, stored, rows = raw.store, raw.stored, raw.stored.rows(raw.store, raw.listing)
    packed = [name for name in names if not all(EXACT_PREFIX + name in r["further_arrays"].split() for r in rows)]
    volume = stored.load(store, [*packed, *(EXACT_PREFIX + name for name in names)], sweeps, rows)
    codings = {
        stack.grid: json.loads(row["codings"] or "{}") for (stack, _), row in zip(stored.places, rows, strict=True)
    }
    for sweep in volume.sweeps:
        row = next(row for (stack, _), row in zip(stored.places, rows, strict=True) if stack.grid == sweep.grid)
        recorded = int(row["recorded_fields"][list(row["sweep_number"]).index(sweep.number)])
        fields, sweep.fields = sweep.fields, {}
        for name in (name for bit, name in enumerate(FIELDS) if recorded >> bit & 1):
            gates = fields.get(EXACT_PREFIX + name, fields.get(name, np.empty((sweep.rays, 0), np.float32)))
            if isinstance(gates, Coded) and name in codings[sweep.grid]:
                gates = replace(gates, table=_table(name, codings[sweep.grid][name]))
            sweep.fields[name] = gates
    return volume
