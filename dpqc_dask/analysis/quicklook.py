"""`plot_store`: a picture of all fields for each chosen sweep."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..files.storage import PathLike
from ..model.options import takes
from ..stacks.file_outputs import Choice, Outputs, SliceJob, Written, file_stem, write_slice
from ..store.volumes import StoredVolume
from ..workers.clusters import Compute


@takes(Choice, Compute)
def plot_store(store: Any, output: PathLike, **options: Any) -> Outputs:
    """Write PNG quick-looks of a store or a slice; without `sweeps`, of each volume's lowest PPI and all its RHIs."""
    return write_slice(_Plotting, store, output, options)


@dataclass
class _Plotting(SliceJob):
    def warm_up(self) -> None:
        from . import drawing  # noqa: F401

    def process(self, item: StoredVolume, fetched: Any) -> Written:
        from .drawing import View, as_bytes, panels, sweep_title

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
            judged = "qc_flags" in sweep.fields
            echo = np.bitwise_and(sweep.values("qc_flags"), 3) == 0 if judged else np.isfinite(sweep.values(names[0]))
            view = View.of(sweep, volume.altitude, echo, self.slice.max_range_km)
            figure, axes = panels(len(names), 3 if len(names) in (5, 6, 9) else 4, view.rhi, sweep_title(volume, sweep))
            for name, panel in zip(names, axes, strict=True):
                view.draw_field(
                    panel, name, sweep.values(name), nyquist=sweep.nyquist_velocity, attrs=volume.attrs_of(name)
                )
            key = f"{file_stem(item, 'plots')}_{'rhi' if view.rhi else 'ppi'}{number:02}.png"
            self.output.write({key: as_bytes(figure)})
            result.written.append(key)
        return result
