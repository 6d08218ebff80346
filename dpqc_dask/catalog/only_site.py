"""A table of offsets or overpasses without a site column is for the run's only radar."""

from collections.abc import Iterator, Mapping, Sequence

from ..model.errors import DpqcError, UsageError, redact
from .listing import Item
from .plan import Plan
from .schedules import THE_ONLY_SITE, for_site


def give_tables_their_site(items: list[Item], plans: list[Plan], names: Mapping[str, Sequence[str]]) -> list[Item]:
    """The items that are still wanted then. `names` has each plan's file, under calibration and overpasses."""
    users: dict[tuple[str, str], list[int]] = {}
    for number, plan in enumerate(plans):
        if any(site == THE_ONLY_SITE for site, _ in plan.offsets):
            users.setdefault(("calibration", names["calibration"][number]), []).append(number)
        if plan.overpasses and THE_ONLY_SITE in plan.overpasses.spans:
            users.setdefault(("overpasses", names["overpasses"][number]), []).append(number)
    sites: dict[tuple[int, ...], str] = {}
    for (kind, name), numbers in users.items():
        if not (own := [item for item in items if item.plan in numbers]):
            continue
        site = sites[*numbers] = sites.get((*numbers,)) or _only_site(own, plans, redact(name))
        for plan in (plans[number] for number in numbers):
            if kind == "calibration":
                plan.offsets = for_site(plan.offsets, site)
            elif plan.overpasses:
                plan.overpasses.spans = {site: plan.overpasses.spans[THE_ONLY_SITE]}
    return [item for item in items if _is_wanted(item, plans[item.plan])] if users else items


def _is_wanted(item: Item, plan: Plan) -> bool:
    return not (plan.overpasses and item.site and item.time) or plan.overpasses.covers(item.site, item.time)


def _only_site(items: list[Item], plans: list[Plan], table: str) -> str:
    first = None
    for site in _sites(items, plans):
        first = first or site
        if site != first:
            raise UsageError(
                f"{table} has no column site, but the inputs are of several sites, such as {first} and {site}; "
                "add that column, or choose one with --site"
            )
    if first is None:
        raise UsageError(f"{table} has no column site, and no chosen input tells its site; add that column")
    return first


def _sites(items: list[Item], plans: list[Plan]) -> Iterator[str]:
    """Headers are read only where neither a name nor the selection tells."""
    unknown = []
    for item in items:
        chosen = item.selection.sites or ()
        if site := item.site or (next(iter(chosen)) if len(chosen) == 1 else None):
            yield site
        elif not item.problem:
            unknown.append(item)
    for item in unknown:
        from ..read.decode import read_outline

        try:
            volume = read_outline(item.files, plans[item.plan].for_reading(None), item.own_site)
        except DpqcError:
            continue  # it fails with its cause when its turn comes
        if item.selection.has(volume.site, volume.time):
            yield volume.site
