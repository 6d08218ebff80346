"""Each field's values against its units. Sound fields cost one look at their extremes."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..model.errors import ReadError
from ..model.fields import FIELDS, REFLECTIVITIES, period_from_span
from ..model.volume import STARTS_FROM_ZT, Coded, Gates, Sweep, Volume
from .settings import ReadSettings

# What a radar can measure, with room for noise.
_LIMITS = dict.fromkeys(("ZT", "DZ", "CZ"), (-120, 120)) | {
    "DR": (-60, 60), "RH": (-1, 3.2), "PH": (-1000, 2000), "SD": (0, 320), "KD": (-320, 320), "SQ": (-1, 3.2),
    "VR": (-200, 200), "SW": (-5, 120),
}  # fmt: skip
_USUAL_FILLS = np.array([-999.9, -999, -888, -327.68, -327.67, -128, -99.99, -99.9, -99, -88, 327.67, 999, 999.9], "f4")
_MOST_STRAYS = 0.05  # share of the gates that may be outside the limits without casting doubt on the rest
_MOST_FILLS = 4  # different values
_ENOUGH_GATES = 1000  # for a narrow span to say anything
_FIXED_UNITS = ("level2", "sigmet")
_IRIS_OFFSET = 327.68


class _Implausible(Exception):
    def __init__(self, cause: str, also: str = "") -> None:
        """The cause has no numbers from the volume, so that a store lists it once for all that share it."""
        self.cause, self.also = cause, also


def without_echo(shape: tuple[int, int]) -> Coded:
    """A field that was measured and found nothing. As floats, it would pass for a format's padding."""
    return Coded(np.zeros(shape, np.uint8), np.append(np.nan, np.zeros(255)).astype(np.float32))


def check_fields(volume: Volume, settings: ReadSettings) -> None:
    """A field that cannot be right is left out, unless the QC starts from it."""
    normalised = doubtful_velocity = False
    for name in FIELDS:
        field = _Field(volume, name, [sweep for sweep in volume.sweeps if name in sweep.fields])
        if not field.sweeps:
            continue
        field.measure()
        notes = len(volume.corrections)
        scale = settings.reading.scale.get(name)
        if name == "SW" and scale is None and -_IRIS_OFFSET - 0.01 <= field.low < field.high < -_IRIS_OFFSET + 100:
            field.change(lambda values, _: np.round(values + _IRIS_OFFSET, 2), f"is {_IRIS_OFFSET} m/s too low")
        _mask_fills(field, 1 if scale is None else scale)
        if scale is not None:
            field.change(lambda values, _, factor=scale: values * factor)  # type: ignore[misc]
            continue
        try:
            if volume.source_format not in _FIXED_UNITS:
                if name in ("RH", "SQ"):
                    _check_percent(field)
                elif name == "PH":
                    _check_radians(field)
                elif name == "SW" and doubtful_velocity and field.high <= 1.01:
                    raise _Implausible("may be a fraction of the Nyquist velocity, as VR may")
                elif name in ("VR", "SW"):
                    normalised |= _check_normalised(field, normalised)
            _mask_strays(field)
        except _Implausible as doubt:
            doubtful_velocity |= name == "VR" and max(-field.low, field.high) <= 1.01
            del volume.corrections[notes:]
            _leave_out(field, doubt)


def _leave_out(field: "_Field", doubt: _Implausible) -> None:
    name, volume = field.name, field.volume
    way_out = f"set {doubt.also}reading.scale.{name} to the factor that gives our unit ({FIELDS[name].units}), or to 1"
    first_choice = "ZT" if volume.source_format in STARTS_FROM_ZT else "DZ"
    is_spare = name not in (first_choice, "DZ") and all("DZ" in sweep.fields for sweep in field.sweeps)
    is_last = all(sweep.fields.keys() <= {name} for sweep in volume.sweeps)
    if is_last or (name in REFLECTIVITIES and not is_spare):
        raise ReadError(
            f"its {name} runs from {field.low:.4g} to {field.high:.4g} and {doubt.cause}; {way_out}, "
            f'or set reading.ignore = ["{name}"]'
        )
    for sweep in field.sweeps:
        del sweep.fields[name]
    volume.unused = volume.unused | {name: ""}
    volume.note(f"{name} is left out, since it {doubt.cause} (to keep it, {way_out})")


