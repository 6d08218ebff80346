"""What a run would do, and the outlines of volumes, without decoding gates."""

from dataclasses import dataclass

from ..catalog.inputs import Campaign, plan_for
from ..catalog.listing import Item
from ..catalog.plan import Plan
from ..files.storage import Folder, concurrently
from ..model.errors import DpqcError, ReadError
from ..model.volume import Volume
from ..read.decode import read_outline
from ..store.raw import load_raw
from .changes import tell_changes
from .ledger import Ledger

UNREADABLE = "(unreadable)"


def outline_of(item: Item, plans: list[Plan]) -> Volume | DpqcError | None:
    """None if the volume is outside the selection."""
    if item.raw:
        try:
            return load_raw(item.raw, ())
        except DpqcError as error:
            return error
    plan = plans[item.plan]
    outlines, errors = [], [ReadError(item.problem)] if item.problem else []
    for files in () if item.problem else (item.files, *((copy,) for copy in item.source.copies)):
        try:
            volume = read_outline(files, plan.for_reading(item.site), item.own_site)
            settings = (
                (plan_for(item, plans, volume.site, volume.time) or plan).effective(volume.site, volume.time).settings
            )
            same = settings.decodes_like(plan.for_reading(item.site))
            outlines.append(volume if same else read_outline(files, settings, item.own_site))
        except DpqcError as error:
            errors.append(ReadError(str(error)))
    if not outlines:
        return errors[0]
    volume = max(outlines, key=lambda outline: sum(sweep.rays for sweep in outline.sweeps))
    return volume if plan_for(item, plans, volume.site, volume.time) else None


@dataclass
class SiteLoad:
    volumes: int = 0
    bytes: int = 0
    to_do: int = 0


def preview(campaign: Campaign, store: Folder | None, force: bool = False, *, raw: bool = False) -> dict[str, SiteLoad]:
    """What a run would do, by site. Only files whose names do not tell their site and time are opened."""
    ledger = Ledger.read(store, campaign) if store else Ledger()
    ledger.raw = raw
    inputs = {item.name: item for item in campaign.items}
    known = [(item, *ledger.standing(item, campaign.plans, inputs)) for item in campaign.items]
    redone_items = [item for item, standing, _ in known if standing == "due" or (force and standing != "unwanted")]
    if store and not raw:
        tell_changes(store, ledger, campaign, redone_items, force)
    due = ledger.volumes_of([item for item, standing, _ in known if standing == "due"], campaign, None)
    redone = {source.name for item in due for source in item.files}
    sites = {item.name: site for item, _, site in known}
    standings = [(item, "due", sites.get(item.name)) for item in due]
    standings += [entry for entry in known if entry[0].name not in redone]

    def identify(item: Item) -> tuple[str, object] | None:
        outline = outline_of(item, campaign.plans)
        if isinstance(outline, Volume):
            return outline.site, (outline.time, outline.sweeps[0].grid)
        return None if outline is None else (UNREADABLE, item.name)

    unknown = [item for item, _, site in standings if site is None and item.time is None]
    identities = dict(zip((item.name for item in unknown), concurrently(identify, unknown), strict=True))
    loads: dict[str, SiteLoad] = {}
    seen = set()
    for item, standing, site in standings:
        stored = ledger.sources.of(item.name) if standing in ("current", "edited") else None
        identity = identities.get(item.name, (site or item.site or "", stored[0].content_id if stored else item.name))
        if identity and standing in ("current", "edited", "due") and (stored or identity not in seen):
            load = loads.setdefault(identity[0], SiteLoad())
            load.bytes += sum(source.size or 0 for source in item.files)
            if identity not in seen:
                seen.add(identity)
                load.volumes += 1
                load.to_do += standing == "due" or force
    return dict(sorted(loads.items()))
