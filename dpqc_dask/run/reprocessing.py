"""`reprocess` and `ingest`: from files into a store."""

import time
from typing import Any

from ..catalog.inputs import Inputs, Request, gather
from ..files.storage import Folder, Options, PathLike
from ..model.options import picked, takes
from ..settings import Settings
from ..workers.clusters import Compute
from ..workers.dispatch import Progress
from .runner import Run, Summary, require_kind


@takes(Request, Compute)
def reprocess(
    inputs: Inputs,
    store: PathLike,
    settings: Settings | PathLike | None = None,
    client: Any = None,
    *,
    storage_options: Options = None,
    force: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Summary:
    """Quality control all volumes of the inputs into a store, as `dpqc run` does.

    Volumes whose source and settings are unchanged are skipped. Files that fail are listed in the
    summary and never stop the rest. It runs on `client`, else on the current dask client, else on a
    local cluster; `workers=0` runs in this process.
    """
    return _run(
        inputs, Folder(store, storage_options), force, progress, options | {"settings": settings}, client, False
    )


@takes(Request, Compute, without=("soundings", "calibration", "plugins"))
def ingest(
    inputs: Inputs, store: PathLike, settings: Settings | PathLike | None = None, client: Any = None, *,
    storage_options: Options = None, force: bool = False, progress: Progress | None = None, **options: Any,
) -> Summary:  # fmt: skip
    """Stack all volumes of the inputs with no QC, as `dpqc ingest` does. That store is then an input like any other.

    Of the settings, only `max_range_km`, `fields`, `radar` and `reading` act here. All else is as in `reprocess`.
    """
    return _run(inputs, Folder(store, storage_options), force, progress, options | {"settings": settings}, client, True)


def _run(
    inputs: Inputs,
    store: Folder,
    force: bool,
    progress: Progress | None,
    options: dict[str, Any],
    client: Any,
    raw: bool,
) -> Summary:
    started, compute = time.monotonic(), picked(Compute, options, client=client)
    require_kind(store, raw)  # before a long listing
    campaign = gather(inputs, picked(Request, options))
    for plan in campaign.plans if raw else ():
        plan.melting, plan.offsets = None, {}
    return Run(store, campaign, force, progress, raw).complete(compute, started)
