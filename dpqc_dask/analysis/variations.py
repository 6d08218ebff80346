"""The variants that `--vary KEY=VALUES` asks for."""

import re
from collections.abc import Iterable, Mapping
from decimal import Decimal, InvalidOperation
from itertools import product
from typing import Any

from ..model.errors import UsageError
from ..model.text import blaming
from ..settings.layers import parse_value
from ..settings.map_file import pinned
from ..settings.render import toml_value

MAX_VARIANTS = 1000
Vary = str | Iterable[str] | Mapping[str, Any]
Variant = dict[str, Any]
AT_READING = re.compile(r"max_range_km|fields|radar|reading|qc_height\.max_age_hours")


def parse_variants(vary: Vary, grid: bool) -> list[Variant]:
    """The base first, which changes nothing; then one key at a time, or every combination."""
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        pairs = [tuple(text.partition("=")[::2]) for text in ([vary] if isinstance(vary, str) else vary)]  # type: ignore[misc]
    axes: dict[str, list[Any]] = {}
    for key, values in pairs:
        key = key.strip().lower()
        with blaming(f"--vary {key}"):
            if AT_READING.match(key):
                raise UsageError("whatif cannot vary a setting that acts before the tests; use dpqc run for each value")
            listed = (
                _values(values) if isinstance(values, str) else [getattr(v, "item", lambda v=v: v)() for v in values]
            )
            if not listed:
                raise UsageError("give values as KEY=0.7,0.8 or KEY=start:stop:step")
            known = axes.setdefault(key, [])
            known += [value for place, value in enumerate(listed) if value not in known + listed[:place]]
    if not axes:
        raise UsageError("say what to vary, such as --vary rh.min=0.7,0.8,0.9")
    count = 1 if grid else 0
    for listed in axes.values():
        count = count * len(listed) if grid else count + len(listed)
    if count > MAX_VARIANTS:
        raise UsageError(f"that makes {count:,} variants, and the limit is {MAX_VARIANTS:,}")
    if grid:
        return [{}, *(dict(zip(axes, values, strict=True)) for values in product(*axes.values()))]
    return [{}, *({key: value} for key, values in axes.items() for value in values)]


def with_pinned_map(variant: Variant) -> Variant:
    """Read the variant's clutter map now, so that no worker has to read the file."""
    name = variant.get("qc_clutter.map")
    return variant | {"qc_clutter.map": pinned(str(name))} if name else variant


def _values(text: str) -> list[Any]:
    if ":" not in text:
        whole = parse_value(f"[{text}]")
        return whole if isinstance(whole, list) else [parse_value(part) for part in text.split(",")]
    try:
        # Decimals, so that 0.7:0.9:0.1 ends at 0.9 exactly.
        start, stop, step = map(Decimal, text.split(":"))
        steps = (stop - start) / step
        if not 0 <= steps <= MAX_VARIANTS:
            raise ValueError
    except (InvalidOperation, ArithmeticError, ValueError):
        raise UsageError(
            f"'{text}' is not start:stop:step with at most {MAX_VARIANTS:,} steps from start to stop"
        ) from None
    kind = float if "." in text or "e" in text.lower() else int
    return [kind(start + count * step) for count in range(int(steps) + 1)]


def label(variant: Variant) -> str:
    return (
        " ".join(f"{key}={value if isinstance(value, str) else toml_value(value)}" for key, value in variant.items())
        or "base"
    )
