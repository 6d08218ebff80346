"""`export_uf` and `export_cfradial`: a slice of a store as files, in parallel."""

import gzip
import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..files.storage import PathLike
from ..model.options import takes
from ..model.times import iso
from ..model.version import package_version
from ..model.volume import Grid, Volume
from ..settings import Settings
from ..settings.model import plugin_values
from ..settings.parameter_file import format_parameter_file
from ..settings.render import toml_value
from ..stacks.file_outputs import Choice, Outputs, SliceJob, Written, file_stem, write_slice
from ..store.layout import stack_name
from ..store.packed_volume import Row
from ..store.volumes import StoredVolume
from ..workers.clusters import Compute

_REVISION = 2  # raise it when a correction changes the files, so that they are written again
_FLAGS = ("qc_flags", "qc_restored")


@takes(Choice, Compute)
def export_uf(
    store: Any, output: PathLike, *, drop_repeats: bool = False, compress: bool = True, wrap_phase: bool = False,
    force: bool = False, **options: Any,
) -> Outputs:  # fmt: skip
    """Write a UF file and a parameter file for each volume, with the folders and names of GPM Ground Validation.

    Parameters
    ----------
    store : path, URL, xarray.Dataset or xarray.DataTree
        A store, or any slice of stacks. From a store, files that are up to date are skipped. A slice is always
        written, with its values as they are.
    output : path or URL
        The folder to write into.
    drop_repeats : bool
        Leave out sweeps that repeat an elevation (SAILS and MRLE).
    compress : bool
        Write .uf.gz, or else .uf.
    wrap_phase : bool
        Fold PH into 0 to 360 degrees, which the C version of NASA's RSL needs.
    force : bool
        Also write files that are up to date.
    sweeps : int, list of int or str, optional
        Only these sweeps, counted from 0, such as ``[0, 1]`` or ``"0,2-4"``.
    fields : str or list of str, optional
        Only these fields.
    max_range_km : float, optional
        Leave out the gates beyond this range.
    output_options : dict, optional
        fsspec's options for the output.
    sites, start, end, storage_options, progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Outputs
        `written` and `up_to_date` are lists of paths. `failed` is a dict with the cause for each volume that failed.

    Examples
    --------
    >>> from dpqc_dask import export_uf
    >>> made = export_uf("dpqc-demo/demo.zarr", "simb-uf", sites="SIMB", fields=["CZ", "DR"], workers=0)
    >>> min(made.written)
    '.../simb-uf/SIMB/1CUF/2024/0601/SIMB_2024_0601_180000.uf.gz'
    """
    job = partial(_Export, ending=".uf.gz" if compress else ".uf", wrap_phase=wrap_phase, force=force)
    return write_slice(job, store, output, options | {"drop_repeats": drop_repeats}, provenance=True)


@takes(Choice, Compute)
def export_cfradial(
    store: Any, output: PathLike, *, drop_repeats: bool = False, force: bool = False, **options: Any
) -> Outputs:
    """Write a CfRadial 1.4 file, with `qc_flags`, and a parameter file for each volume.

    Parameters
    ----------
    store, output, drop_repeats, force, sweeps, fields, max_range_km, output_options
        As for `export_uf`.
    sites, start, end, storage_options, progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Outputs
        As for `export_uf`.

    Examples
    --------
    >>> from dpqc_dask import export_cfradial
    >>> made = export_cfradial("dpqc-demo/demo.zarr", "simb-nc", sites="SIMB", sweeps=0, workers=0)
    >>> min(made.written)
    '.../simb-nc/SIMB/CfRadial/2024/0601/SIMB_2024_0601_180000.nc'
    """
    job = partial(_Export, ending=".nc", wrap_phase=False, force=force)
    return write_slice(job, store, output, options | {"drop_repeats": drop_repeats}, provenance=True)


@dataclass
class _Export(SliceJob):
    ending: str
    wrap_phase: bool
    force: bool

    def process(self, item: StoredVolume, fetched: Any) -> Written:
        rows, result = item.rows(self.store), Written()
        made_of = item.content_id, rows[0].get("reader_revision"), self.slice, self.ending, self.wrap_phase, _REVISION
        identity = hashlib.sha256(repr(made_of).encode()).hexdigest()[:16] if item.content_id else ""
        for suffix, numbers, part in self._files(item, rows):
            stem = file_stem(item, "CfRadial" if self.ending == ".nc" else "1CUF") + suffix
            key, parameters = stem + self.ending, f"{stem}_params.txt"
            if (
                not self.force
                and identity
                and identity.encode() in (self.output.read(parameters) or b"")
                and self.output.read(key, 0, 1)
            ):
                result.current.append(key)
                continue
            names = [*self.slice.names(item), *(_FLAGS if self.ending == ".nc" else ())]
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
        from .uf import UnfitError, encode_uf, fields_that_fit, range_drift

        if long := [name for name in names if len(name) > 2]:
            if self.slice.fields:
                raise UnfitError(f"UF's names have two letters, and {long[0]} has more; use --format cfradial")
            result.warnings.append(f"{', '.join(long)} is left out, since UF's names have two letters")
            names = [name for name in names if name not in long]
        if not self.slice.fields and (fitting := fields_that_fit(volume, names)) != names:
            left = ", ".join(name for name in names if name not in fitting)
            result.warnings.append(
                f"UF has no room for {left}; --fields chooses others, and --max-range-km or CfRadial makes room"
            )
            names = fitting
        if max(map(range_drift, volume.sweeps)) > 0.1:
            result.warnings.append(
                "UF rounds the gate spacing to whole metres, which displaces the far gates by over a tenth of a gate; "
                "CfRadial is exact"
            )
        for place, sweep in enumerate(volume.sweeps):
            phase = sweep.values("PH") if "PH" in sweep.fields else np.zeros(1)
            if np.fmin.reduce(phase, None) < 0 or np.fmax.reduce(phase, None) > 360:
                if not self.wrap_phase:
                    result.warnings.append(
                        "PH has values outside 0..360, which RSL's C version cannot hold; --wrap-phase folds it back"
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
        "Software": f"dpqc-dask {attrs['package_version'] or package_version()}, exported by {package_version()}",
        "Plugins": " ".join(
            [
                attrs.get("plugins", ""),
                *(f"{key}={toml_value(value)}" for key, value in plugin_values(attrs["settings"] or "{}").items()),
            ]
        ).strip(),
        "Edited": attrs.get("edited", "") if identity else "exported from arrays, with the values that they had",
        "Export_ID": identity,
    }
    if "rh" not in json.loads(attrs["settings"] or "{}"):
        notes = {"QC": "none is recorded for these values"} | notes
        return "".join(f"{label + ':':<23} {' '.join(text.split())}\n" for label, text in notes.items() if text)
    settings = Settings.recorded(attrs["settings"])
    return format_parameter_file(settings, volume.time, attrs["melting_level"], notes)
