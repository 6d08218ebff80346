"""The commands that make files and pictures for people and downstream tools."""

import os
from contextlib import suppress
from dataclasses import fields
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..model.errors import DpqcError, UsageError
from ..model.options import takes
from ..model.text import counted
from . import options as o
from .output import progress_bar, say, say_failures

if TYPE_CHECKING:
    from ..stacks.file_outputs import Outputs

_LISTED_PICTURES = 5


@takes(o.Slicing, o.Computing)
def export(
    store: o.Store,
    output: o.OutFolder,
    kind: Annotated[str, Option("--format", metavar="uf|cfradial", help="The file format.")] = "uf",
    drop_repeats: Annotated[
        bool, Option("--drop-repeats", help="Leave out repeated low sweeps (SAILS, MRLE).")
    ] = False,
    gzip: Annotated[bool, Option(help="Compress UF files.")] = True,
    wrap_phase: Annotated[
        bool, Option("--wrap-phase", help="Wrap the phase (PH) to 0..360 degrees, as the C version of RSL needs.")
    ] = False,
    force: o.Force = False,
    **options: Any,
) -> None:
    """Write a store's volumes as UF or CfRadial files.

    Each file comes with a QC parameter file, which records its settings.

    Examples:
        dpqc export clean.zarr -o uf
        dpqc export clean.zarr -o nc --format cfradial --sweeps 0-1 --fields CZ,DR,RH
    """
    if kind.lower() not in ("uf", "cfradial") or (wrap_phase and kind.lower() != "uf"):
        raise UsageError("--format takes uf or cfradial, and --wrap-phase is only for uf")
    from ..export.run import export_cfradial, export_uf

    write: Any = export_uf if kind.lower() == "uf" else export_cfradial
    only_uf = {"compress": gzip, "wrap_phase": wrap_phase} if write is export_uf else {}
    with progress_bar("volumes") as progress:
        outputs = write(store, output, drop_repeats=drop_repeats, force=force, progress=progress, **options, **only_uf)
    _say_outputs(outputs, output, "file")


@takes(o.Slicing, o.Reading, o.Computing)
def plot(
    inputs: Annotated[list[str], Argument(metavar="INPUT...", help="One store, or radar files as for dpqc run.")],
    output: o.OutFolder = "plots",
    qc: Annotated[
        bool | None,
        Option(
            "--qc/--no-qc", help="Clean radar files first. [default: only if settings are given]", show_default=False
        ),
    ] = None,
    **options: Any,
) -> None:
    """Draw the fields of a store or of radar files.

    Each picture shows one sweep. Without --sweeps, these are the lowest PPI and all RHIs of each volume. Radar files
    are drawn as recorded, unless you give --qc or any settings.

    Examples:
        dpqc plot KTLX20130520_201643_V06.gz
        dpqc plot radar/ --set rain_rate.enabled=true --fields CZ,RR
        dpqc plot clean.zarr -o plots --sweeps 0-1 --max-range-km 100
    """
    from ..analysis.file_plots import plot_files
    from ..analysis.quicklook import plot_store

    reading = {one.name for one in fields(o.Reading)}
    has_settings = any(options[name] is not None for name in reading - {"anon"})
    with progress_bar("volumes") as progress:
        if len(inputs) > 1 or not _names_a_store(inputs[0], options["anon"]):
            qc = has_settings if qc is None else qc
            outputs = plot_files(inputs, output, qc=qc, progress=progress, **o.for_python(options))
        elif has_settings or qc is not None:
            raise UsageError(f"{inputs[0]} is a store, and is drawn as stored; --qc and settings are for radar files")
        else:
            chosen = {name: value for name, value in options.items() if name not in reading}
            access = {"anon": True} if options["anon"] else None
            outputs = plot_store(inputs[0], output, progress=progress, storage_options=access, **chosen)
    for picture in outputs.written if len(outputs.written) <= _LISTED_PICTURES else ():
        say(picture)
    _say_outputs(outputs, output, "picture")


def _names_a_store(name: str, anon: bool) -> bool:
    """Whether the name is that of a store, even a missing or damaged one, so that the error speaks of a store."""
    from ..catalog.raw_stores import is_store
    from ..files.storage import Folder
    from ..store.metadata import NODE, is_ours

    if name.rstrip("/").lower().endswith(".zarr") or is_store(name, {"anon": True} if anon else None):
        return True
    if name.startswith(("http://", "https://")):  # a web server lists no folders, and `is_store` never asks one
        with suppress(DpqcError):
            return Folder(name).read(NODE) is not None
    return os.path.isdir(name) and is_ours(Folder(name))


def _say_outputs(outputs: "Outputs", folder: str, noun: str) -> None:
    others = {"up to date": len(outputs.up_to_date), "failed": len(outputs.failed)}
    say(
        f"{folder}: wrote {counted(len(outputs.written), noun)}"
        + "".join(f", {n:,} {label}" for label, n in others.items() if n)
    )
    say_failures(outputs.failed)


@takes(o.Reading)
def explain(
    file: Annotated[str, Argument(metavar="FILE", help="A radar file or URL.")],
    output: Annotated[str, Option("--output", "-o", metavar="PNG", help="The picture to write: .png, .pdf or .svg.")],
    sweep: Annotated[
        int | None, Option(metavar="N", help="The sweep to draw, counted from 0. [default: the lowest]")
    ] = None,
    max_range_km: o.MaxRange = None,
    dpi: Annotated[int, Option(metavar="N", help="The picture's resolution.")] = 150,
    **options: Any,
) -> None:
    """Draw what each test does to one sweep of a radar file.

    Examples:
        dpqc explain KTLX20130520_201643_V06.gz -o tests.png --set rh.min=0.9
    """
    from ..analysis import explanation

    explanation.explain(file, output, sweep=sweep, max_range_km=max_range_km, dpi=dpi, **o.for_python(options))
    say(f"wrote {output}")