def phase_period(volume: Volume) -> float:
    return period_from_span(_all_extremes([sweep.fields["PH"] for sweep in volume.sweeps if "PH" in sweep.fields]))


def _all_extremes(fields: list[Gates]) -> list[tuple[float, float]]:
    """Sweeps mostly share their table, which may have 65,536 values."""
    tables = {id(gates.table): gates.table for gates in fields if isinstance(gates, Coded)}
    spans = {key: _rising_span(table) for key, table in tables.items()}
    return [_extremes(gates, spans[id(gates.table)] if isinstance(gates, Coded) else None) for gates in fields]


def _rising_span(table: np.ndarray) -> np.ndarray | None:
    """The first and last code with a value. None for signed codes, or a code for missing amid the others."""
    known = np.flatnonzero(table == table)
    unbroken = known.size and known[-1] - known[0] < known.size
    return known[[0, -1]] if unbroken and not table[len(table) // 2] < table[len(table) // 2 - 1] else None


def _extremes(gates: Gates, span: np.ndarray | None) -> tuple[float, float]:
    values = gates
    if isinstance(gates, Coded):
        from .codes import code_span

        if span is None:
            values = gates.table[np.flatnonzero(np.bincount(gates.codes.ravel()))]
        else:
            low, high = code_span(gates.codes, *span.astype(gates.codes.dtype))
            values = gates.table[low : high + 1]
    if not np.size(values):  # type: ignore[arg-type]
        return math.nan, math.nan
    return float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))  # type: ignore[arg-type]


@dataclass
class _Field:
    """One field in all the sweeps that have it."""

    volume: Volume
    name: str
    sweeps: list[Sweep]
    low: float = math.nan
    high: float = math.nan

    def measure(self) -> None:
        extremes = np.array(_all_extremes([sweep.fields[self.name] for sweep in self.sweeps]))
        self.low, self.high = float(np.fmin.reduce(extremes[:, 0])), float(np.fmax.reduce(extremes[:, 1]))

    def known(self) -> np.ndarray:
        return np.concatenate([(values := sweep.values(self.name))[values == values] for sweep in self.sweeps])

    @property
    def units(self) -> str:
        return self.volume.units.get(self.name, "").lower()

    def change(self, formula: Callable[[np.ndarray, Sweep], np.ndarray], note: str = "") -> None:
        for sweep in self.sweeps:
            gates = sweep.fields[self.name]
            values = formula(gates.table if isinstance(gates, Coded) else sweep.values(self.name), sweep).astype(
                np.float32
            )
            sweep.fields[self.name] = Coded(gates.codes, values) if isinstance(gates, Coded) else values
        self.measure()
        if note:
            self.volume.note(f"{self.name} {note}")


def _mask_fills(field: _Field, scale: float) -> None:
    """A value that stands alone beyond all the others, and is impossible or a usual code for missing."""
    least, most = sorted(limit / scale for limit in _LIMITS[field.name])
    if not (
        field.low < least or field.high > most or np.isin(np.array([field.low, field.high], "f4"), _USUAL_FILLS).any()
    ):
        return
    values, counts = np.unique(field.known(), return_counts=True)
    fills, ceiling = [], 150 if field.name in ("RH", "SQ") else most  # they may yet prove to be in percent
    for step in (1, -1):
        ordered, repeats = values[::step], counts[::step]
        for place, value in enumerate(ordered[:_MOST_FILLS]):
            gap = abs(float(ordered[place + 1]) - float(value)) if place + 1 < len(ordered) else math.inf
            usual = value in _USUAL_FILLS and repeats[place] > 1
            if not (value < least or value > ceiling or usual):
                break
            if not gap <= (5 if usual else 0.2 * abs(value)):
                fills += ordered[: place + 1].tolist()
    if fills := sorted(set(fills)):
        listed = ", ".join(f"{fill:g}" for fill in fills)
        field.change(lambda values, _: np.where(np.isin(values, fills), np.nan, values), f"of {listed} is missing")


