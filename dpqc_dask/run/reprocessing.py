"""`reprocess` and `ingest`: from files into a store."""

import logging
import time
from typing import Any

from ..catalog.inputs import Campaign, Inputs, Request, gather
from ..catalog.reviews import add_reviews, adopt
from ..files.storage import Folder, Options, PathLike
from ..model.options import picked, takes
from ..model.text import counted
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
    """Quality control radar files into a Zarr store, as `dpqc run` does.

    Volumes that the store already has, from the same source and settings, are skipped. A file that fails is listed in
    the summary, and does not stop the others.

    Give at most one of `client`, `workers`, `scheduler` and `cluster`. Without any, the work runs on the current dask
    client, or else on local worker processes.

    Parameters
    ----------
    inputs : path, URL or list of these
        Files, folders, globs, tar bundles, raw stores, catalogs, names of shipped catalogs, or "@FILE" for a list.
    store : path or URL
        The store to make or update.
    settings : Settings or path, optional
        The settings, or a file that `load_settings` reads. By default those of the paper.
    client : distributed.Client, optional
        The dask cluster to run on.
    storage_options : dict, optional
        fsspec's options for the store, such as credentials.
    force : bool
        Reprocess volumes that are up to date, and replace edited ones.
    progress : callable, optional
        Called with the number of volumes that are done, and their total.
    review : bool or path
        Whether to apply the windows that were saved in reviews of this store. A path names another file of windows.
    overrides : list of str or dict, optional
        Settings that win over all others, as `--set` does: ``["rh.min=0.85"]`` or ``{"rh.min": 0.85}``.
    sites : str or list of str, optional
        Only these radars.
    start, end : str or datetime, optional
        Only volumes that start in this period, in UTC. An end includes the whole day, hour or minute that it names.
    soundings : path or URL, optional
        A file, folder or pattern of soundings, or a table of melting levels.
    calibration : path or URL, optional
        A table of calibration offsets by site and day, such as `survey` writes.
    overpasses : path or URL, optional
        A table of satellite overpasses. Only volumes near those times are taken.
    overpass_minutes : float, optional
        How near to an overpass a volume must start. By default 5.
    source_options : dict, optional
        fsspec's options for the inputs, such as ``{"anon": True}``.
    plugins : path, str, module, callable or list of these, optional
        Steps of your own: functions marked with `gate_test` or `derived_field`, or files or modules that hold them.
    clutter_map : path or URL, optional
        A map of fixed clutter and blocked rays, from `survey`.
    workers : int, optional
        The number of local worker processes. 0 runs in this process.
    scheduler : str, optional
        The address of a dask scheduler.
    cluster : path, optional
        A TOML file that describes SLURM or PBS jobs.
    timeout : float
        The seconds that a worker may spend on one volume.

    Returns
    -------
    Summary
        `processed` and `up_to_date` count volumes, and `echo_gates` and `kept_gates` count gates. `failed` is a dict
        with the cause for each file that failed.

    Examples
    --------
    >>> from dpqc_dask import reprocess
    >>> summary = reprocess("dpqc-demo/radar", "simb.zarr", sites="SIMB", overrides={"rh.min": 0.85}, workers=0)
    >>> summary.processed, summary.failed
    (4, {})
    >>> reprocess("dpqc-demo/radar", "simb.zarr", sites="SIMB", overrides={"rh.min": 0.85}, workers=0).up_to_date
    4
    """
    return _run(
        inputs, Folder(store, storage_options), force, progress, options | {"settings": settings}, client, False, review
    )


@takes(Request, Compute, without=("soundings", "calibration", "plugins", "clutter_map"))
def ingest(
    inputs: Inputs, store: PathLike, settings: Settings | PathLike | None = None, client: Any = None, *,
    storage_options: Options = None, force: bool = False, progress: Progress | None = None, **options: Any,
) -> Summary:  # fmt: skip
    """Copy radar files into a raw store, without QC, as `dpqc ingest` does.

    A raw store is an input for `reprocess` and `whatif` that is faster to read than the files.

    Parameters
    ----------
    inputs, store
        As for `reprocess`.
    settings : Settings or path, optional
        Only `max_range_km`, `fields`, `radar` and `reading` are used.
    client, storage_options, force, progress, overrides, sites, start, end, overpasses, overpass_minutes
        As for `reprocess`.
    source_options, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Summary
        As for `reprocess`.

    Examples
    --------
    >>> from dpqc_dask import ingest
    >>> ingest("dpqc-demo/radar/SIMB", "simb-raw.zarr", workers=0).processed
    4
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
        log.info(f"using {counted(windows, 'reviewed window')} from {location}; --no-review leaves them out")
