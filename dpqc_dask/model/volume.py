"""A radar volume in plain arrays: what readers give, and what a store gives back."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from . import scratch
from .compiled import jit
from .fields import FIELDS, REFLECTIVITIES
from .flags import flag_attrs

if TYPE_CHECKING:
    import xarray as xr

SWEEP_MODES = {"ppi": "azimuth_surveillance", "sector": "sector", "rhi": "rhi", "vertical": "vertical_pointing"}
PPI_MODES = ("ppi", "sector")
STARTS_FROM_ZT = ("sigmet", "uf")  # the formats in which the QC prefers it to DZ

# Numbers that are NaN where the source does not give them, with their units.
SWEEP_NUMBERS = {"nyquist_velocity": "m/s", "scan_rate": "degrees/s", "prt": "s", "pulse_width": "s"}
VOLUME_NUMBERS = {
    "latitude": "degrees_north", "longitude": "degrees_east", "altitude": "m", "wavelength": "m",
    "beam_width_h": "degrees", "beam_width_v": "degrees", "phase_period": "degrees",
}  # fmt: skip
POSITION = ("latitude", "longitude", "altitude")
# How a volume came to be, with the value that stands for "unknown". `Volume.attrs` holds these.
PROVENANCE: dict[str, Any] = {
    "source": "", "source_version": "", "source_files": "", "reader_revision": 0, "package_version": "",
    "settings": "", "settings_id": "", "qc_height": math.nan, "melting_level": math.nan, "sounding": "", "edited": "",
}  # fmt: skip


@dataclass(frozen=True)
class Coded:
    """Gates kept as the file's integer codes, with the float32 value of each code."""

    codes: np.ndarray
    table: np.ndarray
    tiles: Mapping[tuple[int, ...], bytes] | None = None  # as a store holds these very gates, which spares compressing

    @property
    def shape(self) -> tuple[int, ...]:
        return self.codes.shape


@jit
def _look_up(codes: np.ndarray, table: np.ndarray, values: np.ndarray) -> None:
    """Fill `values` from the codes, and with NaN beyond their end.

    Most rays end in a long run of one code. Finding and filling that uses vector instructions, unlike looking up.
    """
    for ray in range(codes.shape[0]):
        row, out, end = codes[ray], values[ray], np.int32(0)
        if row.size:
            last = row[row.size - 1]
            for gate in range(row.size):
                end = max(end, np.int32(0 if row[gate] == last else gate + 1))
            for gate in range(np.uint32(end)):
                out[gate] = table[row[gate]]
            out[end : row.size] = table[last]
        out[row.size :] = np.nan


@dataclass(frozen=True)
class Sparse:
    """Only the gates that the QC kept, which are seldom more than a fifth."""

    places: np.ndarray  # in the flattened sweep
    values: np.ndarray
    shape: tuple[int, ...]


Gates = Coded | Sparse | np.ndarray


def dense(gates: Gates, count: int | None = None) -> np.ndarray:
    """As floats, with NaN where the field is missing. Coded gates are padded to `count`."""
    if isinstance(gates, Coded):
        values = scratch.empty((gates.shape[0], count or gates.shape[1]), np.float32)
        _look_up(gates.codes, gates.table, values)
        return values
    if isinstance(gates, Sparse):
        values = np.full(gates.shape, np.nan, np.float32)
        values.ravel()[gates.places] = gates.values
        return values
    return gates


def rearranged(gates: Gates, change: Callable[[np.ndarray], np.ndarray]) -> Gates:
    return Coded(change(gates.codes), gates.table) if isinstance(gates, Coded) else change(dense(gates))


def _rows(array: np.ndarray, rays: np.ndarray) -> np.ndarray:
    # Only with a mode other than "raise" does NumPy write straight into `out`.
    return array.take(rays, 0, scratch.empty((rays.size, *array.shape[1:]), array.dtype), "wrap")


@dataclass(frozen=True, order=True)
class Grid:
    """What the sweeps of one stack share."""

    mode: str
    first_gate: float  # m, to the centre
    gate_spacing: float

    def ranges(self, gates: int) -> np.ndarray:
        return (self.first_gate + self.gate_spacing * np.arange(gates)).astype(np.float32)

    def is_like(self, other: "Grid") -> bool:
        """A full PPI that is cut short can pass for a sector."""
        return self == other or (replace(self, mode=other.mode) == other and {self.mode, other.mode} <= set(PPI_MODES))

    def gates_within(self, gates: int, max_range_km: float | None) -> int:
        if max_range_km is None:
            return gates
        return int(np.count_nonzero(self.ranges(gates) <= np.float32(max_range_km * 1000)))


