"""The winds of a sounding, as the profile that dealiasing takes."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..model.errors import UsageError
from ..model.table_columns import Column
from ..model.tables import parse_table
from ..model.text import blaming, is_fill

KNOT = 1852 / 3600
_STEP_M, _TOP_M, _WIDEST_GAP_M = 500, 15_000, 3000
_FASTEST_M_S = 150
Reading = tuple[float, float, float]  # m above sea level, the direction that it comes from, and m/s

_SPEEDS = {
    **dict.fromkeys(("ms", "ms1", "mps"), 1.0),
    **dict.fromkeys(("kt", "kts", "kn", "knot", "knots"), KNOT),
    **dict.fromkeys(("kmh", "kph"), 1 / 3.6),
    "mph": 0.44704,
}
_COLUMNS = {
    "direction": Column(("winddirection", "drct", "wdir"), dict.fromkeys(("deg", "degree", "degrees"), 1.0), 360),
    "speed": Column(("windspeed", "wspd"), _SPEEDS, 90),
    "knots": Column(("sknt",), dict.fromkeys(("kt", "knot", "knots"), 1.0), 300),
}


class Wind(NamedTuple):
    """Winds that cannot be read are no error, since most runs need only the melting level."""

    levels: tuple[tuple[float, float, float], ...] = ()  # m above sea level, and m/s to the east and north
    problem: str = ""


def reading(height: float, direction: str, speed: str, unit: float) -> Reading:
    """One level's wind, with NaN for a blank or a fill value."""
    try:
        degrees, amount = (float(cell.replace(",", ".")) for cell in (direction, speed))
    except ValueError:
        return height, math.nan, math.nan
    return height, math.nan if is_fill(degrees, 360) else degrees, math.nan if is_fill(amount, 998) else amount * unit


def profile(readings: Iterable[Reading]) -> Wind:
    """At even steps, so that it is short however fine the sounding is. Wide gaps stay open."""
    known = sorted(one for one in readings if math.isfinite(sum(one)) and not is_fill(one[0], 1000))
    for height, direction, speed in known:
        if not (0 <= direction <= 360 and 0 <= speed <= _FASTEST_M_S):
            return Wind(problem=f"a wind of {speed:.0f} m/s from {direction:g} degrees at {height:g} m cannot be right")
    if not known:
        return Wind()
    heights, directions, speeds = np.transpose(known)
    steps = np.arange(0, _TOP_M + 1, _STEP_M)
    steps = steps[(steps >= heights[0]) & (steps <= heights[-1])]
    below, above = np.searchsorted(heights, steps, "right") - 1, np.searchsorted(heights, steps)
    steps = steps[heights[above] - heights[below] <= _WIDEST_GAP_M]
    parts = (np.interp(steps, heights, -speeds * part(np.radians(directions))).round(1) for part in (np.sin, np.cos))
    return Wind(tuple((float(h), float(u) + 0.0, float(v) + 0.0) for h, u, v in zip(steps, *parts, strict=True)))


def table_winds(text: str, others: dict[str, Column]) -> dict[int, Reading]:
    """The winds by line number, from a table that also has the columns in `others`."""
    table = parse_table(text, others | _COLUMNS, [("height",), ("direction",), ("speed", "knots")])
    if table is None:
        return {}
    found = {}
    for number, row in table.rows:
        name = "speed" if "speed" in row else "knots"
        if row["height"] and row["direction"] and row[name]:
            if name == "speed" and not table.unit(row, name):
                raise UsageError("the wind speed has no unit; head its column wind_speed_m/s or wind_speed_kt")
            with blaming(f"line {number}"):
                speed = table.number(row, name) * (KNOT if name == "knots" else 1)
                found[number] = table.number(row, "height"), table.number(row, "direction"), speed
    return found
