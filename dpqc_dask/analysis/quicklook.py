"""`plot_store`: a picture of all fields for each chosen sweep."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.storage import PathLike
from ..model.fields import REFLECTIVITIES
from ..model.options import takes
from ..model.volume import Sweep, Volume
from ..stacks.file_outputs import Choice, Outputs, SliceJob, Written, file_stem, write_slice
from ..store.volumes import StoredVolume
from ..workers.clusters import Compute


@takes(Choice, Compute)
def plot_store(store: Any, output: PathLike, **options: Any) -> Outputs:
    """Draw a PNG picture of each chosen sweep, with a panel for each field.

    Parameters
    ----------
    store : path, URL, xarray.Dataset or xarray.DataTree
        A store, or any slice of stacks.
    sweeps : int, list of int or str, optional
        Counted from 0. By default the lowest PPI of each volume, and all its RHIs.
    output, fields, max_range_km, output_options
        As for `export_uf`.
    sites, start, end, storage_options, progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Outputs
        As for `export_uf`.

    Examples
    --------
    >>> from dpqc_dask import plot_store
    >>> made = plot_store("dpqc-demo/demo.zarr", "looks", sites="SIMB", end="2024-06-01 18:00", fields="CZ", workers=0)
    >>> made.written
    ['.../looks/SIMB/plots/2024/0601/SIMB_2024_0601_180000_ppi00.png']
    """
    return write_slice(_Plotting, store, output, options)


def picture_name(volume: Any, sweep: Sweep, suffix: str = "") -> str:
    return f"{file_stem(volume, 'plots')}_{'rhi' if sweep.grid.mode == 'rhi' else 'ppi'}{sweep.number:02}{suffix}.png"


def sweep_picture(
    volume: Volume, sweep: Sweep, names: Sequence[str], max_range_km: float | None, remark: str = ""
) -> bytes:
    """A PNG with a panel for each of the named fields."""
    from .drawing import View, as_bytes, panels, sweep_title

    if "qc_flags" in sweep.fields:
        echo = np.bitwise_and(sweep.values("qc_flags"), 3) == 0
    else:
        echo = np.isfinite(sweep.values(next((name for name in REFLECTIVITIES if name in sweep.fields), names[0])))
    view = View.of(sweep, volume.altitude, echo, max_range_km)
    columns = 3 if len(names) in (5, 6, 9) else 4 if len(names) <= 16 else 5
    figure, axes = panels(len(names), columns, view.rhi, sweep_title(volume, sweep) + remark)
    for name, panel in zip(names, axes, strict=True):
        view.draw_field(panel, name, sweep.values(name), nyquist=sweep.nyquist_velocity, attrs=volume.attrs_of(name))
    return as_bytes(figure)


@dataclass
class _Plotting(SliceJob):
    def warm_up(self) -> None:
        from . import drawing  # noqa: F401

    def process(self, item: StoredVolume, fetched: Any) -> Written:
        rows = item.rows(self.store)
        ppis, rhis = (self.slice.sweep_numbers(item, rows, rhi) for rhi in (False, True))
        if self.slice.sweeps is None:
            lowest = [row["sweep_number"][row["rain_sweep"]] for row in rows if row["rain_sweep"] >= 0]
            ppis = [number for number in ppis if number in lowest] or ppis[:1]
        result = Written()
        for number in ppis + rhis:
            volume = self.slice.cropped(item.load(self.store, [*self.slice.names(item), "qc_flags"], [number], rows))
            sweep = volume.sweeps[0]
            names = [name for name in self.slice.names(item) if name in sweep.fields]
            key = picture_name(item, sweep)
            self.output.write({key: sweep_picture(volume, sweep, names, self.slice.max_range_km)})
            result.written.append(key)
        return result
