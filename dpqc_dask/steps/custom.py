"""`gate_test` and `derived_field`: steps that users write as functions of one sweep."""

import inspect
import math
import re
import traceback
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar, get_type_hints

import numpy as np
from pydantic import PydanticUserError, create_model

from ..model.errors import PluginError, cause_of
from .beam import beam_height
from .kernel import unsplit
from .scan import Verdict
from .step import Panel, Step, Switched

F = TypeVar("F", bound=Callable[..., Any])
MARK = "dpqc_step"  # the attribute in which a function carries its declaration
TESTS_ORDER, FIELDS_ORDER = 1000, 2000
_KEPT_BITS = 16  # of a float's 24, which is over four digits; the rest would only defeat compression


@dataclass(frozen=True)
class Declaration:
    name: str
    needs: tuple[str, ...]
    attrs: dict[str, str] | None = None  # for a field
    limits: tuple[float, float] = (-math.inf, math.inf)
    step: float | None = None


def gate_test(function: F | None = None, *, needs: Iterable[str] | str = (), name: str | None = None) -> Any:
    """Mark a function as a QC test. It runs after the built-in tests, on the gates that are still kept.

    Parameters
    ----------
    function : callable
        Takes one sweep as an xarray Dataset, and returns True where a gate is to be removed. Its other arguments need
        defaults, and become its settings.
    needs : str or list of str, optional
        The fields that it reads. A sweep that lacks one of them skips the test.
    name : str, optional
        The name of its flag and of its table of settings. By default the function's name.

    Returns
    -------
    callable
        The function, which `plugins=` now accepts.

    Examples
    --------
    >>> from dpqc_dask import apply_qc, gate_test, read_volume
    >>> @gate_test(needs=["SW"])
    ... def wide_spectrum(sweep, *, limit: float = 2.5):
    ...     return sweep["SW"] > limit
    >>> volume = read_volume("dpqc-demo/radar/SIMA/SIMA_20240601_180000.uf.gz")
    >>> float(apply_qc(volume, plugins=wide_spectrum)["sweep_0/SW"].max())
    2.5
    """
    return _declaring(function, name, needs)


def derived_field(
    function: F | None = None, *, needs: Iterable[str] | str = (), units: str = "1", name: str | None = None,
    long_name: str | None = None, range: tuple[float, float] | None = None, step: float | None = None,
) -> Any:  # fmt: skip
    """Mark a function as a new field, which is computed from the cleaned sweep.

    Parameters
    ----------
    function : callable
        Takes one sweep as an xarray Dataset, and returns a value for each gate. Its other arguments need defaults, and
        become its settings.
    needs : str or list of str, optional
        The fields that it reads. A sweep that lacks one of them does not get the new field.
    units : str
        The field's units.
    name : str, optional
        The field's name. By default the function's name.
    long_name : str, optional
        A description, for files and pictures.
    range : tuple of float, optional
        Values are clipped to this least and greatest value.
    step : float, optional
        Values are rounded to multiples of this. Otherwise they keep four significant digits.

    Returns
    -------
    callable
        The function, which `plugins=` now accepts.

    Examples
    --------
    >>> from dpqc_dask import apply_qc, derived_field, read_volume
    >>> @derived_field(needs=["CZ"], units="mm6/m3")
    ... def ZL(sweep):
    ...     return 10 ** (sweep["CZ"] / 10)
    >>> volume = read_volume("dpqc-demo/radar/SIMA/SIMA_20240601_180000.uf.gz")
    >>> apply_qc(volume, plugins=ZL)["sweep_0/ZL"].attrs["units"]
    'mm6/m3'
    """
    if (range is not None and not range[0] < range[1]) or (step is not None and not step > 0):
        raise ValueError("a field's range must be (least, greatest), and its step must be above 0")
    attrs = {"units": units, "long_name": long_name or ""}
    return _declaring(function, name, needs, attrs=attrs, limits=range or Declaration.limits, step=step)


def _declaring(function: Any, name: str | None, needs: Iterable[str] | str, **details: Any) -> Any:
    def declare(function: Any) -> Any:
        listed = (needs,) if isinstance(needs, str) else tuple(needs)
        setattr(function, MARK, Declaration(name or function.__name__, listed, **details))
        return function

    return declare if function is None else declare(function)


