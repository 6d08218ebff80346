"""The commands that make and inspect stores."""

import json
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ..model.errors import UsageError
from ..model.options import picked, takes
from ..model.text import counted
from . import options as o
from .output import progress_bar, say, say_failures, say_table
from .reviewing import review_command

if TYPE_CHECKING:
    from ..run.runner import Summary


_Output = Annotated[
    str | None, typer.Option("--output", "-o", metavar="STORE", help="The store to write: a path or URL.")
]
_DryRun = Annotated[bool, typer.Option("--dry-run", help="Only count the volumes and bytes to process.")]
_Review = Annotated[
    str | None, typer.Option("--review", metavar="FILE", help="Use the windows that dpqc review saved in this file.")
]
_NoReview = Annotated[bool, typer.Option("--no-review", help="Ignore the changes saved with dpqc review.")]


@takes(o.Requesting, o.Computing)
def run(
    inputs: o.Inputs, output: _Output = None, dry_run: _DryRun = False, force: o.Force = False,
    review: _Review = None, no_review: _NoReview = False, **options: Any,
) -> None:  # fmt: skip
    """Quality control radar files into a Zarr store.

    The input may also be a raw store from dpqc ingest. If a run is interrupted, or its files or settings change, type
    the command again: it processes only the volumes that are missing or out of date.

    Examples:
        dpqc run radar/ -o clean.zarr
        dpqc run radar/ -o clean.zarr --profile auto --set rain_rate.enabled=true
        dpqc run catalog.toml -o clean.zarr --site KTLX --start 2013-05-20
    """
    if review and no_review:
        raise UsageError("give either --review or --no-review")
    _process(inputs, output, dry_run, force, options | {"review": review or not no_review}, raw=False)


@takes(o.Requesting, o.Computing, without=("soundings", "calibration", "plugins", "clutter_map"))
def ingest(
    inputs: o.Inputs, output: _Output = None, dry_run: _DryRun = False, force: o.Force = False, **options: Any
) -> None:
    """Copy radar files into a raw store, without QC.

    dpqc run and dpqc whatif read a raw store faster than the files, which helps if you try many settings.

    Examples:
        dpqc ingest radar/ -o raw.zarr
    """
    _process(inputs, output, dry_run, force, options, raw=True)


def _process(
    inputs: list[str], output: str | None, dry_run: bool, force: bool, options: dict[str, Any], raw: bool
) -> None:
    if dry_run:
        _preview(inputs, output, o.for_python(options), force, raw)
        return
    if not output:
        raise UsageError("say where the results go, with -o STORE")
    o.prestart_if_local(options)
    from ..run import reprocessing

    with progress_bar("volumes") as progress:
        verb = reprocessing.ingest if raw else reprocessing.reprocess
        summary = verb(inputs, output, force=force, progress=progress, **o.for_python(options))
    _say_summary(summary, output)


def _preview(inputs: list[str], output: str | None, request: dict[str, Any], force: bool, raw: bool) -> None:
    from ..catalog.inputs import Request, gather
    from ..files.storage import Folder
    from ..run.preview import preview
    from ..run.reprocessing import use_reviews

    campaign, store = gather(inputs, picked(Request, request)), Folder(output) if output else None
    if store and not raw:
        use_reviews(store, campaign, request["review"])
    loads = preview(campaign, store, force, raw=raw)
    rows = [(site, load.volumes, load.bytes, load.to_do) for site, load in loads.items()]
    total = ("total", *(sum(row[column] for row in rows) for column in (1, 2, 3)))  # type: ignore[misc]
    say_table(
        ("site", "volumes", "bytes", "to do"), ([str(row[0]), *(f"{n:,}" for n in row[1:])] for row in (*rows, total))
    )


def _say_summary(summary: "Summary", store: str) -> None:
    others = {
        "up to date": summary.up_to_date, "found twice": summary.duplicates, "left as edited": summary.edited,
        "outside the selection": summary.outside_selection, "failed": len(summary.failed),
    }  # fmt: skip
    partial = f" ({summary.partial:,} partial)" if summary.partial else ""
    say(
        f"{store}: processed {counted(summary.processed, 'volume')}{partial} in {summary.seconds:.1f} s"
        + "".join(f", {number:,} {label}" for label, number in others.items() if number)
    )
    if summary.slow_decoder:
        say(f"{counted(summary.slow_decoder, 'volume')} fell back from recast-radar to Py-ART, which is far slower")
    if summary.echo_gates:
        share = summary.kept_gates / summary.echo_gates
        say(f"kept {share:.1%} of {summary.echo_gates:,} gates with echo, from {counted(len(summary.sites), 'site')}")
    say_failures(summary.failed)


def status(store: o.Store, as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False) -> None:
    """Show what a store holds, and which files failed.

    Examples:
        dpqc status clean.zarr
    """
    from ..upkeep.status import store_status

    state = store_status(store)
    if as_json:
        typer.echo(json.dumps(state, indent=2))
        return
    sets = counted(state["distinct_settings"], "set")
    say(f"{state['store']}: {counted(state['volumes'], 'raw ' * state['raw'] + 'volume')}, {sets} of settings")
    counts = ("volumes", "partial", "unfinished")
    say_table(
        ("site", "stacks", "first", "last", "tests skipped", *counts),
        (
            [name, " ".join(site["stacks"]), site["first"] or "", site["last"] or "", " ".join(site["skipped_tests"])]
            + [f"{site[key]:,}" for key in counts]
            for name, site in state["sites"].items()
        ),
        text_columns=5,
    )
    for name, site in state["sites"].items():
        for correction, volumes in site["corrections"].items():
            say(f"corrected: {name}, {counted(volumes, 'volume')}: {correction}")
        for weights, volumes in site["auto_weights"].items():
            say(f"cleaned by auto: {name}, {counted(volumes, 'volume')}: weights {weights}")
        for edit, volumes in site["edits"].items():
            say(f"edited: {name}, {counted(volumes, 'volume')}: {edit}")
    for name, site in state["sites"].items():
        if site["unused_fields"]:
            say(f"fields not used: {name}: {', '.join(site['unused_fields'])}")
    for failure in state["failed"]:
        say(f"failed: {failure['source']}: {failure['cause']}")


@takes(o.Setting)
def settings(**options: Any) -> None:
    """Print every setting, with its value and meaning.

    The output is TOML. Save and edit it, then pass it to dpqc run with --settings.

    Examples:
        dpqc settings
        dpqc settings --profile enhanced --set rh.min=0.85 > mine.toml
    """
    from ..settings import load_settings

    typer.echo(load_settings(options.pop("settings"), **o.for_python(options)).to_toml(), nl=False)


def demo(output: o.OutFolder = "dpqc-demo", workers: o.Workers = None) -> None:
    """Try the whole package on simulated radar data.

    The demo simulates two radars, cleans their volumes, and writes pictures, tables and exports. It needs no network.

    Examples:
        dpqc demo
    """
    o.prestart_if_local({"workers": workers})
    from ..demo import run_demo

    say("These data are simulated: two radars with rain, a melting layer, insects, clutter, AP and a spike.")
    with progress_bar("volumes") as progress:
        summary, products = run_demo(output, workers, progress)
    _say_summary(summary, products["store"])
    say_table(("made", "where"), products.items(), text_columns=2)
    say("\nTo look through the volumes, and remove the spikes that are left:")
    say(review_command(products["store"], products["catalog"]))