@dataclass
class Sweep:
    grid: Grid
    fixed_angle: float
    azimuth: np.ndarray
    elevation: np.ndarray
    time: np.ndarray
    gates: int
    fields: dict[str, Gates]  # a Coded field may stop short of `gates`
    number: int = 0
    repeat: bool = False
    nyquist_velocity: float = math.nan
    scan_rate: float = math.nan
    prt: float = math.nan
    pulse_width: float = math.nan
    ray_nyquist: np.ndarray | None = None  # only where it varies within the sweep
    source_names: tuple[str, ...] = ()  # what the file calls its fields, where a setting can choose them
    origin: object = None  # the same for the sweeps of one file
    skipped_tests: int = 0  # bits, as in qc_flags
    dealias_skipped: bool = False
    fold_confidence: float = math.nan
    ray_numbers: dict[str, np.ndarray] = field(default_factory=dict)  # of SWEEP_NUMBERS, in case it has to be split

    @property
    def rays(self) -> int:
        return len(self.azimuth)

    @property
    def range(self) -> np.ndarray:
        return self.grid.ranges(self.gates)

    def values(self, name: str) -> np.ndarray:
        """A field over all gates, with NaN where it is missing."""
        return dense(self.fields[name], self.gates)

    def with_rays(self, rays: np.ndarray) -> "Sweep":
        return replace(
            self,
            azimuth=self.azimuth[rays],
            elevation=self.elevation[rays],
            time=self.time[rays],
            ray_nyquist=None if self.ray_nyquist is None else self.ray_nyquist[rays],
            ray_numbers={name: values[rays] for name, values in self.ray_numbers.items()},
            fields={name: rearranged(gates, partial(_rows, rays=rays)) for name, gates in self.fields.items()},
        )

    def within(self, max_range_km: float | None) -> "Sweep":
        count = self.grid.gates_within(self.gates, max_range_km)
        if count == self.gates:
            return self
        fields = {
            name: rearranged(gates, lambda a: np.ascontiguousarray(a[:, :count])) for name, gates in self.fields.items()
        }
        return replace(self, gates=count, fields=fields)


class Identity(NamedTuple):
    """What the files of one volume have in common."""

    key: str
    ids: tuple[tuple[str, str], ...] = ()  # the radar's, by kind; each file may give only some

    def names_another_radar(self, other: "Identity") -> bool:
        ours = dict(self.ids)
        return any(ours.get(kind, name) != name for kind, name in other.ids)


