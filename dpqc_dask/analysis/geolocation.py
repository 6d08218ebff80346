"""Where a stack's gates are, and its rays on one grid of azimuths. Lazy data stay lazy."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from ..model.errors import UsageError
from ..model.flags import BIT
from ..model.volume import POSITION
from ..read.conform import range_in_metres
from ..read.geometry import nearest_rays, signed
from ..steps.beam import EARTH_KM

Data = TypeVar("Data", xr.Dataset, xr.DataArray)
Placed = TypeVar("Placed", xr.Dataset, xr.DataArray, xr.DataTree)
_RADIUS = 6_371_000.0  # m, of the sphere that latitudes and longitudes lie on
_STANDING_STILL = {"latitude": 0.001, "longitude": 0.001, "altitude": 100.0}  # the scatter of a parked radar's GPS
_ATTRS = {
    "x": {"long_name": "distance east of the radar", "units": "m"},
    "y": {"long_name": "distance north of the radar", "units": "m"},
    "z": {"long_name": "height of the beam centre above sea level", "units": "m"},
    "gate_latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "gate_longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


def gate_places(slant: Any, azimuth: Any, elevation: Any, radar: Sequence[Any]) -> dict[str, Any]:
    """The gates' positions, from range in m, angles in degrees, and the radar's POSITION."""
    latitude, longitude, altitude = radar
    azimuth, elevation, earth = np.radians(azimuth), np.radians(elevation), EARTH_KM * 1000
    rise = np.sqrt(2 * earth * np.sin(elevation) * slant + slant**2 + earth**2) - earth
    ground = earth * np.arcsin(np.cos(elevation) * slant / (earth + rise))
    arc, start = ground / _RADIUS, np.radians(latitude)
    sine = np.cos(arc) * np.sin(start) + np.sin(arc) * np.cos(start) * np.cos(azimuth)
    east = np.arctan2(np.sin(arc) * np.sin(azimuth) * np.cos(start), np.cos(arc) - np.sin(start) * sine)
    return {
        "x": ground * np.sin(azimuth), "y": ground * np.cos(azimuth), "z": rise + altitude,
        "gate_latitude": np.degrees(np.arcsin(sine)),
        "gate_longitude": (np.degrees(east) + longitude + 180) % 360 - 180,
    }  # fmt: skip


def georeference(data: Placed, like: xr.Dataset | None = None) -> Placed:
    """Add each gate's position, as the coordinates x, y, z, gate_latitude and gate_longitude, on a 4/3 earth.

    A mesh cannot be drawn with missing coordinates, so padded rays are placed beside the last real ray. You can tell
    them by their missing `elevation`. Their z is missing too, except in an RHI, whose plot needs it.

    Parameters
    ----------
    data : xarray.Dataset, xarray.DataArray or xarray.DataTree
        A stack, a slice or field of one, a sweep, a volume or a tree of stacks.
    like : xarray.Dataset, optional
        For a mean or a sum over time, which has lost its elevation and the radar's position. Pass the stack that it
        came from, and the medians of that stack are used.

    Returns
    -------
    xarray.Dataset, xarray.DataArray or xarray.DataTree
        A new object of the kind given. x and y are in m east and north of the radar, and z is in m above sea level.
        Lazy data stay lazy.

    Examples
    --------
    >>> from dpqc_dask import georeference, open_store
    >>> stack = georeference(open_store("dpqc-demo/demo.zarr"))["SIMA/ppi_250m"]
    >>> sweep = stack["CZ"].isel(time=0, sweep=0)  # draw it with sweep.plot(x="x", y="y")
    >>> round(float(sweep["x"].max()) / 1000)
    150
    """
    if not isinstance(data, xr.DataTree):
        return _placed(data, like)
    groups = {node.relative_to(data): node.to_dataset(inherit=node is data) for node in data.subtree}
    sweeps = {node.relative_to(data): _with_position(node) for node in data.subtree if _has_gates(node)}
    if not sweeps:
        raise UsageError("the tree holds no sweep or stack with azimuth and range")
    placed = {path: _placed(sweep, like) for path, sweep in sweeps.items()}
    return xr.DataTree.from_dict(groups | placed, name=data.name)


def _has_gates(node: xr.DataTree) -> bool:
    return "range" in node.variables and "azimuth" in node.variables


def _with_position(node: xr.DataTree) -> xr.Dataset:
    """xradar keeps the radar's position at the root, where a sweep does not inherit it."""
    sweep = node.to_dataset()
    for name in POSITION:
        above = next((parent.variables[name] for parent in node.parents if name in parent.variables), None)
        if name not in sweep.variables and above is not None:
            if above.max() - above.min() > _STANDING_STILL[name]:
                raise UsageError(f"the radar moves; give each sweep its own {name} for each ray")
            sweep = sweep.assign_coords({name: above.median(keep_attrs=True)})
    return sweep