def _mask_strays(field: _Field) -> None:
    least, most = _LIMITS[field.name]
    if field.low < least or field.high > most:
        known = field.known()
        share = np.count_nonzero((known < least) | (known > most)) / max(known.size, 1)
        if share > _MOST_STRAYS and field.volume.source_format not in _FIXED_UNITS:
            raise _Implausible(f"has over {_MOST_STRAYS:.0%} of its values outside {least:g} to {most:g}")
        if share:
            field.change(
                lambda values, _: np.where((values < least) | (values > most), np.nan, values),
                f"outside {least:g} to {most:g} cannot be right, and is missing",
            )


def _check_percent(field: _Field) -> None:
    if field.high > _LIMITS[field.name][1]:
        middle, top = np.quantile(field.known(), (0.5, 0.95))
        if middle > 2 and (top > 50 or field.units in ("%", "percent")) and top <= 125:
            field.change(lambda values, _: values / 100, "is in percent")


def _check_radians(field: _Field) -> None:
    declared = field.units.startswith("rad")
    if not max(-field.low, field.high) <= (6 * math.pi if declared else 2 * math.pi + 0.02) or field.low == field.high:
        return
    # Noise fills the whole period, and no phase in degrees would end just there.
    periods = ((-math.pi, math.pi), (0, 2 * math.pi), (0, math.pi), (-math.pi / 2, math.pi / 2))
    enough = field.known().size >= _ENOUGH_GATES
    if declared or (enough and any(abs(field.low - a) + abs(field.high - b) < 0.2 for a, b in periods)):
        field.change(lambda values, _: np.degrees(values), "is in radians")
    elif enough and any(sweep.grid.mode != "vertical" for sweep in field.sweeps):
        raise _Implausible("is so small that it may be in radians, for which the factor is 57.29578")


def _check_normalised(field: _Field, velocity_was: bool) -> bool:
    """Whether it was a fraction of the Nyquist velocity, as IRIS writes velocity and width."""
    if not max(-field.low, field.high) <= 1.01 or field.low == field.high:
        return False
    codings = [gates.table for sweep in field.sweeps if isinstance(gates := sweep.fields[field.name], Coded)]
    enough = field.known().size >= _ENOUGH_GATES
    if codings:  # a coding with room for more says that the air was calm
        sure = max(np.nanmax(abs(table)) for table in codings) <= 1.02
    else:
        sure = velocity_was or (enough and field.low < -0.95 and field.high > 0.95)
    if field.name == "SW" and enough and not sure:  # a converter may have widened IRIS's bytes, which count in 256ths
        steps = field.known() * 256
        sure = bool(np.allclose(steps, np.rint(steps), 0, 1e-3) and (np.rint(steps) % 2).any())
    if all(sweep.nyquist_velocity <= 1.5 for sweep in field.sweeps):
        return False
    if not sure:
        if enough and not codings and field.name == "VR" and field.sweeps[0].grid.mode != "vertical":
            raise _Implausible("is so small that it may be a fraction of the Nyquist velocity")
        return False
    if any(math.isnan(sweep.nyquist_velocity) for sweep in field.sweeps):
        raise _Implausible("is a fraction of a Nyquist velocity that the file does not give", "radar.nyquist_m_s, or ")

    def in_metres_per_second(values: np.ndarray, sweep: Sweep) -> np.ndarray:
        # With two PRFs, IRIS scales the width by the Nyquist velocity of one alone.
        single = field.volume.wavelength / sweep.prt / 4 if field.name == "SW" else math.nan
        if sweep.ray_nyquist is not None and values.ndim == 2:
            return values * np.fmin(sweep.ray_nyquist[:, None], single)
        return values * np.fmin(sweep.nyquist_velocity, single)

    field.change(in_metres_per_second, "is a fraction of the Nyquist velocity")
    return True
