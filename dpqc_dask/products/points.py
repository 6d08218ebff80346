"""`at_points`: the gates over a table of places."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.options import picked, takes
from .averaging import NEAREST, field_of, mean_of_spots, method_of
from .beams import RAIN, Beams, OpenVolume, values_at
from .gauge_table import GaugeTable, check_range, read_gauges
from .layout import Field, Layout, Variable, volume_times
from .lowest_beam import sweep_rates
from .maps import bearings, places_of, radar_coordinates
from .options import Choosing, RainLimits, positive
from .samples import Places, Samples, beam_heights, gates_over, samples_of, slant_ranges
from .sources import Source

if TYPE_CHECKING:
    import xarray as xr

RAIN_HEIGHT = "rain_height"
_REACH_M = 1_000_000.0  # beyond the last gate of any radar
_BOTH = ("sweep", "point")
FROM_RADAR = {
    "distance": Field(("point",), {"long_name": "distance from the radar along the ground", "units": "m"}),
    "azimuth": Field(("point",), {"long_name": "direction from the radar", "units": "degrees"}),
}
OF_BEAMS = {
    "sweep_number": Field(("sweep",), {"long_name": "place in the volume, from 0"}, np.dtype(np.int16), -1),
    "fixed_angle": Field(("sweep",), {"long_name": "elevation of the sweep", "units": "degrees"}),
    "is_repeat": Field(("sweep",), {"long_name": "repeats an earlier elevation"}, np.dtype(bool), False),
    "ray_time": Field(_BOTH, {"long_name": "when the beam passed"}, np.dtype("M8[ns]"), np.datetime64("NaT", "ns")),
    "beam_height": Field(_BOTH, {"long_name": "height of the beam centre above sea level", "units": "m"}),
}
_RAIN_HEIGHT = Field(_BOTH, {"long_name": "height above sea level of the beam that RR is from", "units": "m"})


@dataclass
class _Found:
    """The spots that a sweep passes over, with their rays and gates."""

    seen: np.ndarray
    rays: np.ndarray
    gates: np.ndarray
    tiles: np.ndarray


class PointReader:
    """The values of one volume over the places, by sweep and place."""

    def __init__(self, places: Places, sweeps: int, fill_height_m: float, volume: OpenVolume) -> None:
        self.places, self.fill_height_m, self.volume = places, fill_height_m, volume
        self.shape, self._found = (sweeps, places.size), dict[tuple[int, bool], _Found]()

    def _samples(self, nearest: bool) -> Samples:
        return samples_of(self.places, self.volume.position[:2], _REACH_M, nearest or not self.places.radius_m)

    def _gates(self, beams: Beams, nearest: bool) -> _Found:
        if (key := (id(beams), nearest or not self.places.radius_m)) not in self._found:
            rays, gates, seen = gates_over(self._samples(nearest), beams)
            self._found[key] = _Found(seen, rays[seen], gates[seen], beams.tiles_of(rays[seen], gates[seen]))
        return self._found[key]

    def beams(self) -> dict[str, np.ndarray]:
        """The variables of OF_BEAMS and FROM_RADAR."""
        out = {n: np.full(self.shape[: len(one.dims)], one.fill, one.dtype) for n, one in OF_BEAMS.items()}
        samples, position = self._samples(True), self.volume.position
        for place, beams in enumerate(self.volume.ppis):
            sweep, found = beams.sweep, self._gates(beams, True)
            cells, elevation = samples.cells[found.seen[:, 0]], sweep.elevation[found.rays].astype(float)
            slant = slant_ranges(samples.tangents[found.seen].astype(float), elevation)
            out["beam_height"][place, cells] = beam_heights(slant, elevation) + position.altitude
            out["ray_time"][place, cells] = beams.ray_times()[found.rays]
            out["sweep_number"][place], out["fixed_angle"][place] = sweep.number, sweep.fixed_angle
            out["is_repeat"][place] = sweep.repeat
        self.volume.confirm()
        out["azimuth"], out["distance"] = bearings(position, self.places.latitudes, self.places.longitudes)
        return out

    def field(self, name: str, field: Field) -> dict[str, np.ndarray]:
        """RR comes with the height that it is from."""
        method = field.attrs["resampling"]
        samples, out = self._samples(method == NEAREST), np.full(self.shape, field.fill, field.dtype)
        heights = np.full(self.shape, np.nan, np.float32)
        sweeps = [(place, beams) for place, beams in enumerate(self.volume.ppis) if name in beams.names]
        # From the top down, because a sweep's rain is then at hand when it fills gaps in the sweep below.
        for place, beams in sorted(sweeps, key=lambda pair: -pair[1].tilt):
            if name == RAIN:
                rates = sweep_rates(samples, self.volume, beams, self.fill_height_m)
                out[place, samples.cells] = rates.rate
                heights[place, samples.cells] = rates.height + self.volume.position.altitude
            elif (found := self._gates(beams, method == NEAREST)).rays.size:
                spots = np.full(found.seen.shape, field.fill, field.dtype)
                spots[found.seen] = values_at(beams.read(name, found.tiles), found.rays, found.gates)
                out[place, samples.cells] = spots[:, 0] if spots.shape[1] == 1 else mean_of_spots(spots, method)
        self.volume.confirm()
        return {name: out} | ({RAIN_HEIGHT: heights} if name == RAIN else {})


def point_fields(source: Source, fields: Any, usual: Sequence[str] | None, radius_m: float) -> dict[str, Field]:
    method = "mean" if radius_m else "nearest"
    return {
        name: field_of(name, _BOTH, attrs, method_of(name, attrs, method, source.whole_numbers))
        for name, attrs in source.chosen_fields(fields, usual).items()
    }


def point_settings(table: GaugeTable, fields: Iterable[str], fill_height_m: float) -> dict[str, Any]:
    return {
        "table": table.label, "places": table.places.size, "fields": list(fields), "radius_m": table.places.radius_m,
        "fill_height_m": fill_height_m,
    }  # fmt: skip


def _read(arguments: tuple[Places, int, float], name: str, field: Field | None, volume: OpenVolume) -> Any:
    reader = PointReader(*arguments, volume)
    return reader.beams() if field is None else reader.field(name, field)


@takes(Choosing)
def at_points(
    data: Any, table: Any, *, fields: str | Iterable[str] | None = None, radius_m: float = 0.0,
    fill_height_m: float = RainLimits.fill_height_m, **options: Any,
) -> "xr.Dataset":  # fmt: skip
    """Take the values of one radar over a table of places, for each volume and PPI, lazily.

    From a store, or from a stack as `open_store` gave it, only the chunks that hold those gates are read.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray, xarray.DataTree or path
        A stack, a slice or field of one, a volume, a tree of stacks, or a store.
    table : path, pandas.DataFrame or dict
        With the columns name, latitude and longitude.
    fields : list of str, optional
        By default all. RR is computed if it is named and the data lack it.
    radius_m : float
        0 takes the nearest gate. Otherwise the mean over a circle, as `to_grid` takes it over a cell.
    fill_height_m : float
        RR at a gate that the QC removed is taken from a sweep above, up to this height above the radar.
    sites, start, end : optional
        Only these volumes.
    storage_options : dict, optional
        For a store on S3.

    Returns
    -------
    xarray.Dataset
        Fields, `beam_height` and `ray_time` on (time, sweep, point), with each place's `distance` and `azimuth`.
        RR is 0 where the radar found no rain, and `rain_height` is the height of the beam that it is from.

    Examples
    --------
    >>> from dpqc_dask import at_points, open_store
    >>> stack = open_store("dpqc-demo/demo.zarr")["SIMA/ppi_250m"]
    >>> series = at_points(stack, {"name": ["farm"], "latitude": [36.9], "longitude": [-96.8]})
    >>> series["CZ"].shape
    (4, 3, 1)
    >>> round(float(series["distance"].sel(point="farm")) / 1000, 1)
    57.0
    """
    from .arrays import mapped, opened_volumes, source_of
    from .lazy import lazy_dataset

    radius_m, fill_height_m = (
        positive("radius_m", radius_m, or_zero=True),
        positive("fill_height_m", fill_height_m, or_zero=True),
    )
    gauges = read_gauges(table, radius_m, totals=False)
    source = source_of(data, picked(Choosing, options)).with_modes()
    source.require_one_site()
    check_range(gauges, entries := source.entries)
    places, chosen = gauges.places, point_fields(source, fields, None, radius_m)
    arguments = places, max(entry.ppis for entry in entries), fill_height_m

    def layer(name: str, field: Field | None) -> Any:
        opened = opened_volumes(source, [name] if field else [])
        return mapped(f"points-{name}", len(entries), partial(_read, arguments, name, field), opened)

    coords = {
        "time": volume_times([entry.time for entry in entries]),
        "point": Variable(("point",), np.array(gauges.names, object), {"cf_role": "timeseries_id"}),
        "latitude": Variable(("point",), np.array(places.latitudes), {"units": "degrees_north"}),
        "longitude": Variable(("point",), np.array(places.longitudes), {"units": "degrees_east"}),
        "source": Variable(("time",), np.array([entry.source for entry in entries], object), {}),
    } | radar_coordinates(entries)
    of_beams = dict(OF_BEAMS)
    if len(radars := places_of(entries)) > 1:
        of_beams |= FROM_RADAR
    else:
        own = zip(("azimuth", "distance"), bearings(radars[0], places.latitudes, places.longitudes), strict=True)
        coords |= {name: Variable(("point",), values, FROM_RADAR[name].attrs) for name, values in own}
    extra = {RAIN_HEIGHT: _RAIN_HEIGHT} if RAIN in chosen else {}
    layers = {name: layer(name, field) for name, field in chosen.items()}
    layers |= dict.fromkeys(of_beams, layer("beams", None)) | dict.fromkeys(extra, layers.get(RAIN))
    attrs = source.provenance("points", point_settings(gauges, chosen, fill_height_m))
    layout = Layout("points", coords, chosen | extra | of_beams, attrs, {"sweep": arguments[1]})
    return lazy_dataset(layout, {name: (own, itemgetter(name)) for name, own in layers.items()})