@dataclass
class Volume:
    site: str
    source_format: str
    sweeps: list[Sweep]
    latitude: float = math.nan
    longitude: float = math.nan
    altitude: float = math.nan
    wavelength: float = math.nan
    beam_width_h: float = math.nan
    beam_width_v: float = math.nan
    phase_period: float = math.nan
    scan_name: str = ""
    partial: bool = False
    start: datetime | None = None  # stays as it was when sweeps are left out
    unmatched_names: tuple[str, ...] = ()  # of those in the `fields` setting
    attrs: dict[str, Any] = field(default_factory=dict)
    corrections: list[str] = field(default_factory=list)  # of what the files say
    unused: dict[str, str] = field(default_factory=dict)  # the files' other fields, with their units
    units: dict[str, str] = field(default_factory=dict)  # of our fields, as the files declare them
    identity: Identity | None = None  # where a header tells it
    further_tests: tuple[str, ...] = ()  # in the order of their bits
    further_fields: dict[str, dict[str, str]] = field(default_factory=dict)  # with their attributes
    spare_files: int = 0  # that only repeat the others
    slow_decoder: bool = False  # Py-ART had to stand in for recast-radar

    def attrs_of(self, name: str) -> dict[str, Any]:
        return variable_attrs(name, self.further_tests, self.further_fields)

    @property
    def public_attrs(self) -> dict[str, Any]:
        """The attributes for exported files, without those that only a rerun needs."""
        hidden = (
            "source_version",
            "source_files",
            "reader_revision",
            *(() if self.attrs.get("edited") else ("edited",)),
        )
        return {name: value for name, value in self.attrs.items() if name not in hidden}

    def note(self, correction: str) -> None:
        if correction not in self.corrections:
            self.corrections.append(correction)

    @property
    def time(self) -> datetime:
        """The first ray's time, to the second."""
        return self.start or min(sweep.time.min() for sweep in self.sweeps).astype("M8[s]").item()

    def by_grid(self) -> dict[Grid, list[Sweep]]:
        groups: dict[Grid, list[Sweep]] = {}
        for sweep in self.sweeps:
            groups.setdefault(sweep.grid, []).append(sweep)
        return groups

    def lowest_ppi(self) -> Sweep | None:
        candidates = [sweep for sweep in self.sweeps if sweep.grid.mode in PPI_MODES]
        return min(
            candidates,
            key=lambda sweep: (not sweep.fields.keys() & set(REFLECTIVITIES), sweep.repeat, sweep.fixed_angle),
            default=None,
        )

    def to_datatree(self) -> "xr.DataTree":
        """The volume in xradar's layout."""
        import xarray as xr

        names = [f"sweep_{place}" for place in range(len(self.sweeps))]
        numbers = {name: ((), getattr(self, name), {"units": unit}) for name, unit in VOLUME_NUMBERS.items()}
        position = {name: numbers.pop(name) for name in POSITION}
        last_ray = max(sweep.time.max() for sweep in self.sweeps)
        root = xr.Dataset(
            numbers
            | {
                "volume_number": 0,
                "platform_type": "fixed",
                "instrument_type": "radar",
                "time_coverage_start": f"{self.time.isoformat()}Z",
                "time_coverage_end": f"{last_ray.astype('M8[s]')}Z",
                "sweep_group_name": ("sweep", names),
                "sweep_fixed_angle": ("sweep", np.array([s.fixed_angle for s in self.sweeps], np.float32)),
            },
            position,
            {
                "Conventions": "Cf/Radial",
                "history": "",
                "instrument_name": self.site,
                "site": self.site,
                "source_format": self.source_format,
                "scan_name": self.scan_name,
                "partial": int(self.partial),
                "corrections": "\n".join(self.corrections),
                "unused_fields": " ".join(sorted(self.unused)),
            }
            | self.attrs,
        )
        sweeps = [self._dataset(sweep, position) for sweep in self.sweeps]
        return xr.DataTree.from_dict({"/": root} | dict(zip(names, sweeps, strict=True)))

    def _dataset(self, sweep: Sweep, position: dict[str, Any]) -> "xr.Dataset":
        import xarray as xr

        rays = "elevation" if sweep.grid.mode == "rhi" else "azimuth"
        variables: dict[str, Any] = {
            name: ((rays, "range"), sweep.values(name), self.attrs_of(name)) for name in sweep.fields
        }
        variables |= {name: ((), getattr(sweep, name), {"units": u}) for name, u in SWEEP_NUMBERS.items()}
        variables |= {
            "sweep_mode": SWEEP_MODES[sweep.grid.mode],
            "sweep_number": sweep.number,
            "sweep_fixed_angle": ((), np.float32(sweep.fixed_angle), {"units": "degrees"}),
            "is_repeat": sweep.repeat,
            "phase_period": ((), self.phase_period, {"units": "degrees"}),
        }
        if sweep.ray_nyquist is not None:
            variables["ray_nyquist"] = (rays, sweep.ray_nyquist, {"units": "m/s"})
        coords = position | {
            "azimuth": (rays, sweep.azimuth, {"units": "degrees"}),
            "elevation": (rays, sweep.elevation, {"units": "degrees"}),
            "time": (rays, sweep.time.astype("M8[ns]")),
            "range": ("range", sweep.range, range_attrs(sweep.grid)),
        }
        return xr.Dataset(variables, coords, {"source_format": self.source_format})


def variable_attrs(name: str, tests: Sequence[str] = (), fields: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """`tests` and `fields` are the further ones."""
    if fields and name in fields:
        return dict(fields[name])
    return dict(FIELDS[name].attrs) if name in FIELDS else flag_attrs(name, tests)


def range_attrs(grid: Grid) -> dict[str, Any]:
    return {
        "long_name": "range to the centre of the gate",
        "units": "meters",
        "meters_to_center_of_first_gate": grid.first_gate,
        "meters_between_gates": grid.gate_spacing,
    }
