"""Cartesian grids on an azimuthal equidistant projection of WGS 84."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.errors import UsageError
from .beams import Position
from .layout import Variable
from .options import Mapping
from .sources import Entry

MOST_CELLS = 30_000_000
_NEIGHBOURS_M = 1_000_000  # radars further from all others than this get a map of their own


def bearings(start: Sequence[float], latitude: Any, longitude: Any) -> tuple[np.ndarray, np.ndarray]:
    """The azimuth in degrees and the distance in m along the ground, from a latitude and longitude to others."""
    import pyproj

    latitude, longitude = np.array(latitude, float, ndmin=1), np.array(longitude, float, ndmin=1)
    from_latitude, from_longitude = np.full(latitude.shape, start[0]), np.full(latitude.shape, start[1])
    azimuth, _, distance = pyproj.Geod(ellps="WGS84").inv(from_longitude, from_latitude, longitude, latitude)
    return np.asarray(azimuth) % 360, np.asarray(distance)


def east_and_north(start: Sequence[float], latitude: Any, longitude: Any) -> tuple[np.ndarray, np.ndarray]:
    azimuth, distance = bearings(start, latitude, longitude)
    return distance * np.sin(np.radians(azimuth)), distance * np.cos(np.radians(azimuth))


@dataclass(frozen=True)
class MapGrid:
    latitude: float
    longitude: float
    spacing_m: float
    columns: range  # cells are centred on these multiples of the spacing
    rows: range

    @property
    def x(self) -> np.ndarray:
        return np.array(self.columns) * self.spacing_m

    @property
    def y(self) -> np.ndarray:
        return np.array(self.rows) * self.spacing_m

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def size(self) -> int:
        return len(self.rows) * len(self.columns)

    @property
    def projection(self) -> dict[str, Any]:
        return {"proj": "aeqd", "lat_0": self.latitude, "lon_0": self.longitude, "datum": "WGS84"}

    @property
    def settings(self) -> dict[str, Any]:
        edges = {name: [float(axis[0]), float(axis[-1])] for name, axis in (("x_m", self.x), ("y_m", self.y))}
        return {"centre": [self.latitude, self.longitude], "spacing_m": self.spacing_m} | edges

    def place_of(self, position: Sequence[float]) -> tuple[float, float]:
        x, y = east_and_north((self.latitude, self.longitude), position[0], position[1])
        return float(x[0]), float(y[0])

    def degrees(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        import pyproj

        longitude, latitude = pyproj.Proj(self.projection)(x, y, inverse=True)
        return latitude, longitude

    def around(self, radar: Sequence[float], reach_m: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells within reach of a radar, and how far east and north of it they lie on its own projection."""
        at_centre = (radar[0], radar[1]) == (self.latitude, self.longitude)
        east, north = (0.0, 0.0) if at_centre else self.place_of(radar)
        # Far from the centre the projection stretches distances, so the first choice is generous.
        cells = np.flatnonzero(np.hypot(self.x - east, self.y[:, None] - north) <= 1.2 * reach_m)
        x, y = self.x[cells % self.shape[1]], self.y[cells // self.shape[1]]
        if not at_centre and cells.size:
            x, y = east_and_north(radar, *self.degrees(x, y))
        near = np.hypot(x, y) <= reach_m
        return cells[near], x[near], y[near]

    def coordinates(self) -> dict[str, Variable]:
        import pyproj

        latitude, longitude = self.degrees(*np.meshgrid(self.x, self.y))
        mapping = {name: value for name, value in pyproj.CRS(self.projection).to_cf().items() if value != "unknown"}
        axes = {
            name: Variable(
                (name,), values,
                {"standard_name": f"projection_{name}_coordinate", "long_name": title, "units": "m"}
                | {"axis": name.upper()},
            )
            for name, values, title in (("y", self.y, "distance north"), ("x", self.x, "distance east"))
        }  # fmt: skip
        return axes | {
            "latitude": Variable(("y", "x"), latitude, {"standard_name": "latitude", "units": "degrees_north"}),
            "longitude": Variable(("y", "x"), longitude, {"standard_name": "longitude", "units": "degrees_east"}),
            "crs": Variable((), np.array(0, np.int32), mapping),
        }


def radar_coordinates(entries: Sequence[Entry]) -> dict[str, Variable]:
    """The name of each site, and its position in its first volume."""
    first: dict[str, Position] = {}
    for entry in entries:
        first.setdefault(entry.site, entry.position)
    units = ("degrees_north", "degrees_east", "m")
    return {"radar_name": Variable(("nradar",), np.array(list(first), object), {})} | {
        f"radar_{name}": Variable(("nradar",), np.array(values), {"units": unit})
        for name, values, unit in zip(Position._fields, zip(*first.values(), strict=True), units, strict=True)
    }


def places_of(entries: Sequence[Entry]) -> list[tuple[float, float]]:
    return list(dict.fromkeys((entry.position.latitude, entry.position.longitude) for entry in entries))


def map_around(places: Sequence[tuple[float, float]], mapping: Mapping, levels: int = 1) -> MapGrid:
    """A map that reaches the half width beyond each of the places, or beyond the centre if that is given."""
    places = [mapping.centre] if mapping.centre else places
    centre, spacing, half = places[0], mapping.spacing_m, int(mapping.half_width_m / mapping.spacing_m + 1e-9)
    east = north = np.zeros(1)
    if len(places) > 1:
        latitude, longitude = np.radians(places).T
        x, y = (np.mean(np.cos(latitude) * turn(longitude)) for turn in (np.cos, np.sin))
        middle = np.degrees([np.arctan2(np.sin(latitude).mean(), np.hypot(x, y)), np.arctan2(y, x)]).round(2)
        centre = float(middle[0]), float(middle[1])
        east, north = east_and_north(centre, *np.transpose(places))
    spans = (range(round(own.min() / spacing) - half, round(own.max() / spacing) + half + 1) for own in (east, north))
    grid = MapGrid(*centre, spacing, *spans)
    if grid.size * levels > MOST_CELLS:
        raise UsageError(
            f"a grid of {grid.size * levels:,} cells is too large, since the most is {MOST_CELLS:,}; "
            "choose a wider spacing or a smaller area"
        )
    return grid


def regions(entries: Sequence[Entry]) -> dict[str, list[Entry]]:
    """The volumes in groups of radars that are near enough to share a map, each named after its sites."""
    places, groups = places_of(entries), list[set[int]]()
    for place in places:
        near = set(np.flatnonzero(bearings(place, *np.transpose(places))[1] <= _NEIGHBOURS_M).tolist())
        groups = [one for one in groups if not one & near] + [near.union(*(one for one in groups if one & near))]
    named: dict[str, list[Entry]] = {}
    for group in sorted(groups, key=min):
        own = {places[number] for number in group}
        members = [entry for entry in entries if entry.position[:2] in own]
        sites = list(dict.fromkeys(entry.site for entry in members))
        name = "_".join(sites) if len(sites) < 4 else f"{sites[0]}_and_{len(sites) - 1}_more"
        named[f"{name}_{members[0].time:%Y%m%d_%H%M%S}" if name in named else name] = members
    return named
