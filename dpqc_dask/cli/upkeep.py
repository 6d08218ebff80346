"""The commands that look after a store."""

from typing import Annotated, Any

import typer

from ..model.options import takes
from . import options as o
from .output import counted, progress_bar, say


@takes(o.Computing)
def verify(
    store: o.Store,
    quick: Annotated[bool, typer.Option("--quick", help="Check shards for presence and size alone.")] = False,
    repair: Annotated[
        bool, typer.Option("--repair", help="Rebuild what can be, and mark the rest to be redone.")
    ] = False,
    **options: Any,
) -> None:
    """Check every object of a store. The status is 0 if it is whole, and 1 if not."""
    from ..upkeep.verification import verify_store

    with progress_bar("volumes") as progress:
        result = verify_store(store, quick=quick, repair=repair, progress=progress, **options)
    for label, problems in (("repaired", result.repaired), ("damaged", result.problems)):
        for problem in problems:
            say(f"{label}: {problem.what}: {problem.cause}")
    if result.whole:
        say(f"{store} is whole: {counted(result.volumes, 'volume')}" + " checked for presence and size" * quick)
        return
    advice = "the same dpqc run as before redoes the marked volumes" if repair else "--repair mends what can be mended"
    say(f"{store} is not whole: {counted(len(result.problems), 'problem')}; {advice}")
    raise typer.Exit(1)


@takes(o.Selecting)
def remove(
    store: o.Store,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only list the volumes.")] = False,
    **options: Any,
) -> None:
    """Take the chosen volumes out of a store, for good."""
    from ..model.times import iso
    from ..upkeep.removal import remove_volumes

    volumes = remove_volumes(store, dry_run=dry_run, **options)
    for volume in volumes:
        say(f"{volume.site} {iso(volume.time) if volume.time else '(time lost)'}  {volume.source}")
    say(f"{store}: {'would remove' if dry_run else 'removed'} {counted(len(volumes), 'volume')}")
