"""The figures of stacks in docs/performance.md: python benchmarks/arrays.py [volume] [writing] [graphs] [opening]"""

import gc
import statistics
import subprocess
import sys
from itertools import cycle

from common import alternate, main, ratio, real_file, show

VARIANTS = "rh.min=0.605:0.985:0.02"
# In a process of its own, so that its peak of memory is its own. The imports are not timed.
MEASURED = """
import sys, time, warnings
warnings.simplefilter("ignore")
import dask.array, xarray
from dpqc_dask import apply_qc, open_campaign, open_store, reprocess, write_store
def action(source, target):
    {action}
action(*sys.argv[3:5])
wall, cpu = time.perf_counter(), time.process_time()
action(*sys.argv[1:3])
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
print(time.perf_counter() - wall, time.process_time() - cpu, peak)
"""


def measured(action, arguments, warm_up):
    """Wall seconds, CPU seconds and peak MB."""
    command = [sys.executable, "-c", MEASURED.format(action=action), *map(str, (*arguments, *warm_up))]
    return [float(word) for word in subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()]


def floor(path):
    """Decoding the file, and compressing the very tiles that a run stores."""
    import zstandard

    from dpqc_dask import Settings
    from dpqc_dask.catalog.plan import Plan
    from dpqc_dask.read.decode import read_file
    from dpqc_dask.read.level2_decoders import decode_with_recast
    from dpqc_dask.run.encoding import pack_volume

    volume = read_file(path, Settings())
    packed = pack_volume(volume, Plan().effective(volume.site, volume.time), {})
    tiles = [zstandard.decompress(data[:-4]) for part in packed.tiles for own in part.values() for data in own.values()]
    compress = zstandard.ZstdCompressor(level=1).compress
    return lambda: (decode_with_recast(path.read_bytes()), [compress(tile) for tile in tiles])


def volume(work):
    from dpqc_dask import apply_qc, ingest, read_volume, reprocess, to_pyart, whatif
    from dpqc_dask.read.level2_decoders import decode_with_recast

    for prefix in ("KLBB", "KLOT20210729"):
        path, raw = real_file(prefix), work / f"{prefix}.raw"
        ingest(path, raw, workers=0)

        def run(inputs, prefix=prefix):
            return lambda: reprocess(inputs, work / f"{prefix}-{inputs.name}", workers=0, force=True)

        show(f"{prefix}: a run against its floor", *ratio(run(path), floor(path)))
        show(
            f"{prefix}: decoding alone against a run",
            *ratio(lambda path=path: decode_with_recast(path.read_bytes()), run(path)),
        )
        limits = cycle((0.85, 0.8))

        def changed(raw=raw, limits=limits):
            reprocess(raw, work / f"{raw.name}-changed", overrides=[f"rh.min={next(limits)}"], workers=0)

        show(f"{prefix}: a changed threshold, from a raw store, against the first run", *ratio(changed, run(path)))
        show(f"{prefix}: a run from a raw store against one from the file", *ratio(run(raw), run(path)))
        study = ratio(lambda raw=raw: whatif(raw, VARIANTS, workers=0), run(path))
        show(f"{prefix}: 20 variants from a raw store against a run", *study)
        stored = sum(one.stat().st_size for one in raw.rglob("c.*"))
        show(f"{prefix}: raw store against source", stored / path.stat().st_size)
    tree = read_volume(real_file("KLBB"))
    millions = sum(node["DZ"].size for node in tree.children.values()) / 1e6
    cleaned, kept = apply_qc(tree), []
    # A DataTree refers to itself, so only the garbage collector frees a result.
    freed, _ = alternate(lambda: apply_qc(tree), gc.collect, rounds=15)
    (keeping,) = alternate(lambda: kept.append(apply_qc(tree)), rounds=9)
    show("apply_qc on KLBB, each result freed, million gates/s", millions / statistics.median(freed))
    show("apply_qc on KLBB, all results kept, million gates/s", millions / statistics.median(keeping))
    kept.clear()
    gc.collect()
    show("to_pyart of KLBB, s", statistics.median(alternate(lambda: to_pyart(cleaned), rounds=9)[0]))


def writing(work):
    from series import corozal_copies

    corozal_copies(work / "series", 30)
    actions = {
        "run": "reprocess(source, target, workers=0)",
        "lazy stacks": "write_store(apply_qc(open_campaign(source)), target, workers=0)",
        "edited stacks": "write_store(apply_qc(open_campaign(source)).map_over_datasets("
        "lambda s: s.assign(CZ=s['CZ'] + 1) if 'CZ' in s else s), target, workers=0)",
    }
    for label, source in (("KLOT", real_file("KLOT20210729")), ("30 of Corozal", work / "series")):
        costs = {
            name: measured(action, (source, work / f"{label}{name}"), (real_file("cor-main"), work / f"w{label}{name}"))
            for name, action in actions.items()
        }
        for name in list(actions)[1:]:
            for place, what in ((1, "CPU"), (2, "peak memory")):
                ours, theirs = costs[name][place], costs["run"][place]
                show(
                    f"{label}: write_store of {name} against a run, {what}", ours / theirs, f"{ours:.3g} / {theirs:.3g}"
                )


def graphs(work):
    from series import tiny_volumes

    total = "(apply_qc(open_campaign(source))['SIMA/ppi_250m']['CZ'] > 35).sum('time')"
    tiny_volumes(work / "warm", 2)
    for count in (1000, 10_000):
        tiny_volumes(work / str(count), count)
        arguments = (work / str(count), work / "tasks"), (work / "warm", work / "tasks")
        opened, _, _ = measured("open_campaign(source)", *arguments)
        seconds, _, megabytes = measured(f"open(target, 'w').write(str(len({total}.data.dask)))", *arguments)
        show(f"the graph of {count:,} volumes, s", seconds, f"of which {opened:.2g} s in open_campaign")
        show(f"the graph of {count:,} volumes, peak MB", megabytes)
        show(f"the graph of {count:,} volumes, tasks for each", int((work / "tasks").read_text()) / count)


def opening(work):
    from series import simulated_store

    action = "open_store(source)['KLBB/ppi_250m']['CZ'].isel(time=0, sweep=0).values"
    simulated_store(None, work / "small", 2)
    for count in (2048, 87_552):
        simulated_store(None, work / str(count), count)
        seconds, _, megabytes = measured(action, (work / str(count), ""), (work / "small", ""))
        show(f"one sweep from open_store of {count:,} volumes, s", seconds)
        show(f"one sweep from open_store of {count:,} volumes, peak MB", megabytes)


if __name__ == "__main__":
    main(volume, writing, graphs, opening)