@dataclass(frozen=True, eq=False)
class Shipped:
    """A user's function as bytes that hold its code, so that workers need neither its file nor its module."""

    declaration: Declaration
    plugin: str
    digest: str
    files: tuple[str, ...]
    pickled: bytes

    def __reduce__(self) -> Any:
        return Shipped, (self.declaration, self.plugin, self.digest, self.files, self.pickled)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Shipped) and self.__dask_tokenize__() == other.__dask_tokenize__()

    def __hash__(self) -> int:
        return hash((self.declaration.name, self.digest))

    def __dask_tokenize__(self) -> Any:
        return self.declaration.name, self.digest

    @cached_property
    def function(self) -> Any:
        import cloudpickle

        return cloudpickle.loads(self.pickled)

    def as_step(self, order: float) -> Step:
        declared, title = self.declaration, (inspect.getdoc(self.function) or "").partition("\n")[0]
        attrs = declared.attrs and declared.attrs | {"long_name": declared.attrs["long_name"] or title or declared.name}
        panel = Panel(next(iter(declared.needs), "CZ"), title[:40] or declared.name)
        return Step(
            declared.name, order, self._table(title), declared.needs, ("PH",), partial(_run, self),
            None if attrs else lambda _: panel, is_test=not attrs, judges_echo=False, attrs=attrs,
            origin=f"{self.plugin} {self.digest}",
        )  # fmt: skip

    @cached_property
    def parameters(self) -> list[inspect.Parameter]:
        return list(inspect.signature(self.function).parameters.values())[1:]

    def _table(self, title: str) -> Any:
        name, fields = self.declaration.name, dict[str, Any]()
        if not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,39}", name):
            raise self.error(f"'{name}' cannot be the name of a step; use up to 40 letters, digits and underscores")
        try:
            hints = get_type_hints(self.function, include_extras=True)
        except NameError:  # annotations as text, whose names did not travel with the function
            hints = {}
        for one in self.parameters:
            if one.default is one.empty or one.name.lower() in ("enabled", *fields) or one.name.startswith("_"):
                raise self.error(f"the setting '{one.name}' of {name} needs a default, and a name of its own")
            guess = float if type(one.default) is int and one.annotation == "float" else type(one.default)
            fields[one.name.lower()] = (hints.get(one.name, Any if one.default is None else guess), one.default)
        try:
            table = create_model(name, __base__=Switched, __doc__=title or f"From {self.plugin}.", **fields)  # type: ignore[call-overload]
            table.model_validate(table().model_dump(mode="json", warnings=False))
        except (PydanticUserError, ValueError, NameError, TypeError) as error:
            raise self.error(
                f"the settings of {name} must be numbers, text, switches or lists of them, with defaults that fit"
            ) from error
        return table

    def error(self, cause: str) -> PluginError:
        return PluginError(f"the plugin {self.plugin}, line {self.function.__code__.co_firstlineno}: {cause}")


def blamed(plugin: str, files: Sequence[str], error: BaseException) -> PluginError:
    """The error with the last line of the plugin that it passed through."""
    # Code that has been sent to a worker may know its file only through its globals.
    passed = (
        (frame.f_globals.get("__file__", frame.f_code.co_filename), line)
        for frame, line in traceback.walk_tb(error.__traceback__)
    )
    frames: list[tuple[str, int | None]] = [(file, line) for file, line in passed if file in files]
    if isinstance(error, SyntaxError) and error.filename in files:
        frames.append((str(error.filename), error.lineno))
    file, line = frames[-1] if frames else ("", None)
    within = "" if file == next(iter(files), "") else f" of {file}"
    return PluginError(f"the plugin {plugin}{f', line {line}{within}' if line else ''}: {cause_of(error)}")


def _run(shipped: Shipped, verdict: Verdict, own: Any) -> None:
    import xarray as xr

    scan, declared = verdict.scan, shipped.declaration
    if verdict.lacking is True:
        verdict.derived[declared.name] = False
        return
    gridded = verdict.masked_fields()
    gridded["height"] = beam_height(range_m=scan.range, elevation=scan.elevation, altitude_m=scan.altitude)
    inputs = gridded | {
        "azimuth": scan.azimuth,
        "elevation": scan.elevation,
        "range": scan.range,
        "time": scan.ray_time,
    }
    inputs |= scan.facts | {
        "altitude": scan.altitude,
        "sweep_number": scan.sweep_number,
        "qc_height": verdict.qc_height_km,
    }
    inputs = {name: value for name, value in inputs.items() if value is not None} | {
        "rhi": scan.is_rhi,
        "skip": verdict.lacking,
    }
    cores = [[dim for dim in (scan.rays, "range") if dim in getattr(value, "dims", ())] for value in inputs.values()]
    keywords = {one.name: getattr(own, one.name.lower()) for one in shipped.parameters}
    result = xr.apply_ufunc(
        _on_sweeps,
        *map(unsplit, inputs.values(), cores),
        kwargs={"shipped": shipped, "keywords": keywords, "ranks": dict(zip(inputs, map(len, cores), strict=True))},
        input_core_dims=cores,
        output_core_dims=[[scan.rays, "range"]],
        dask="parallelized",
        output_dtypes=[np.float32 if declared.attrs else bool],
    )
    if declared.attrs:
        verdict.fields[declared.name], verdict.derived[declared.name] = result, verdict.lacking ^ True
    else:
        verdict.remove(declared.name, result)


