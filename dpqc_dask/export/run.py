"""`export_uf` and `export_cfradial`: a slice of a store as files, in parallel."""

import gzip
import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .. import __version__
from ..campaign.clusters import Compute
from ..campaign.dispatch import Progress
from ..campaign.outputs import Outputs, Slice, SliceJob, Written, file_stem, write_slice
from ..fields import FIELDS
from ..selection import Selection, Sites
from ..settings import Settings
from ..settings.parameter_file import format_parameter_file
from ..storage import Folder, Options, PathLike
from ..store.layout import stack_name
from ..store.packed import Row
from ..store.volumes import StoredVolume
from ..times import iso
from ..volume import Grid, Volume

_REVISION = 2  # raise it when a correction changes the files, so that they are written again
_FLAGS = ("qc_flags", "qc_restored")


def export_uf(
    store: PathLike,
    output: PathLike,
    *,
    sites: Sites = None,
    start: Any = None,
    end: Any = None,
    sweeps: int | str | Iterable[int] | None = None,
    fields: str | Iterable[str] | None = None,
    max_range_km: float | None = None,
    drop_repeats: bool = False,
    compress: bool = True,
    wrap_phase: bool = False,
    force: bool = False,
    storage_options: Options = None,
    output_options: Options = None,
    progress: Progress | None = None,
    **compute: Any,
) -> Outputs:
    """Write UF and parameter files in GPM-GV's layout. Files that are current are skipped.

    `drop_repeats` leaves out SAILS and MRLE sweeps. `wrap_phase` puts PH on 0..360, as RSL's C
    version needs. `compute` is client, workers, scheduler, cluster or timeout, as for `reprocess`.
    """
    chosen = Slice.of(sweeps, fields, max_range_km, drop_repeats)
    folders = Folder(store, storage_options), Folder(output, output_options)
    job = _Export(*folders, chosen, ".uf.gz" if compress else ".uf", wrap_phase, force)
    return write_slice(job, Selection.of(sites, start, end), Compute(**compute), progress)


def export_cfradial(
    store: PathLike,
    output: PathLike,
    *,
    sites: Sites = None,
    start: Any = None,
    end: Any = None,
    sweeps: int | str | Iterable[int] | None = None,
    fields: str | Iterable[str] | None = None,
    max_range_km: float | None = None,
    drop_repeats: bool = False,
    force: bool = False,
    storage_options: Options = None,
    output_options: Options = None,
    progress: Progress | None = None,
    **compute: Any,
) -> Outputs:
    """As `export_uf`, but CfRadial 1.4 with `qc_flags`."""
    chosen = Slice.of(sweeps, fields, max_range_km, drop_repeats)
    job = _Export(Folder(store, storage_options), Folder(output, output_options), chosen, ".nc", False, force)
    return write_slice(job, Selection.of(sites, start, end), Compute(**compute), progress)


@dataclass
class _Export(SliceJob):
    ending: str
    wrap_phase: bool
    force: bool

    def warm_up(self) -> None:
        from . import uf  # noqa: F401

    def process(self, item: StoredVolume, fetched: Any) -> Written:
        rows, result = item.rows(self.store), Written()
        identity = hashlib.sha256(
            repr(
                (item.content_id, rows[0]["reader_revision"], self.slice, self.ending, self.wrap_phase, _REVISION)
            ).encode()
        ).hexdigest()[:16]
        for suffix, numbers, part in self._files(item, rows):
            stem = file_stem(item, "CfRadial" if self.ending == ".nc" else "1CUF") + suffix
            key, parameters = stem + self.ending, f"{stem}_params.txt"
            if (
                not self.force
                and identity.encode() in (self.output.read(parameters) or b"")
                and self.output.read(key, 0, 1)
            ):
                result.current.append(key)
                continue
            names = [*(self.slice.fields or FIELDS), *(_FLAGS if self.ending == ".nc" else ())]
            volume = self.slice.cropped(item.load(self.store, names, numbers, rows))
            data = self._encode(
                volume, [name for name in names if any(name in s.fields for s in volume.sweeps)], result, part
            )
            # The parameter file vouches for the data file, so it goes first and comes back last.
            outdated = (
                [] if self.ending == ".nc" else [stem + ending for ending in (".uf", ".uf.gz") if ending != self.ending]
            )
            self.output.delete([parameters, *outdated])
            self.output.write({key: data})
            self.output.write({parameters: _parameter_file(volume, identity).encode()})
            result.written.append(key)
        return result

    def _files(self, item: StoredVolume, rows: list[Row]) -> Iterator[tuple[str, list[int], bool]]:
        """The end of each file's name, its sweeps, and whether it has only some of the volume's range grids.

        CfRadial allows several grids in a file, but Py-ART and xradar would put all sweeps on one.
        """
        for rhi in (False, True):
            grids: dict[object, list[int]] = {}
            for number in self.slice.sweep_numbers(item, rows, rhi):
                grid = next(
                    s.grid for (s, _), row in zip(item.places, rows, strict=True) if number in row["sweep_number"]
                )
                grids.setdefault(replace(grid, mode="") if self.ending == ".nc" else None, []).append(number)
            names: list[str] = []
            for key, numbers in grids.items():
                names.append(stack_name(key, names) if isinstance(key, Grid) and len(grids) > 1 else "")
                yield names[-1] + "_rhi" * rhi, numbers, len(grids) > 1

    def _encode(self, volume: Volume, names: list[str], result: Written, part: bool) -> bytes:
        if self.ending == ".nc":
            from .cfradial import encode_cfradial

            return encode_cfradial(volume, names, part=part)
        from .uf import encode_uf, range_drift

        if max(map(range_drift, volume.sweeps)) > 0.1:
            result.warnings.append(
                "UF's whole metres displace the far gates by over a tenth of a gate; CfRadial is exact"
            )
        for place, sweep in enumerate(volume.sweeps):
            phase = sweep.values("PH") if "PH" in sweep.fields else np.zeros(1)
            if np.fmin.reduce(phase, None) < 0 or np.fmax.reduce(phase, None) > 360:
                if not self.wrap_phase:
                    result.warnings.append(
                        "PH leaves 0..360, which RSL's C version cannot hold; --wrap-phase folds it back"
                    )
                    break
                volume.sweeps[place] = replace(sweep, fields=sweep.fields | {"PH": phase % 360})
        data = encode_uf(volume, names)
        return gzip.compress(data, 3, mtime=0) if self.ending == ".uf.gz" else data


def _parameter_file(volume: Volume, identity: str) -> str:
    attrs = volume.attrs
    notes = {
        "Site": volume.site,
        "Volume": iso(volume.time) + (" (partial)" if volume.partial else ""),
        "Source": attrs["source"],
        "Sounding": attrs["sounding"],
        "Melting_Level": attrs["sounding"] and f"{attrs['melting_level'] / 1000:.3f} KM",
        "Skipped_Tests": attrs["skipped_tests"],
        "Software": f"dpqc-dask {attrs['package_version']}, exported by {__version__}",
        "Export_ID": identity,
    }
    settings = Settings.model_validate_json(attrs["settings"])
    return format_parameter_file(settings, volume.time, attrs["melting_level"], notes)
