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
        str | None, Option(metavar="FILE", help="Where changes are saved; made if need be. [default: beside the store]")
    ] = None,
    read_only: Annotated[bool, Option("--read-only", help="Look and try, but write nothing.")] = False,
    port: Annotated[
        int | None, Option(metavar="N", min=0, max=65535, help="On 127.0.0.1. [default: 8790, or the next free one]")
    ] = None,
    anon: o.Anon = False,
    plugins: o.Plugin = None,
    **options: Any,
) -> None:
    """Step through a store in a browser, try sectors and thresholds, and keep them in a catalog."""
    os.environ.setdefault("DPQC_RETRY_SECONDS", "5")  # someone is waiting for the answer
    from ..review.saving import Desk
    from ..review.server import listen, serve
    from ..workers.clusters import Compute

    if all(options[name] is None for name in ("workers", "scheduler", "cluster")):
        options["workers"] = 0  # most redos are done before a cluster would have started
    compute = Compute(**options)
    sockets = listen(port)
    desk = Desk(store, catalog, read_only, compute, plugins, {"anon": True} if anon else None)

    def announce(address: str, port: int) -> None:
        echo(address)  # `say` would take its token for a secret, and drop it
        tell("Open that address in a browser. Ctrl-C ends the review.")
        tell(f"From another machine, first run there: ssh -L {port}:127.0.0.1:{port} THIS_MACHINE")

    serve(desk, sockets, announce)
