"""Running a gridded product on workers into Zarr, netCDF or GeoTIFF, so that it can be stopped and typed again."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from ..files.storage import Folder
from ..model.errors import UsageError, warn
from ..workers.batches import Job
from ..workers.clusters import Compute, Workers
from ..workers.dispatch import Progress
from ..workers.places import Places, store_sample
from .conversions import TIFF_ENDINGS, require_room_in_tiff, write_geotiff, write_netcdf
from .layout import Layout
from .options import Writing
from .outputs import Made, Target, locked
from .stored import StoreOpener
from .zarr_output import ZarrOutput, groups_of, read_root, remove, write_parent

WORK_ENDING = ".parts"  # of the folder beside a file, in which its steps wait until all are there


@dataclass
class ProductJob(Job):
    opener: StoreOpener
    folder: Folder | None  # that the workers write to

    def places(self, items: Sequence[Any]) -> Places:
        return Places([store_sample(self.opener.store)], self.folder)


class Product:
    """One site's grids, or one region's totals."""

    layout: Layout
    inputs: Sequence[Any]  # for each step, what it is made of

    def items(self, output: ZarrOutput) -> list[Any]:
        """The work that is left."""
        raise NotImplementedError

    def run(
        self, output: ZarrOutput, workers: Workers, timeout: float, progress: Progress
    ) -> Iterator[tuple[str, str]]:
        """Finish the steps that are left, and yield each volume that fails with its cause."""
        raise NotImplementedError

    draw: Callable[[ZarrOutput], bytes] | None = None


@dataclass
class _Delivery:
    product: Product
    output: ZarrOutput
    files: dict[str, Target]  # by field for GeoTIFF; none for Zarr
    picture: Target | None
    is_current: bool = False


def _files(target: Target, layout: Layout) -> dict[str, Target]:
    if target.ending not in TIFF_ENDINGS:
        return {} if target.ending == "zarr" else {"": target}
    require_room_in_tiff(layout)
    first, *others = layout.fields
    return {name: target.beside(f"_{name}") for name in others} | {first: target}


def _planned(product: Product, target: Target, group: str, force: bool) -> _Delivery:
    """Everything that could be refused is looked at before any work is done."""
    named, kind = target.beside(f"_{group}") if group else target, product.layout.product
    files, picture = _files(named, product.layout), named.beside("_map", "png") if product.draw else None
    folder = Folder(named.url + WORK_ENDING, target.folder.options) if files else target.inside / group
    output = ZarrOutput(folder, product.layout, product.inputs)
    found = [file.claim(kind) for file in (*files.values(), *filter(None, [picture]))]
    read_root(folder, kind)
    if not (files or force):
        output.refuse_to_lose()
    return _Delivery(product, output, files, picture, bool(files) and not force and set(found) == {output.identity})


def _groups(target: Target, kind: str, names: list[str], force: bool) -> list[str]:
    """All the groups of a Zarr output, with those that it has already; none if the product lies at its root."""
    root = read_root(target.inside, kind)
    if root and not groups_of(root) and len(names) > 1 and not force:
        raise UsageError(
            f"{target} holds {root['attributes'].get('input_sites')} alone, and would now need the groups "
            f"{', '.join(names)}; choose another name, or replace it with --force"
        )
    return list(dict.fromkeys([*groups_of(root), *names])) if groups_of(root) or len(names) > 1 else []


def deliver(products: Mapping[str, Product], target: Target, writing: Writing, compute: Compute) -> Made:
    """Several products become the groups of a Zarr output, or files whose names end in theirs."""
    kind, made, names = next(iter(products.values())).layout.product, Made(), list(products)
    groups = _groups(target, kind, names, writing.force) if target.ending == "zarr" else []
    is_split = bool(groups) or len(names) > 1
    plans = [_planned(product, target, name * is_split, writing.force) for name, product in products.items()]
    if len(names) > 1 and kind == "rain":
        warn(f"the radars are too far apart for one map, so {', '.join(names)} each have their own")
    with ExitStack() as stack:
        if target.ending == "zarr":
            stack.enter_context(locked(target.inside))
        if groups:
            if not groups_of(read_root(target.inside, kind)):
                remove(target.inside, kind)
            write_parent(target.inside, kind, groups)
        waiting = [plan for plan in plans if not plan.is_current]
        for plan in waiting:
            if plan.files:
                stack.enter_context(locked(plan.output.folder))
            plan.output.start(writing.force)
        if groups:
            write_parent(target.inside, kind, groups)
        counts = [len(plan.product.items(plan.output)) for plan in waiting]
        left = [int((~plan.output.finished).sum()) for plan in waiting]
        with compute.start(sum(counts)) as workers:
            for place, plan in enumerate(waiting):

                def progress(done: int, _: int, before: int = sum(counts[:place])) -> None:
                    if writing.progress:
                        writing.progress(before + done, sum(counts))

                try:
                    made.failed |= plan.product.run(plan.output, workers, compute.timeout, progress)
                finally:
                    plan.output.close()
        if groups:
            write_parent(target.inside, kind, groups)
        for plan, steps in zip(waiting, left, strict=True):
            _publish(plan, steps > 0, made)
    made.up_to_date += [str(file) for plan in plans if plan.is_current for file in plan.files.values()]
    made.kept = sum(int(plan.output.has_data.sum()) for plan in plans) - sum(left)
    made.computed = sum(left) - sum(int((~plan.output.finished).sum()) for plan in waiting)
    return made


def _publish(plan: _Delivery, has_changed: bool, made: Made) -> None:
    output, kind = plan.output, plan.output.layout.product
    for name, file in plan.files.items():
        with file.drafted(output.folder) as path:
            write_geotiff(output, name, path) if name else write_netcdf(output, path)
        made.written.append(str(file))
    if not plan.files:
        (made.written if has_changed else made.up_to_date).append(str(output.folder))
    if plan.picture and plan.product.draw and (has_changed or plan.picture.claim(kind) != output.identity):
        plan.picture.write(plan.product.draw(output))
        made.written.append(str(plan.picture))
    if plan.files and output.finished.all():
        remove(output.folder, kind)
