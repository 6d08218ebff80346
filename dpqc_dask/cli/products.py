"""The commands that make files and pictures for people and downstream tools."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from ..errors import UsageError
from . import options as o
from .output import counted, progress_bar, say, say_failures

if TYPE_CHECKING:
    from ..campaign.outputs import Outputs


def export(
    store: o.Store,
    output: o.OutFolder,
    kind: Annotated[str, Option("--format", metavar="uf|cfradial", help="The file format.")] = "uf",
    site: o.Site = None,
    start: o.Start = None,
    end: o.End = None,
    sweeps: o.Sweeps = None,
    fields: o.Fields = None,
    max_range_km: o.MaxRange = None,
    drop_repeats: Annotated[bool, Option("--drop-repeats", help="Leave out SAILS and MRLE sweeps.")] = False,
    gzip: Annotated[bool, Option(help="Compress UF files.")] = True,
    wrap_phase: Annotated[bool, Option("--wrap-phase", help="Put PH on 0..360, for RSL's C version.")] = False,
    force: o.Force = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = 300,
) -> None:
    """Write a slice of a store as UF or CfRadial, each with its QC parameter file."""
    if kind.lower() not in ("uf", "cfradial") or (wrap_phase and kind.lower() != "uf"):
        raise UsageError("--format takes uf or cfradial, and --wrap-phase is only for uf")
    from ..export.run import export_cfradial, export_uf

    write: Any = export_uf if kind.lower() == "uf" else export_cfradial
    only_uf = {"compress": gzip, "wrap_phase": wrap_phase} if write is export_uf else {}
    with progress_bar("volumes") as progress:
        outputs = write(
            store, output, sites=site, start=start, end=end, sweeps=sweeps, fields=fields, max_range_km=max_range_km,
            drop_repeats=drop_repeats, force=force, progress=progress, workers=workers, scheduler=scheduler,
            cluster=cluster, timeout=timeout, **only_uf,
        )  # fmt: skip
    _say_outputs(outputs, output, "file")


def plot(
    store: o.Store,
    output: o.OutFolder,
    site: o.Site = None,
    start: o.Start = None,
    end: o.End = None,
    sweeps: o.Sweeps = None,
    fields: o.Fields = None,
    max_range_km: o.MaxRange = None,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    cluster: o.Cluster = None,
    timeout: o.Timeout = 300,
) -> None:
    """Draw quick-looks of all fields; by default for each volume's lowest PPI and all its RHIs."""
    from ..analysis.quicklook import plot_store

    with progress_bar("volumes") as progress:
        outputs = plot_store(
            store, output, sites=site, start=start, end=end, sweeps=sweeps, fields=fields, max_range_km=max_range_km,
            progress=progress, workers=workers, scheduler=scheduler, cluster=cluster, timeout=timeout,
        )  # fmt: skip
    _say_outputs(outputs, output, "picture")


def _say_outputs(outputs: "Outputs", folder: str, noun: str) -> None:
    others = {"up to date": len(outputs.up_to_date), "failed": len(outputs.failed)}
    say(
        f"{folder}: wrote {counted(len(outputs.written), noun)}"
        + "".join(f", {n:,} {label}" for label, n in others.items() if n)
    )
    say_failures(outputs.failed)


def explain(
    file: Annotated[str, Argument(metavar="FILE", help="A radar file or URL.")],
    output: Annotated[str, Option("--output", "-o", metavar="PNG", help="Or a .pdf or .svg file.")],
    sweep: Annotated[int | None, Option(metavar="N", help="Counted from 0. [default: the lowest]")] = None,
    settings: o.SettingsFile = None,
    overrides: o.Set = None,
    soundings: o.Soundings = None,
    max_range_km: o.MaxRange = None,
    dpi: Annotated[int, Option(metavar="N", help="The picture's resolution.")] = 150,
    anon: o.Anon = False,
) -> None:
    """Draw what each test does to one sweep of a radar file."""
    from ..analysis import explanation

    explanation.explain(
        file, output, settings, sweep=sweep, overrides=overrides or (), soundings=soundings,
        max_range_km=max_range_km, dpi=dpi, source_options=o.source_options(anon),
    )  # fmt: skip
    say(f"wrote {output}")
