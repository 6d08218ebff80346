"""Single volumes as trees in xradar's layout, whose attributes hold what a stack has in variables."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
import xarray as xr

from ..catalog.listing import Item
from ..catalog.patterns import local_source
from ..catalog.plan import Effective, Resolved
from ..files.storage import Options, PathLike, is_remote
from ..model.flags import DEALIAS_SKIPPED, FOLD_CONFIDENCE
from ..model.selection import Selection
from ..model.volume import PROVENANCE, SWEEP_MODES, VOLUME_NUMBERS, Volume
from ..read.decode import read_file
from ..read.source import Source
from ..run.encoding import software_columns
from ..run.tasks import Loaded, source_columns
from ..settings import Settings, as_settings
from .checksums import as_text, checksum_of, extent_of
from .form import CHECKSUM, TALLY
from .unstacking import Form, Unstacked, Unstacker, sweep_of, volume_of

# These go into the encoding, as xarray does with a file's name. Two copies of a volume are then identical.
_SOURCE = ("source", "source_version", "source_files")
QC_LABELS = ("settings", "settings_id", "qc_height", "package_version")  # apply_qc sets them sweep by sweep


def read_volume(
    path: PathLike | Sequence[PathLike],
    settings: Settings | None = None,
    *,
    max_range_km: float | None = None,
    storage_options: Options = None,
    level2_decoder: str = "auto",
) -> xr.DataTree:
    """Read one radar volume into memory, without QC.

    Parameters
    ----------
    path : path, URL or list of these
        A radar file. For a volume in several files, a list of them, or a folder or tar bundle that holds only them.
    settings : Settings, optional
        Only `max_range_km`, `fields`, `radar` and `reading` are used.
    max_range_km : float, optional
        Leave out the gates beyond this range.
    storage_options : dict, optional
        fsspec's options for a URL, such as ``{"anon": True}``.
    level2_decoder : {"auto", "recast", "pyart"}
        The library that decodes Level II. "auto" tries recast-radar first.

    Returns
    -------
    xarray.DataTree
        The groups `sweep_0`, `sweep_1` and so on, in xradar's layout, with our field names.

    Raises
    ------
    dpqc_dask.errors.ReadError
        If the file cannot be decoded. The message names the file and the cause.

    Examples
    --------
    >>> from dpqc_dask import read_volume
    >>> volume = read_volume("dpqc-demo/radar/SIMA/SIMA_20240601_180000.uf.gz")
    >>> list(volume.children)
    ['sweep_0', 'sweep_1', 'sweep_2']
    >>> volume["sweep_0/DZ"].shape  # rays, gates
    (360, 600)
    """
    settings = as_settings(settings)
    if max_range_km is not None:
        settings = settings.updated({"max_range_km": max_range_km})
    volume = read_file(path, settings, storage_options, level2_decoder)
    paths = [path] if isinstance(path, str | os.PathLike) else path
    named = (source for one in paths for source in Source.named(one, storage_options).contents())
    first, *parts = sorted(
        (s if is_remote(s.url) else replace(s, version=local_source(s.url).version) for s in named),
        key=lambda source: source.name,
    )
    loaded = Loaded(volume, Effective(Resolved(settings)), first)
    sources = source_columns(Item(first, 0, Selection(), parts=tuple(parts)), loaded)
    volume.attrs |= software_columns(volume) | loaded.effective.resolved.raw_columns | sources
    return tree_of(volume, in_attrs=())


def tree_of(
    volume: Volume, tallies: Mapping[int, str] | None = None, in_attrs: Sequence[str] = ("source",)
) -> xr.DataTree:
    """Each sweep repeats the volume's labels, so that it can be taken out. `tallies` are by sweep number."""
    sweeps = [replace(sweep, fields={name: sweep.values(name) for name in sweep.fields}) for sweep in volume.sweeps]
    source = {name: volume.attrs[name] for name in _SOURCE}
    attrs = {name: value for name, value in volume.attrs.items() if name in in_attrs or name not in source}
    tree = (volume := replace(volume, sweeps=sweeps, attrs=attrs)).to_datatree()
    identity = {"site": volume.site, "time_coverage_start": tree["time_coverage_start"].item()}
    labels = {
        name: value for name, value in tree.attrs.items() if name not in ("Conventions", "history", "skipped_tests")
    }
    labels |= {name: getattr(volume, name) for name in VOLUME_NUMBERS if name not in tree["sweep_0"].variables}
    for sweep, node in zip(sweeps, tree.children.values(), strict=True):
        node.attrs |= labels | {CHECKSUM: as_text(checksum_of(volume, sweep, extent_of(volume, sweep)))}
        node.variables["range"].attrs |= identity  # for a single field
        node.variables["range"].encoding |= source
        if tallies:
            node.attrs |= {TALLY: tallies[sweep.number], "skipped_tests": sweep.skipped_tests}
            node.attrs |= {DEALIAS_SKIPPED: 1} if sweep.dealias_skipped else {}
            if sweep.fold_confidence == sweep.fold_confidence:
                node[FOLD_CONFIDENCE] = xr.Variable((), np.float32(sweep.fold_confidence))
    return tree


def facts_of(sweep: xr.Dataset, root: xr.Dataset) -> dict[str, Any]:
    """The labels that a sweep has in its attributes or at its root. Its own variables overrule these."""
    above = dict(root.attrs) | {name: own.values[()] for name, own in root.variables.items() if not own.ndim}
    above.pop("skipped_tests", None)  # the root has their names, for the whole volume
    ranges = sweep.variables["range"]
    source = {name: value for name, value in ranges.encoding.items() if name in _SOURCE}
    facts = {**(source if "source_version" in source else {}), **ranges.attrs, **sweep.attrs, **above}
    if "reader_revision" not in facts:  # not from our readers, so `source` means something else
        facts = {name: value for name, value in facts.items() if name not in PROVENANCE}
    return facts | {name: sweep.attrs[name] for name in QC_LABELS if name in sweep.attrs}


def start_of(facts: Mapping[str, Any], sweeps: Sequence[xr.Dataset]) -> datetime:
    said = str(facts.get("time_coverage_start", "")).strip("b'Z ") if "site" in facts else ""
    start: datetime = np.datetime64(said or min(np.nanmin(sweep["time"].values) for sweep in sweeps), "s").item()
    return start


def mode_of(sweep: xr.Dataset) -> str:
    said = np.ravel(sweep.variables["sweep_mode"].values)[0] if "sweep_mode" in sweep.variables else ""
    said = (said.decode() if isinstance(said, bytes) else str(said)).strip()
    known = {name: mode for mode, name in SWEEP_MODES.items()}
    return known.get(said, "rhi" if "rhi" in said or "elevation" in sweep.dims else "ppi")


def unstacked(sweep: xr.Dataset, root: xr.Dataset) -> tuple[Volume, Unstacked] | None:
    """A volume of this one sweep. None if the sweep is lazy or has no ray."""
    facts, form = facts_of(sweep, root), Form.of(sweep, mode_of(sweep), is_padded=False)
    if (unstacker := Unstacker(sweep, form, facts)).is_lazy:
        return None
    (values,), start = unstacker.task("sweep", 0, range(1))(), start_of(facts, [sweep])
    found = sweep_of(values, form, start)
    return found and (volume_of(str(facts.get("site", "")), start, [(values, form, found)]), found)
