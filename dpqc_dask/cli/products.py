"""The commands that make files and pictures for people and downstream tools."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..model.errors import UsageError
from ..model.options import takes
from . import options as o
from .output import counted, progress_bar, say, say_failures

if TYPE_CHECKING:
    from ..stacks.file_outputs import Outputs


@takes(o.Slicing, o.Computing)
def export(
    store: o.Store,
    output: o.OutFolder,
    kind: Annotated[str, Option("--format", metavar="uf|cfradial", help="The file format.")] = "uf",
    drop_repeats: Annotated[bool, Option("--drop-repeats", help="Leave out SAILS and MRLE sweeps.")] = False,
    gzip: Annotated[bool, Option(help="Compress UF files.")] = True,
    wrap_phase: Annotated[bool, Option("--wrap-phase", help="Put PH on 0..360, for RSL's C version.")] = False,
    force: o.Force = False,
    **options: Any,
) -> None:
    """Write a slice of a store as UF or CfRadial, each with its QC parameter file."""
    if kind.lower() not in ("uf", "cfradial") or (wrap_phase and kind.lower() != "uf"):
        raise UsageError("--format takes uf or cfradial, and --wrap-phase is only for uf")
    from ..export.run import export_cfradial, export_uf

    write: Any = export_uf if kind.lower() == "uf" else export_cfradial
    only_uf = {"compress": gzip, "wrap_phase": wrap_phase} if write is export_uf else {}
    with progress_bar("volumes") as progress:
        outputs = write(store, output, drop_repeats=drop_repeats, force=force, progress=progress, **options, **only_uf)
    _say_outputs(outputs, output, "file")


@takes(o.Slicing, o.Computing)
def plot(store: o.Store, output: o.OutFolder, **options: Any) -> None:
    """Draw quick-looks of all fields; by default for each volume's lowest PPI and all its RHIs."""
    from ..analysis.quicklook import plot_store

    with progress_bar("volumes") as progress:
        outputs = plot_store(store, output, progress=progress, **options)
    _say_outputs(outputs, output, "picture")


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
    output: Annotated[str, Option("--output", "-o", metavar="PNG", help="Or a .pdf or .svg file.")],
    sweep: Annotated[int | None, Option(metavar="N", help="Counted from 0. [default: the lowest]")] = None,
    max_range_km: o.MaxRange = None,
    dpi: Annotated[int, Option(metavar="N", help="The picture's resolution.")] = 150,
    **options: Any,
) -> None:
    """Draw what each test does to one sweep of a radar file."""
    from ..analysis import explanation

    explanation.explain(file, output, sweep=sweep, max_range_km=max_range_km, dpi=dpi, **o.for_python(options))
    say(f"wrote {output}")