def _placed(data: Data, like: xr.Dataset | None) -> Data:
    def needed(name: str, stand_in: str | None = None) -> xr.Variable:
        if name in data.coords or name in getattr(data, "data_vars", ()):
            return data[name].variable.to_base_variable()
        if like is None or (stand_in or name) not in like.variables:
            raise UsageError(f"the data have no {name}; give the stack that they came from as like=")
        values = like[stand_in or name].variable.compute()
        return values.median([dim for dim in values.dims if dim not in data.dims])

    if "range" not in data.coords:
        raise UsageError("the data have no range, so they have no gates to place")
    slant = range_in_metres(data.coords.to_dataset()).astype(float)
    azimuth, elevation = (angle.astype(float) for angle in (needed("azimuth"), needed("elevation", "fixed_angle")))
    latitude, longitude, altitude = (needed(name) for name in POSITION)
    if rays := [dim for dim in ("ray", "azimuth") if dim in azimuth.dims and dim in elevation.dims]:
        azimuth, elevation, has_height = xr.apply_ufunc(
            _without_padding, azimuth, elevation, input_core_dims=[rays[:1]] * 2, output_core_dims=[rays[:1]] * 3,
            dask="parallelized", output_dtypes=[float, float, bool], dask_gufunc_kwargs={"allow_rechunk": True},
        )  # fmt: skip
        altitude = altitude + xr.where(has_height, 0.0, np.nan)
    places = gate_places(slant, azimuth, elevation, (latitude, longitude, altitude))
    order = [dim for dim in ("time", "sweep", "ray", "azimuth", "elevation", "range") if dim in data.dims]
    ordered = {name: values.transpose(*order, ..., missing_dims="ignore") for name, values in places.items()}
    return data.assign_coords({name: xr.Variable(v.dims, v.data, _ATTRS[name]) for name, v in ordered.items()})


