"""The commands that look after a store."""

from typing import Annotated, Any

import typer

from ..model.options import takes
from ..model.text import counted
from . import options as o
from .output import progress_bar, say


@takes(o.Computing)
def verify(
    store: o.Store,
    quick: Annotated[
        bool, typer.Option("--quick", help="Only check that each data file exists and has the right size.")
    ] = False,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild damaged metadata, and mark damaged volumes for the next run.")
    ] = False,
    **options: Any,
) -> None:
    """Check a store for damage, and optionally repair it.

    The exit status is 0 if the store is whole, and 1 if anything is missing or damaged.

    Examples:
        dpqc verify clean.zarr
        dpqc verify clean.zarr --repair
    """
    from ..upkeep.verification import verify_store

    with progress_bar("volumes") as progress:
        result = verify_store(store, quick=quick, repair=repair, progress=progress, **options)
    for label, problems in (("repaired", result.repaired), ("damaged", result.problems)):
        for problem in problems:
            say(f"{label}: {problem.what}: {problem.cause}")
    if result.whole:
        say(f"{store} is whole: {counted(result.volumes, 'volume')}" + " checked for presence and size" * quick)
        return
    advice = "repeat your dpqc run to reprocess the damaged volumes" if repair else "try dpqc verify --repair"
    say(f"{store} is not whole: {counted(len(result.problems), 'problem')}; {advice}")
    raise typer.Exit(1)


@takes(o.Selecting)
def remove(
    store: o.Store,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="List the volumes, and delete nothing.")] = False,
    **options: Any,
) -> None:
    """Delete volumes from a store.

    This cannot be undone, so check the selection with --dry-run first.

    Examples:
        dpqc remove clean.zarr --site KTLX --end 2013-05-19 --dry-run
    """
    from ..model.times import iso
    from ..upkeep.removal import remove_volumes

    volumes = remove_volumes(store, dry_run=dry_run, **options)
    for volume in volumes:
        say(f"{volume.site} {iso(volume.time) if volume.time else '(time lost)'}  {volume.source}")
    say(f"{store}: {'would remove' if dry_run else 'removed'} {counted(len(volumes), 'volume')}")
