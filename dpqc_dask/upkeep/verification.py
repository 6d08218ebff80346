"""`verify_store` and `repair_store`: every object of a store against what its tables say."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ..files.storage import Folder, Options, PathLike
from ..model.errors import DamageError, StoreError, warn
from ..model.options import takes
from ..model.text import counted
from ..store import metadata
from ..store.chunks import shard_fault
from ..store.fence import Fence
from ..store.locks import Locks
from ..store.notes import damaged_notes
from ..store.undo import read_undos
from ..store.writer import SiteWriter
from ..workers.batches import Failure, Job
from ..workers.clusters import Compute
from ..workers.dispatch import Progress, map_items
from ..workers.places import Places, Sample, spread, store_sample
from .inspection import DERIVABLE, Problem, SiteState, StackState, inspect_site
from .repair import Place, mend, recover_ids

_HIDDEN = "it is hidden while a run replaces it; if that run has died, the next run or a repair restores it"
_TO_REDO = "it is marked to be redone: "
_SHOWN_FAULTS = 3


@dataclass
class Verification:
    volumes: int = 0  # that were checked
    problems: list[Problem] = field(default_factory=list)  # after a repair, those that are left
    repaired: list[Problem] = field(default_factory=list)

    @property
    def whole(self) -> bool:
        return not self.problems


@takes(Compute)
def verify_store(
    store: PathLike, *, quick: bool = False, repair: bool = False, storage_options: Options = None,
    progress: Progress | None = None, **compute: Any,
) -> Verification:  # fmt: skip
    """Check a store for damage: its metadata, its tables, and every shard of every finished volume.

    Parameters
    ----------
    store : path or URL
        A store, cleaned or raw.
    quick : bool
        Check only that each shard is there and has the right size.
    repair : bool
        Also do what `repair_store` does. Otherwise nothing is written.
    storage_options, progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Verification
        `whole` is True if there is no damage. Each of the `problems` has `what` and `cause`, and `volumes` is how many
        were checked.

    Examples
    --------
    >>> from dpqc_dask import verify_store
    >>> checked = verify_store("dpqc-demo/demo.zarr", workers=0)
    >>> checked.whole, checked.volumes
    (True, 9)
    """
    folder, result = Folder(store, storage_options), Verification()
    checker = _Checker(folder, quick, Compute(**compute), progress)
    root_problems = list(_root_problems(folder))
    root = metadata.parsed(folder.read(metadata.NODE))
    in_root = {site: metadata.members_of(root, f"{site}/") for site in metadata.site_names(folder)}
    sites = [inspect_site(folder, site, nodes) for site, nodes in in_root.items()]
    found = checker.problems(sites)
    # A run that is under way changes volumes between the two looks; real damage is still there at a second.
    for place, site in enumerate(sites):
        if found[site.site] and _has_changed(
            site, again := inspect_site(folder, site.site, _in_root(folder, site.site))
        ):
            sites[place] = again
            found[site.site] = [
                problem for problem in checker.problems([again])[site.site] if problem in found[site.site]
            ]
    result.volumes = sum(_finished_volumes(site) for site in sites)
    result.problems = [*root_problems, *(problem for problems in found.values() for problem in problems)]
    if repair and result.problems:
        left = _repair(folder, {site: in_root[site] for site in found if found[site]}, checker)
        still = {problem.what for problem in left}
        result.repaired, result.problems = [problem for problem in result.problems if problem.what not in still], left
    return result


def repair_store(store: PathLike, **options: Any) -> Verification:
    """Verify a store, rebuild damaged metadata, and mark damaged volumes so that the next run reprocesses them.

    The shards of a marked volume stay until that run.

    Parameters
    ----------
    store : path or URL
        A store, cleaned or raw.
    **options
        As for `verify_store`.

    Returns
    -------
    Verification
        As for `verify_store`. `repaired` lists the problems that were mended, and `problems` those that are left.

    Examples
    --------
    >>> import os, shutil
    >>> from dpqc_dask import repair_store
    >>> _ = shutil.copytree("dpqc-demo/demo.zarr", "damaged.zarr")
    >>> os.remove("damaged.zarr/SIMA/ppi_250m/CZ/zarr.json")
    >>> result = repair_store("damaged.zarr", workers=0)
    >>> len(result.repaired), result.whole
    (1, True)
    """
    return verify_store(store, repair=True, **options)


def _in_root(store: Folder, site: str) -> dict[str, Any]:
    return metadata.members_of(metadata.parsed(store.read(metadata.NODE)), f"{site}/")


def _root_problems(store: Folder) -> Iterator[Problem]:
    try:
        metadata.require(store)
        if not metadata.is_sound_root(store):
            yield Problem(metadata.NODE, "it is damaged")
    except DamageError as error:
        yield Problem(metadata.NODE, error.cause)
    for key in damaged_notes(store):
        yield Problem(key, "this note on a failed file is damaged")


def _has_changed(before: SiteState, now: SiteState) -> bool:
    def summary(site: SiteState) -> list[Any]:
        return [
            site.problems,
            *((s.stack, s.columns["finished"].tobytes(), s.columns["content_id"].tobytes()) for s in site.stacks),
        ]

    return summary(before) != summary(now)


def _finished_volumes(site: SiteState) -> int:
    return len(
        {key for state in site.stacks for key in state.columns["content_id"][state.columns["finished"]].tolist()}
    )


def _repair(store: Folder, in_root: dict[str, dict[str, Any]], checker: "_Checker") -> list[Problem]:
    locks, left = Locks(store), []
    try:
        for site in in_root:
            locks.acquire(site)
        for site, nodes in in_root.items():
            fence, cut_short = Fence(store, site, locks.run), site in locks.untidy
            state = inspect_site(store, site, nodes, cut_short)
            if state.unknown:
                left += state.problems
                continue
            recover_ids(fence, state)
            causes = checker.causes([state], repairing=True)[site]
            mend(fence, state, {place: cause for place, cause in causes.items() if cause != _HIDDEN})
            SiteWriter(store, site, locks)  # restores hidden volumes, and clears up after a run that was cut short
        store.delete(damaged_notes(store))
        metadata.consolidate(store)
        sites = [inspect_site(store, site, _in_root(store, site), False) for site in in_root]
        return list(dict.fromkeys([*left, *(one for found in checker.problems(sites).values() for one in found)]))
    finally:
        locks.release(())


class _Part(NamedTuple):
    path: str
    slot: int
    content_id: int | None
    keys: tuple[str, ...]


@dataclass
class _Checking(Job):
    store: Folder
    quick: bool

    def places(self, items: Sequence[_Part]) -> Places:
        """A copy of the store may be whole where the store is not. Its root may be what is missing."""
        shards = (f"{self.store.url}/{part.path}/{part.keys[0]}" for part in spread(items))
        return Places([store_sample(self.store, original=True), *(Sample(url, self.store.options) for url in shards)])

    def process(self, item: _Part, fetched: Any) -> str | None:
        folder = self.store / item.path
        faults = folder.each(lambda key: shard_fault(folder, key, item.content_id, quick=self.quick), item.keys)
        found = [f"{item.path}/{key} {fault}" for key, fault in zip(item.keys, faults, strict=True) if fault]
        more = f", and {len(found) - _SHOWN_FAULTS} more" if len(found) > _SHOWN_FAULTS else ""
        return ", ".join(found[:_SHOWN_FAULTS]) + more or None


@dataclass
class _Checker:
    store: Folder
    quick: bool
    compute: Compute
    progress: Progress | None
    _faults: dict[_Part, str | None] = field(default_factory=dict)  # so that no shard is read twice

    def problems(self, sites: list[SiteState]) -> dict[str, list[Problem]]:
        causes, found = self.causes(sites), {}
        for site in sites:
            volumes: dict[str, Problem] = {}
            for state in site.stacks:
                for slot in state.used():
                    if cause := causes[site.site].get((state.stack.name, slot)):
                        marked = _TO_REDO if cause == state.columns["damage"][slot] else ""
                        problem = state.problem(slot, marked + cause)
                        volumes.setdefault(problem.what, problem)
            found[site.site] = [*site.problems, *(volumes[name] for name in sorted(volumes))]
        return found

    def causes(self, sites: list[SiteState], *, repairing: bool = False) -> dict[str, dict[Place, str | None]]:
        """What is wrong with each part of a volume. For a repair, a lost mark alone is nothing."""
        parts: dict[tuple[str, int], _Part] = {}
        for state in (state for site in sites for state in site.stacks):
            for slot in state.used():
                lost, keys = state.lost_at(slot), state.shards(slot)
                if keys and (repairing or state.columns["finished"][slot] or "finished" in lost):
                    known = None if "content_id" in lost and not repairing else int(state.columns["content_id"][slot])
                    parts[state.stack.path, slot] = _Part(state.stack.path, slot, known, tuple(keys))
        for site in sites if self.quick else ():
            for state in site.stacks:
                self._pass_by_size(state, parts)
        due = [part for part in parts.values() if part not in self._faults]
        job = _Checking(self.store, self.quick)
        with self.compute.start(len(due)) as workers:
            for part, fault in map_items(workers, job, due, self.compute.timeout, self.progress):
                if isinstance(fault, Failure):  # a storage that fails says nothing of the store
                    raise StoreError(f"slot {part.slot} of {self.store}/{part.path} cannot be checked: {fault.cause}")
                self._faults[part] = fault
        if workers.client is not None:
            self._confirm(job, [part for part in due if self._faults[part]])
        faults = {place: self._faults[part] for place, part in parts.items()}
        return {site.site: self._judge(site, faults, repairing) for site in sites}

    def _confirm(self, job: _Checking, accused: list[_Part]) -> None:
        """A worker can lose sight of the store after it was admitted, so only what the driver sees is damage."""
        self._faults |= {part: job.process(part, None) for part in accused}
        if cleared := sum(not self._faults[part] for part in accused):
            warn(
                f"workers saw damage in {counted(cleared, 'volume')} that the driver finds whole; "
                f"check their view of {self.store}"
            )

    def _pass_by_size(self, state: StackState, parts: dict[tuple[str, int], _Part]) -> None:
        """A listing gives a thousand sizes for one request."""
        path, totals = state.stack.path, Counter[int]()
        own = {slot: part for (where, slot), part in parts.items() if where == path and part not in self._faults}
        for array in state.stack.array_names if own else ():
            sizes = (self.store / f"{path}/{array}").sizes()
            for slot, part in own.items():
                totals[slot] += sum(
                    sizes.get(key[len(array) + 1 :], 0) for key in part.keys if key.startswith(f"{array}/")
                )
        self._faults |= {
            part: None for slot, part in own.items() if 0 < totals[slot] == state.columns["stored_bytes"][slot]
        }

    def _judge(
        self, site: SiteState, faults: dict[tuple[str, int], str | None], repairing: bool
    ) -> dict[Place, str | None]:
        undone = {(name, slot) for undo in read_undos(self.store, site.site) for name, slot, _ in undo.places}
        causes: dict[Place, str | None] = {}
        for state in site.stacks:
            columns, stack = state.columns, state.stack
            finished_times = set(columns["time"][columns["finished"]].tolist())
            for slot in state.used():
                place, lost, fault = (stack.name, slot), state.lost_at(slot), faults.get((stack.path, slot))
                unfinished = not columns["finished"][slot] and "finished" not in lost
                if place in undone and not columns["finished"][slot]:
                    causes[place] = _HIDDEN
                elif columns["damage"][slot]:
                    causes[place] = columns["damage"][slot]
                elif unfinished and site.claimed and not stack.lacks and "damage" not in lost:
                    continue  # a run was about to finish it
                elif lost - (DERIVABLE if repairing else set()):
                    causes[place] = fault or f"its {', '.join(sorted(lost))} in the tables of {stack.path} is lost"
                elif (
                    unfinished
                    and not fault
                    and (not repairing or "damage" in lost or columns["time"][slot] in finished_times)
                ):
                    causes[place] = "it is not marked as finished"
                else:
                    causes[place] = fault
        return self._with_all_parts(site, causes, undone)

    @staticmethod
    def _with_all_parts(
        site: SiteState, causes: dict[Place, str | None], undone: set[Place]
    ) -> dict[Place, str | None]:
        """A volume in several stacks is only as whole as each of its parts."""
        volumes: dict[int, list[tuple[Place, int]]] = {}
        for state in site.stacks:
            for slot in state.used():
                if (state.stack.name, slot) in causes and "content_id" not in state.lost_at(slot):
                    key, count = (int(state.columns[name][slot]) for name in ("content_id", "n_stacks"))
                    volumes.setdefault(key, []).append(((state.stack.name, slot), count))
        unsure = any("content_id" in lost for state in site.stacks for lost in state.lost.values())
        for parts in volumes.values():
            cause = next(filter(None, (causes[place] for place, _ in parts)), None)
            if cause is None and len(parts) < parts[0][1] and not unsure:
                if site.claimed:  # a run was finishing its parts one by one
                    causes |= {place: _HIDDEN for place, _ in parts if place in undone}
                    for place in {place for place, _ in parts} - undone:
                        del causes[place]
                    continue
                cause = "its part in another stack is missing"
            causes |= {place: causes[place] or cause for place, _ in parts}
        return causes
