"""`reprocess` and `ingest`: from files into a store."""

import logging
import time
from typing import Any

from ..catalog.inputs import Campaign, Inputs, Request, gather
from ..catalog.reviews import add_reviews, adopt
from ..files.storage import Folder, Options, PathLike
from ..model.options import picked, takes
from ..settings import Settings
from ..store import metadata
from ..workers.clusters import Compute
from ..workers.dispatch import Progress
from .runner import Run, Summary, require_kind

log = logging.getLogger(__name__)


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
    review: PathLike | bool = True,
    **options: Any,
) -> Summary:
    """Quality control all volumes of the inputs into a store, as `dpqc run` does.

    Volumes whose source and settings are unchanged are skipped. Files that fail are listed in the
    summary and never stop the rest. It runs on `client`, else on the current dask client, else on a
    local cluster; `workers=0` runs in this process.

    The windows that were saved in a review of the store apply too. `review` names another file of them, or with
    False leaves them out.
    """
    return _run(
        inputs, Folder(store, storage_options), force, progress, options | {"settings": settings}, client, False, review
    )


@takes(Request, Compute, without=("soundings", "calibration", "plugins", "clutter_map"))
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
    review: PathLike | bool = False,
) -> Summary:
    started, compute = time.monotonic(), picked(Compute, options, client=client)
    require_kind(store, raw)  # before a long listing
    campaign = gather(inputs, picked(Request, options))
    for plan in campaign.plans if raw else ():
        plan.melting, plan.offsets = None, {}
    use_reviews(store, campaign, review)
    if not isinstance(review, bool):
        metadata.create(store)
        adopt(store, review)
    return Run(store, campaign, force, progress, raw, tells_changes=not raw).complete(compute, started)


def use_reviews(store: Folder, campaign: Campaign, review: PathLike | bool) -> None:
    for location, windows in add_reviews(store, campaign.plans, review).items():
        log.info(f"using {windows} reviewed window{'s' * (windows > 1)} from {location}; --no-review leaves them out")
