"""Everything that a user's inputs and options stand for: items of work, and plans for them."""

import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from ..files.storage import Folder, Options, PathLike, absolute, concurrently, is_remote, read_text
from ..model.errors import UsageError, redact, suggestion
from ..model.selection import Selection, Sites
from ..model.sites import site_id
from ..model.text import blaming
from ..read.source import Source
from ..settings import Settings, as_settings
from ..settings.layers import Layer, Overrides, merged, override_layer
from ..settings.map_file import map_named_in, pinned, with_map
from ..settings.plugins import Plugins
from .input_lists import with_lists_read
from .listing import Item, list_archive, to_items, without_copies
from .melting import load_melting_levels
from .only_site import give_tables_their_site
from .patterns import Pattern, files_at
from .plan import Plan
from .raw_stores import is_store, raw_items, store_named_by
from .schedules import is_survey, laid_over, read_calibration, read_overpasses
from .toml import Catalog, Scope, catalog_location, load_catalog, shipped_names

Inputs = PathLike | Iterable[PathLike]


@dataclass
class Request:
    """The options that `reprocess`, `open_campaign` and `whatif` share."""

    settings: Settings | PathLike | None = None
    overrides: Overrides = ()
    sites: Sites = None
    start: Any = None
    end: Any = None
    soundings: PathLike | None = None
    calibration: PathLike | None = None
    overpasses: PathLike | None = None
    overpass_minutes: float | None = None
    source_options: Options = None
    plugins: Plugins = None
    clutter_map: PathLike | None = None

    def __post_init__(self) -> None:
        for option in ("soundings", "calibration", "overpasses"):
            if hasattr(getattr(self, option), "to_csv"):
                raise UsageError(f"{option} takes the name of a file; write the table with to_csv(name, index=False)")


@dataclass
class Campaign:
    selection: Selection
    items: list[Item] = field(default_factory=list)
    plans: list[Plan] = field(default_factory=list)


def plan_for(item: Item, plans: list[Plan], site: str, time: datetime) -> Plan | None:
    """Now that its site and time are known: the plan of the first listing that wants the volume, if any does."""
    for listing in (item, *item.also):
        plan = plans[listing.plan]
        in_overpass = plan.overpasses is None or plan.overpasses.covers(site, time)
        if listing.time is not None or (listing.selection.has(site, time) and in_overpass):
            return plan
    return None


def input_names(inputs: Inputs, options: Options = None) -> list[str]:
    names = [os.fspath(name) for name in ([inputs] if isinstance(inputs, str | os.PathLike) else inputs)]
    if not names or not all(names):
        raise UsageError("no input was given")
    return with_lists_read(names, options)


def gather(inputs: Inputs, request: Request, *, surveying: bool = False) -> Campaign:
    """Check all settings first, then list the files. A survey may be about to write a catalog's tables."""
    campaign = Campaign(Selection.of(request.sites, request.start, request.end))
    request = replace(request, settings=as_settings(request.settings, request.plugins), plugins=None)
    options = dict(request.source_options or {})
    locations = {name: catalog_location(name) for name in input_names(inputs, options)}
    catalogs = {where: load_catalog(where, options) for where in locations.values() if where}
    if surveying:
        unset = dict.fromkeys(("calibration", "soundings", "clutter_map"))
        catalogs = {where: catalog.model_copy(update=unset) for where, catalog in catalogs.items()}
    plain = [name for name, where in locations.items() if where is None]
    campaign.plans = [_plan(request, campaign.selection, catalog, where) for where, catalog in catalogs.items()]
    if plain:
        campaign.plans.append(_plan(request, campaign.selection))

    items: list[Item] = []

    def add(files: list[tuple[Source, str | None]], number: int, selection: Selection) -> list[Item]:
        plan = campaign.plans[number]
        radar = site_id(plan.for_reading(None).radar.id or "") or None
        items.extend(added := list(to_items(files, number, selection, plan.overpasses, radar)))
        return added

    for number, (where, catalog) in enumerate(catalogs.items()):
        for archive in catalog.sources:
            selection = _narrowed(campaign.selection, catalog, archive)
            if selection and (store := store_named_by(archive, _folder_of(where), options)):
                items += raw_items(store, number, selection, campaign.plans[number].overpasses)
            elif selection:
                with blaming(redact(where)):
                    files = list_archive(
                        archive, _folder_of(where), selection, campaign.plans[number].overpasses, options
                    )
                sites = archive.sites or catalog.sites
                for item in add(files, number, selection):
                    item.own_site = (
                        sites[0] if len(sites) == 1 else item.site if "{site" in archive.url.lower() else None
                    )
                    item.rule = archive.group if archive.group_files else False
    # A list may name thousands of URLs, each of which costs a request.
    remote = [name for name in plain if is_remote(name)]
    listed = dict(zip(remote, concurrently(lambda name: _files_unless_store(name, options), remote), strict=True))
    for name in plain:
        if (sources := listed[name] if name in listed else _files_unless_store(name, options)) is None:
            items += raw_items(Folder(name, options), len(catalogs), campaign.selection, campaign.plans[-1].overpasses)
            continue
        if not sources:
            catalog_like = "/" not in name and "." not in name and not os.path.exists(name)
            hint = f", and no catalog of that name ({suggestion(name, shipped_names())})" if catalog_like else ""
            raise UsageError(f"{redact(name)}: there are no files here{hint}")
        add([(source, None) for source in sources], len(catalogs), campaign.selection)
    tables = {kind: _table_names(kind, request, catalogs) for kind in ("calibration", "overpasses")}
    campaign.items = without_copies(give_tables_their_site(items, campaign.plans, tables))
    if not campaign.items:
        raise UsageError("no file of the inputs fits the chosen sites and times")
    return campaign


