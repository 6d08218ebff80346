"""The command that serves the review."""

import os
import shlex
from typing import Annotated, Any

from typer import Option, echo

from ..model.options import takes
from . import options as o
from .output import tell


def review_command(store: str, catalog: str) -> str:
    return shlex.join(["dpqc", "review", store, "--catalog", catalog])


@takes(o.Computing)
def review(
    store: o.Store,
    catalog: Annotated[
        str | None,
        Option(metavar="FILE", help="The catalog to save changes in. [default: NAME.review.toml beside NAME.zarr]"),
    ] = None,
    read_only: Annotated[bool, Option("--read-only", help="Change neither the store nor the catalog.")] = False,
    port: Annotated[
        int | None,
        Option(metavar="N", min=0, max=65535, help="The port on 127.0.0.1. [default: 8790, or the next free one]"),
    ] = None,
    anon: o.Anon = False,
    plugins: o.Plugin = None,
    **options: Any,
) -> None:
    """Step through a store in a browser, and correct the QC.

    Try sectors, thresholds and profiles on the volume that is shown. Save a change for some sites and times, and
    reprocess those volumes. Every later dpqc run into the store uses the saved changes.

    Examples:
        dpqc review clean.zarr
        dpqc review clean.zarr --catalog catalog.toml
    """
    os.environ.setdefault("DPQC_RETRY_SECONDS", "5")  # someone is waiting for the answer
    tell("Opening the store...")
    from ..review.saving import Desk
    from ..review.server import listen, serve
    from ..workers.clusters import Compute

    if all(options[name] is None for name in ("workers", "scheduler", "cluster")):
        options["workers"] = 0  # most reprocessing is done before a cluster would have started
    compute = Compute(**options)
    sockets = listen(port)
    desk = Desk(store, catalog, read_only, compute, plugins, {"anon": True} if anon else None)

    def announce(address: str, port: int) -> None:
        echo(address)  # `say` would take its token for a secret, and drop it
        tell("Open that address in a browser. Ctrl-C ends the review.")
        tell(
            f"If your browser is on another machine, first run this there: ssh -L {port}:127.0.0.1:{port} THIS_MACHINE"
        )

    serve(desk, sockets, announce)
