"""`write_points`: the values over places as one long table, and the comparison with gauges beside it."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import groupby
from typing import Any

import numpy as np

from ..analysis.tables import inert
from ..files.storage import Folder, PathLike
from ..model.errors import DpqcError, cause_of
from ..model.options import picked, takes
from ..workers.batches import Failure
from ..workers.clusters import Compute
from ..workers.dispatch import map_items
from .beams import RAIN
from .delivery import WORK_ENDING, ProductJob
from .gauge_table import GaugeTable, check_range, read_gauges
from .gauges import GaugeComparison, GaugePlan, Pairing
from .grids import USUAL_FIELDS
from .layout import Field
from .options import Choosing, RainLimits, Writing, positive
from .outputs import STAMP_KEY, UNFINISHED, Made, Target, digest, locked, names_in, stamp, stamp_in
from .periods import Clip
from .points import FROM_RADAR, OF_BEAMS, RAIN_HEIGHT, PointReader, point_fields, point_settings
from .samples import Places
from .sources import Entry
from .stored import store_source

_PRODUCT, _MARKER = "points", "what-this-is.txt"
_SERIES_HEAD, _PAIRS_HEAD = b'"site","time","name","sweep_number",', b'"name","start","end","gauge_mm","radar_mm",'
_ROWS_AT_ONCE = 100_000
Part = tuple[str, list[Entry]]  # the name of its file, and an hour of one site's volumes


@dataclass
class _PointsJob(ProductJob):
    target: Places
    fields: dict[str, Field]
    fill_height_m: float

    def process(self, item: Part, fetched: Any) -> dict[str, str]:
        """A part with a volume that failed gets another name, so that it is made again the next time."""
        import pyarrow as pa

        (key, entries), failed, tables = item, {}, []
        for entry in entries:
            try:
                tables.append(self._rows(entry))
            except DpqcError as error:
                failed[entry.name] = cause_of(error)
        if tables and self.folder:
            table, sink = pa.concat_tables(tables).combine_chunks(), pa.BufferOutputStream()
            with pa.ipc.new_stream(sink, table.schema, options=pa.ipc.IpcWriteOptions(compression="zstd")) as writer:
                writer.write_table(table)
            self.folder.write({key + UNFINISHED * bool(failed): sink.getvalue().to_pybytes()}, durable=True)
        return failed

    def _rows(self, entry: Entry) -> Any:
        """One for each sweep and each place that the sweep passes over."""
        import pyarrow as pa

        reader = PointReader(self.target, entry.ppis, self.fill_height_m, self.opener.open(entry))
        values = reader.beams()
        for name, field in self.fields.items():
            values |= reader.field(name, field)
        points, sweeps = np.nonzero(np.isfinite(values["beam_height"]).T)
        columns = {"time": np.full(points.size, entry.time, "M8[s]"), "name": points.astype(np.int32)}
        for name in _value_columns(self.fields):
            own = values[name]
            columns[name] = own[points] if name in FROM_RADAR else own[sweeps, points] if own.ndim > 1 else own[sweeps]
        columns["ray_time"] = columns["ray_time"].astype("M8[s]")
        for name, digits in (("distance", 0), ("beam_height", 0), (RAIN_HEIGHT, 0), ("azimuth", 2), ("fixed_angle", 2)):
            columns |= {name: columns[name].round(digits).astype(np.float32)} if name in columns else {}
        return pa.table({name: pa.array(own, from_pandas=own.dtype.kind == "f") for name, own in columns.items()})


def _value_columns(fields: Iterable[str]) -> list[str]:
    return [*OF_BEAMS, *FROM_RADAR, *fields, *[RAIN_HEIGHT] * (RAIN in fields)]


def _tables(work: Folder, parts: list[Part], names: list[str]) -> Iterator[Any]:
    import pyarrow as pa

    labels, waiting = pa.array(names, pa.string()), []
    for key, entries in parts:
        if data := work.read(key) or work.read(key + UNFINISHED):
            table = pa.ipc.open_stream(data).read_all()
            table = table.set_column(1, "name", labels.take(table["name"]))
            waiting.append(table.add_column(0, "site", pa.repeat(entries[0].site, len(table))))
        if sum(map(len, waiting)) >= _ROWS_AT_ONCE:
            yield pa.concat_tables(waiting)
            waiting = []
    if waiting:
        yield pa.concat_tables(waiting)


def _write_table(target: Target, work: Folder, tables: Iterator[Any], identity: str) -> bool:
    """False if there are no rows."""
    import pyarrow.csv
    import pyarrow.parquet

    if (table := next(tables, None)) is None:
        return False
    schema = table.schema.with_metadata({STAMP_KEY: stamp(_PRODUCT, identity)})
    kind = pyarrow.csv.CSVWriter if target.ending == "csv" else pyarrow.parquet.ParquetWriter
    with target.drafted(work) as path, kind(path, schema) as writer:
        while table is not None:
            writer.write_table(table)
            table = next(tables, None)
    return True


def _claim_table(target: Target, head: bytes) -> None:
    """CSV has no room for our stamp, so its header tells that it is ours."""
    if target.ending != "csv":
        target.claim(_PRODUCT)
    elif target.size(_PRODUCT) and target.folder.read(target.name, 0, len(head)) != head:
        raise target.refuse(_PRODUCT)


def _claim_work(target: Target) -> Folder:
    work = Folder(target.url + WORK_ENDING, target.folder.options)
    if work.is_file() or (names_in(work) and not stamp_in(work.read(_MARKER))):
        raise Target(target.folder, target.name + WORK_ENDING).refuse(_PRODUCT)
    return work


def _clear(work: Folder) -> None:
    work.delete(name for name in work.names() if name.endswith((".arrow", ".npy", UNFINISHED, ".tmp", ".draft")))


def _write_pairs(compared: GaugeComparison, pairs: Target, picture: Target, work: Folder, identity: str) -> None:
    import pyarrow as pa

    frame = compared.pairs.assign(name=compared.pairs["name"].map(inert)) if pairs.ending == "csv" else compared.pairs
    table = pa.Table.from_pandas(frame.round({"radar_mm": 4, "coverage": 4, "beam_height": 0}), preserve_index=False)
    _write_table(pairs, work, iter([table]), identity)
    picture.write(compared.picture(stamp(_PRODUCT, identity)))


def _parts(entries: list[Entry], identity: str) -> list[Part]:
    hours = (list(own) for _, own in groupby(entries, lambda one: (one.site, one.time.date(), one.time.hour)))
    return [(digest(identity, [(one.name, one.content_ids) for one in own]) + ".arrow", own) for own in hours]


def _gauge_plan(store: PathLike, gauges: GaugeTable, options: dict[str, Any]) -> GaugePlan | None:
    if not gauges.totals.size:
        return None
    choice, limits = picked(Choosing, options), picked(RainLimits, options)
    selection = (clip := Clip.of(choice)).selection(choice.selection.sites, limits.volume_minutes)
    source = store_source(store, selection, choice.storage_options).with_modes()
    source.require_rain()
    plan = GaugePlan(source, gauges, clip, limits, picked(Pairing, options))
    plan.source.warn_of_doubtful_rain()
    return plan


@takes(Pairing, RainLimits, Choosing, Writing, Compute)
def write_points(
    store: PathLike, table: Any, output: PathLike, *, fields: str | Iterable[str] | None = None, radius_m: float = 0.0,
    **options: Any,
) -> Made:  # fmt: skip
    """Write the values of a store over a table of places on workers, as `dpqc points` does.

    The output has a row for each site, volume, place and PPI. OUTPUT.json records the inputs and settings. If the
    table has totals, NAME_gauges.csv has the pairs and NAME_gauges.png their scatter plot. A second call finishes
    what an interrupted one left.

    Parameters
    ----------
    store : path or URL
        A store.
    table : path, pandas.DataFrame or dict
        With the columns name, latitude and longitude, and for gauges start, end and rain.
    output : path or URL
        Ends in .csv or .parquet.
    fields : list of str, optional
        By default CZ, DR and RR, as far as the store has them.
    radius_m, every, time_marks, min_coverage, min_mm, volume_minutes, max_range_km, max_height_m, fill_height_m
        As for `compare_gauges`.
    sites, start, end, storage_options
        As for `at_points`.
    force : bool
        Make everything again.
    output_options : dict, optional
        For an output on S3.
    progress, client, workers, scheduler, cluster, timeout
        As for `reprocess`.

    Returns
    -------
    Made
        The paths that were `written` or are `up_to_date`, the volumes that `failed`, and in `gauges` what
        `compare_gauges` would give.

    Examples
    --------
    >>> from dpqc_dask import write_points
    >>> made = write_points("dpqc-demo/demo.zarr", "dpqc-demo/gauges.csv", "gauge-series.csv", workers=0)
    >>> made.gauges.scores["pairs"]
    80
    """
    choice, writing, compute = picked(Choosing, options), picked(Writing, options), picked(Compute, options)
    pairing, fill_height = picked(Pairing, options), picked(RainLimits, options).fill_height_m
    radius_m = positive("radius_m", radius_m, or_zero=True)
    gauges = read_gauges(table, radius_m, totals=True, every=pairing.every, time_marks=pairing.time_marks)
    source = store_source(store, choice.selection, choice.storage_options).with_modes()
    target = Target.of(output, writing.output_options, ("csv", "parquet"), source.opener.store)
    check_range(gauges, source.entries)
    chosen, plan = point_fields(source, fields, USUAL_FIELDS, radius_m), _gauge_plan(store, gauges, options)
    parts = _parts(source.entries, digest(asdict(gauges.places), chosen, fill_height))
    identity = digest([key for key, _ in parts], gauges.names)

    record, work = Target(target.folder, target.name + ".json"), _claim_work(target)
    pairs, picture = target.beside("_gauges"), target.beside("_gauges", "png")
    _claim_table(target, _SERIES_HEAD)
    if plan:
        _claim_table(pairs, _PAIRS_HEAD)
        picture.claim(_PRODUCT)
    is_current = record.claim(_PRODUCT) == digest(identity, target.size(_PRODUCT)) and not writing.force
    made, job = Made(), _PointsJob(source.opener, work, gauges.places, chosen, fill_height)
    with locked(work):
        work.write(
            {_MARKER: f"{stamp(_PRODUCT, 'parts')} finished parts, for a command that is typed again\n".encode()}
        )
        if writing.force:
            _clear(work)
        held = set(work.names())
        items = [] if is_current else [part for part in parts if part[0] not in held]
        work.delete(name for name in held if name.endswith(UNFINISHED))
        total = len(items) + (len(plan.items) if plan else 0)

        def progress(done: int, _: int, before: int = 0) -> None:
            if writing.progress:
                writing.progress(before + done, total)

        with compute.start(total) as workers:
            timeout = compute.timeout * max((len(entries) for _, entries in items), default=1)
            for (_, entries), result in map_items(workers, job, items, timeout, progress):
                made.failed |= {one.name: result.cause for one in entries} if isinstance(result, Failure) else result
            made.kept = len(source.entries) - sum(len(entries) for _, entries in items)
            made.computed = len(source.entries) - made.kept - len(made.failed)
            if plan:
                made.gauges = plan.run(workers, compute.timeout, lambda done, _: progress(done, 0, len(items)), work)
        names = [str(inert(name)) for name in gauges.names] if target.ending == "csv" else gauges.names
        if is_current:
            made.up_to_date.append(str(target))
        elif _write_table(target, work, _tables(work, parts, names), identity):
            made.written.append(str(target))
        status = UNFINISHED if made.failed else digest(identity, target.size(_PRODUCT))
        if made.gauges:
            made.failed |= made.gauges.failed
            _write_pairs(made.gauges, pairs, picture, work, identity)
            made.written += [str(pairs), str(picture)]
        provenance = source.provenance(_PRODUCT, point_settings(gauges, chosen, fill_height))
        record.write(_record(status, provenance, chosen, made))
        if not made.failed:
            _clear(work)
            work.delete([_MARKER])
    return made


def _record(status: str, provenance: dict[str, Any], fields: dict[str, Field], made: Made) -> bytes:
    described = OF_BEAMS | FROM_RADAR | fields
    record = {STAMP_KEY: stamp(_PRODUCT, status)} | provenance | {"failed": made.failed, "times": "UTC"}
    record |= {key: json.loads(provenance[key]) for key in ("settings", "qc_settings")}
    record["columns"] = {name: field.attrs for name, field in described.items()}
    if made.gauges:
        scores = {name: value if value == value else None for name, value in made.gauges.scores.items()}
        record["gauges"] = {"settings": made.gauges.settings, "scores": scores}
    return json.dumps(record, indent=1, default=str).encode()