def _files_unless_store(name: str, options: Options) -> list[Source] | None:
    return None if is_store(name, options) else files_at(name, options)


def _table_names(kind: str, request: Request, catalogs: dict[str, Catalog]) -> list[str]:
    """The name of each plan's table, for error messages."""
    if chosen := getattr(request, kind):
        return [os.fspath(chosen)] * (len(catalogs) + 1)
    return [f"{where}: {getattr(catalog, kind)}" for where, catalog in catalogs.items()]


def _folder_of(location: str) -> str:
    return location.rpartition("/")[0]


def _narrowed(selection: Selection, *scopes: Scope) -> Selection | None:
    """What all of them choose; None if that is nothing."""
    lists = [frozenset(sites) for sites in (selection.sites, *(scope.sites for scope in scopes)) if sites]
    sites = frozenset.intersection(*lists) if lists else None
    start = max(filter(None, (selection.start, *(scope.start for scope in scopes))), default=None)
    end = min(filter(None, (selection.end, *(scope.end for scope in scopes))), default=None)
    return None if sites == frozenset() or (start and end and start > end) else Selection(sites, start, end)


def _plan(request: Request, selection: Selection, catalog: Catalog | None = None, where: str = "") -> Plan:
    given = as_settings(request.settings)
    plan = Plan(given.model_dump(exclude_unset=True), overrides=overrides_of(request), plugins=given.plugins)
    options, base = request.source_options, _folder_of(where)

    def in_catalog(option: str) -> str | None:
        listed = getattr(catalog, option, None)
        return listed and "".join(text for _, text in Pattern(listed, base).pieces)

    if catalog is None:
        plan.check(options)
    else:
        with blaming(redact(where)):
            _refuse_relative_maps(catalog)
            with blaming("settings"):
                own = given.checked(catalog.settings).model_dump(exclude_unset=True)
            if (listed := in_catalog("clutter_map")) and not map_named_in(plan.overrides):
                own = with_map(own, pinned(listed, options))
            plan.base = merged(own, plan.base, add_sectors=True)
            plan.sites = {site_id(site): layer for site, layer in catalog.site_settings.items()}
            if len(plan.sites) < len(catalog.site_settings):
                raise UsageError(f"two of the site_settings are for one site, among {', '.join(catalog.site_settings)}")
            plan.windows = catalog.windows
            check_sites(catalog)
            plan.check(options)
        selection = _narrowed(selection, catalog) or selection

    def file_for(option: str) -> str | None:
        return absolute(chosen) if (chosen := getattr(request, option)) else in_catalog(option)

    if table := file_for("calibration"):
        plan.offsets = read_calibration(table, options)
        # A survey knows nothing of reflectivity, whose offsets must not be lost to it.
        if request.calibration and is_survey(read_text(table, options)) and (lower := in_catalog("calibration")):
            plan.offsets = laid_over(read_calibration(lower, options), plan.offsets)
    if table := file_for("overpasses"):
        minutes = request.overpass_minutes
        plan.overpasses = read_overpasses(
            table, catalog.overpass_minutes if catalog and minutes is None else minutes, options
        )
    elif request.overpass_minutes is not None:
        raise UsageError("overpass minutes need a table of overpasses")
    if request.soundings:
        plan.melting = load_melting_levels(os.fspath(request.soundings), "", selection, options)
    elif catalog and catalog.soundings:
        plan.melting = load_melting_levels(catalog.soundings, base, selection, options)
    if plan.melting and plan.wants_winds:
        plan.melting.warn_of_lacking_winds()
    return plan


def overrides_of(request: Request) -> Layer:
    layer = override_layer(request.overrides)
    if request.clutter_map is None:
        return layer
    if map_named_in(layer):
        raise UsageError("give either --clutter-map or --set qc_clutter.map")
    return with_map(layer, pinned(os.fspath(request.clutter_map), request.source_options))


def _refuse_relative_maps(catalog: Catalog) -> None:
    """Settings are also merged where the catalog's folder is not known."""
    for layer in (catalog.settings, *catalog.site_settings.values(), *(one.settings for one in catalog.windows)):
        if (name := map_named_in(layer)) and not (is_remote(name) or os.path.isabs(os.path.expanduser(name))):
            raise UsageError(
                f"qc_clutter.map = '{name}' must be a full path or a URL here; "
                "clutter_map, at the top, may be relative to the catalog"
            )


def check_sites(catalog: Catalog) -> None:
    """A misspelt site would quietly get none of its settings."""
    if catalog.sites or all(archive.sites for archive in catalog.sources):
        known = {*catalog.sites, *(site for archive in catalog.sources for site in archive.sites)}
        for site in (
            *map(site_id, catalog.site_settings),
            *(site for window in catalog.windows for site in window.sites),
        ):
            if site not in known:
                raise UsageError(
                    f"there are settings for {site}, which is not among its sites: {suggestion(site, sorted(known))}"
                )