def _without_padding(azimuth: np.ndarray, elevation: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Angles for every ray, and which rays get a height. Those of padding would shift a PPI's mean height."""
    azimuth, elevation = (np.array(angle) for angle in np.broadcast_arrays(azimuth, elevation))
    has_height = np.isfinite(elevation)
    for sweep in map(tuple, np.argwhere(np.isnan(azimuth + elevation).any(-1))):
        turn, climb = (np.ptp(signed(angle - angle[0])) for angle in map(_fill, (azimuth[sweep], elevation[sweep])))
        has_height[sweep] |= climb > turn
    return azimuth, elevation, has_height


def _fill(angle: np.ndarray) -> np.ndarray:
    """Give padded rays an angle, in place: one step beyond the last ray, so that plots draw that ray in full."""
    real = np.flatnonzero(np.isfinite(angle))
    step = np.median(signed(np.diff(angle[real]))) if real.size > 1 else 0.0
    if real.size:
        missing = np.flatnonzero(np.isnan(angle))
        before = np.searchsorted(real, missing) - 1
        angle[missing] = np.where(before >= 0, angle[real[before]] + step, angle[real[0]] - step)
    else:
        angle[:] = 0
    return angle


def on_azimuth_grid(stack: Data, step: float = 1.0) -> Data:
    """Put all volumes of a PPI stack on the same azimuths, so that they can be summed or averaged over time.

    Each bin takes the nearest ray, so no values are blended. A bin that no ray covers is missing.

    Parameters
    ----------
    stack : xarray.Dataset or xarray.DataArray
        A stack of PPIs, or a slice or field of one.
    step : float
        The width of a bin in degrees, which must divide 360. The first bin begins at north.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The data with the dimension `azimuth` in place of `ray`. Lazy data stay lazy.

    Examples
    --------
    >>> from dpqc_dask import on_azimuth_grid, open_store
    >>> stack = open_store("dpqc-demo/demo.zarr")["SIMA/ppi_250m"].to_dataset()
    >>> dict(on_azimuth_grid(stack, step=2)["CZ"].max("time").sizes)
    {'sweep': 3, 'azimuth': 180, 'range': 600}
    """
    bins = round(360 / step) if step > 0 else 0
    if not bins or abs(bins * step - 360) > 1e-6:
        raise UsageError(f"the step must divide 360 degrees, which {step:g} does not")
    if "ray" not in stack.dims or stack.attrs.get("sweep_mode") == "rhi":
        raise UsageError("a grid of azimuths needs a stack of PPIs, such as open_store(store)['KLBB/ppi_250m']")
    centres = ((np.arange(bins) + 0.5) * step).astype(np.float32)

    def along_rays(function: Any, dtype: Any, *variables: xr.Variable, **options: Any) -> xr.Variable:
        cores = [[dim for dim in ("ray", "azimuth") if dim in variable.dims] for variable in variables]
        return xr.apply_ufunc(  # type: ignore[no-any-return]
            function, *variables, input_core_dims=cores, output_core_dims=[["azimuth"]], dask="parallelized",
            output_dtypes=[dtype], dask_gufunc_kwargs={"output_sizes": {"azimuth": bins}, "allow_rechunk": True},
            keep_attrs=True, kwargs=options,
        )  # fmt: skip

    places = along_rays(_nearest, int, stack["azimuth"].variable, centres=centres)

    def gridded(name: Any, variable: xr.Variable) -> xr.Variable:
        if "ray" not in variable.dims:
            return variable
        empty = {"f": np.nan, "M": np.datetime64("NaT")}.get(variable.dtype.kind, BIT["no_echo"] * (name == "qc_flags"))
        taken = along_rays(_taken, variable.dtype, variable, places, empty=empty)
        return taken.transpose(*("azimuth" if dim == "ray" else dim for dim in variable.dims), ...)

    coords = {name: gridded(name, one.variable) for name, one in stack.coords.items() if name not in ("azimuth", "ray")}
    coords["azimuth"] = xr.Variable("azimuth", centres, {"units": "degrees"})
    if isinstance(stack, xr.DataArray):
        return xr.DataArray(gridded(stack.name, stack.variable), coords, name=stack.name, attrs=stack.attrs)
    return xr.Dataset({name: gridded(name, stack.variables[name]) for name in stack.data_vars}, coords, stack.attrs)


def _nearest(azimuth: np.ndarray, centres: np.ndarray) -> np.ndarray:
    places = np.full((*azimuth.shape[:-1], centres.size), -1)
    for sweep in np.ndindex(azimuth.shape[:-1]):
        if (real := np.flatnonzero(np.isfinite(azimuth[sweep]))).size:
            spacing = np.median(np.diff(np.sort(azimuth[sweep][real]))) if real.size > 1 else 0
            found = nearest_rays(centres, azimuth[sweep][real], max(0.75 * float(spacing), float(centres[0])))
            places[sweep] = np.where(found >= 0, real[found], -1)
    return places


def _taken(values: np.ndarray, places: np.ndarray, empty: Any) -> np.ndarray:
    places = places.reshape((1,) * (values.ndim - places.ndim) + places.shape)
    return np.where(places >= 0, np.take_along_axis(values, places, -1), empty).astype(values.dtype)