def _on_sweeps(*arrays: Any, shipped: Shipped, keywords: dict[str, Any], ranks: Mapping[str, int]) -> np.ndarray:
    given = dict(zip(ranks, map(np.asarray, arrays), strict=True))
    outer = np.broadcast_shapes(*(array.shape[: array.ndim - ranks[name]] for name, array in given.items()))
    is_field = shipped.declaration.attrs is not None
    results = np.full(
        (*outer, *given["CZ"].shape[-2:]), np.nan if is_field else False, np.float32 if is_field else bool
    )
    for place in np.ndindex(outer):
        one = {name: np.broadcast_to(a, outer + a.shape[a.ndim - ranks[name] :])[place] for name, a in given.items()}
        rays = np.flatnonzero(np.broadcast_to(np.isfinite(one["azimuth"] + one["elevation"]), one["CZ"].shape[:1]))
        if rays.size and not one.pop("skip"):
            gates = slice(int(one.pop("n_gates", len(one["range"]))))
            results[place][rays, gates] = _on_sweep(shipped, _dataset(one, rays, gates), keywords)
    return results


def _dataset(arrays: dict[str, Any], rays: np.ndarray, gates: slice) -> Any:
    """The sweep for a plugin: without padding, and copied, so that it cannot change what later steps see."""
    import xarray as xr

    along, count = "elevation" if arrays.pop("rhi") else "azimuth", len(arrays["CZ"])
    variables: dict[str, Any] = {"range": ("range", arrays.pop("range")[gates].copy())}
    for name, array in arrays.items():
        if array.ndim == 1 or name in ("azimuth", "elevation"):
            variables[name] = (
                along,
                np.broadcast_to(array, count)[rays].astype("M8[ns]" if name == "time" else array.dtype),
            )
        else:
            variables[name] = ((along, "range"), array[rays, gates]) if array.ndim else array
    return xr.Dataset(variables).set_coords(variables.keys() & {"azimuth", "elevation", "time", "height", "altitude"})


def _on_sweep(shipped: Shipped, sweep: Any, keywords: dict[str, Any]) -> np.ndarray:
    declared, like = shipped.declaration, sweep["CZ"]
    try:
        with np.errstate(all="ignore"):
            result = shipped.function(sweep, **keywords)
    except (Exception, SystemExit) as error:
        raise blamed(shipped.plugin, shipped.files, error) from error
    try:
        if hasattr(result, "dims"):  # by name, and by angle if it has reordered the rays
            moved = any(
                dim in result.indexes and not result.indexes[dim].equals(like.indexes[dim]) for dim in like.dims
            )
            result = (
                (result.sel({dim: like[dim] for dim in result.dims}) if moved else result)
                .variable.set_dims(like.sizes)
                .values
            )
        values: Any = np.ma.asarray(result)
        if values.shape != like.shape or values.dtype.kind not in ("biuf" if declared.attrs else "b"):
            raise ValueError
    except (ValueError, KeyError, AttributeError, LookupError, TypeError):
        kind = "a number" if declared.attrs else "true or false"
        raise shipped.error(f"{declared.name} must give {kind} for each of the sweep's {like.shape} gates") from None
    if not declared.attrs:
        return np.asarray(values.filled(False))
    numbers = values.astype(float).filled(np.nan).clip(*declared.limits)
    numbers[~(abs(numbers) < 3e38)] = np.nan
    if declared.step:
        return np.asarray(np.rint(numbers / declared.step) * declared.step)
    fraction, exponent = np.frexp(numbers)
    return np.asarray(np.ldexp(np.rint(fraction * 2**_KEPT_BITS), exponent - _KEPT_BITS))
