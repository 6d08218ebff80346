"""The figures of runs in docs/performance.md.

python benchmarks/speed.py [volume] [command] [compiling] [scale] [flushing] [store] [rerun] [s3] [requests]

Takes about ten minutes and 15 GB of temporary disk. Leave the machine idle meanwhile.
"""

import os
import re
import shutil
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import psutil
from common import alternate, main, ratio, real_file, show

DPQC = [sys.executable, "-m", "dpqc_dask"]


def volume(work):
    from baseline import pyart, pyart_qc

    from dpqc_dask import Settings, export_uf, reprocess, whatif
    from dpqc_dask.read.decode import read_file
    from dpqc_dask.steps.pipeline import judge
    from dpqc_dask.steps.scan import Scan

    def run(prefix, settings=None):
        store = work / f"{prefix}{settings.profile if settings else ''}.zarr"
        return lambda: reprocess(real_file(prefix), store, settings, workers=0, force=True)

    def compare(measure, ours, theirs, rounds=7):
        value, detail = ratio(ours, theirs, rounds)
        show(measure, value, detail)

    for prefix in ("KLBB", "KLOT20210729"):
        path = str(real_file(prefix))
        compare(f"{prefix}: CPU against pyart.io.read", run(prefix), lambda path=path: pyart.io.read(path))
    for prefix in ("cor-main", "KLBB"):
        path = real_file(prefix)
        compare(
            f"{prefix}: CPU against the Py-ART QC",
            run(prefix),
            lambda path=path: pyart_qc(path, work / "qc.nc"),
            3,
        )

    klbb = real_file("KLBB")
    decoded, paper = read_file(klbb, Settings()), Settings()
    scans = [Scan.of_sweep(decoded, sweep) for sweep in decoded.sweeps]
    millions = sum(sweep.rays * sweep.gates for sweep in decoded.sweeps) / 1e6
    (tests,) = alternate(lambda: [judge(scan, paper, 4.4).skipped for scan in scans], rounds=15)
    show("QC alone on KLBB, million gates/s", millions / statistics.median(tests))

    files = [path for path in (work / "KLBB.zarr").rglob("*") if path.is_file()]
    show("KLBB: store against source", sum(path.stat().st_size for path in files) / klbb.stat().st_size)
    show("KLBB: objects per volume", objects_per_volume(work / "KLBB.zarr"))
    run("SUR210819000227", Settings(profile="enhanced"))()
    show(
        "Surgavere, all fields, enhanced: objects per volume", objects_per_volume(work / "SUR210819000227enhanced.zarr")
    )

    def export():
        export_uf(work / "KLBB.zarr", work / "uf", compress=False, force=True, workers=0)

    export()
    radar = pyart.io.read_uf(str(next((work / "uf").rglob("*.uf"))), file_field_names=True)
    names = {name: name for name in radar.fields}
    compare(
        "KLBB: store to UF against pyart.io.write_uf",
        export,
        lambda: pyart.io.write_uf(str(work / "p.uf"), radar, names),
        3,
    )
    for prefix in ("KLBB", "KLOT20210729", "cor-main"):
        path = real_file(prefix)
        compare(
            f"{prefix}: 20 variants against a run",
            lambda path=path: whatif(path, "rh.min=0.605:0.985:0.02", workers=0),
            run(prefix),
        )
        for profile in ("enhanced", "auto"):
            compare(f"{prefix}: {profile} against the paper", run(prefix, Settings(profile=profile)), run(prefix), 9)


def objects_per_volume(store):
    from dpqc_dask.store.layout import BULK

    return sum(path.parent.name in BULK for path in store.rglob("c.*"))


def watched(*command):
    """Wall seconds, the process's own CPU seconds, and its own and its largest child's peak MB."""
    start, peaks, cpu = time.perf_counter(), {}, 0.0
    with psutil.Popen([str(part) for part in command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        family, looked = [process], 0.0
        while process.poll() is None:
            try:
                if time.perf_counter() - looked > 0.5:
                    family, looked = [process, *process.children(recursive=True)], time.perf_counter()
                cpu = sum(process.cpu_times()[:2])
                for member in family:
                    status = Path(f"/proc/{member.pid}/status").read_text()
                    peaks[member.pid] = int(status.split("VmHWM:")[1].split()[0]) / 1024
            except (psutil.Error, OSError, IndexError):
                pass  # a process ended between two looks
            time.sleep(0.04)
        if process.returncode:
            raise SystemExit(process.stderr.read().decode())
    return time.perf_counter() - start, cpu, peaks.pop(process.pid, 0), max(peaks.values(), default=0)


def fresh_run(work, *arguments):
    shutil.rmtree(work / "run.zarr", ignore_errors=True)
    return watched(*DPQC, "run", *arguments, "-o", work / "run.zarr")


def command(work):
    fresh_run(work, real_file("KLBB"))
    show("dpqc --help, s", statistics.median(watched(*DPQC, "--help")[0] for _ in range(5)))
    show(
        "dpqc run of KLBB, start to end, s",
        statistics.median(fresh_run(work, real_file("KLBB"))[0] for _ in range(5)),
    )
    show("peak memory of a worker on KLOT20210729, MB", fresh_run(work, real_file("KLOT20210729"))[3])


def compiling(work):
    def children_cpu():
        return sum(os.times()[2:4])

    for profile in ("paper", "auto"):
        with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(work / profile)):
            start = children_cpu()
            fresh_run(work, real_file("KLBB"), "--profile", profile, "--workers", 0)
            show(f"the first run of {profile} after installing, CPU s", children_cpu() - start)


def scale(work):
    from series import corozal_copies, tiny_volumes

    files = corozal_copies(work / "series", 1000)
    pairs = [[fresh_run(work, *files[:300], "--workers", count)[0] for count in (1, 2)] for _ in range(2)]
    detail = ", ".join(f"{one:.1f} s / {two:.1f} s" for one, two in pairs)
    show(
        "two workers against one, 300 volumes",
        statistics.mean(one / two for one, two in pairs),
        detail,
    )
    few, many = (fresh_run(work, *files[:count], "--workers", 2) for count in (100, 1000))
    show("1,000 against 100 volumes: time per volume", many[0] / few[0] / 10, f"{many[0]:.1f} s / {few[0]:.1f} s")
    for place, who in ((2, "driver"), (3, "worker")):
        show(
            f"1,000 against 100 volumes: {who} memory",
            many[place] / few[place],
            f"{many[place]:.0f} MB / {few[place]:.0f} MB",
        )
    show("driver and scheduler CPU per real volume, ms", (many[1] - few[1]) / 0.9, "of two workers")
    few, many = (
        fresh_run(work, tiny_volumes(work / f"tiny{count}", count), "--workers", 2)[1] for count in (200, 5200)
    )
    show("driver and scheduler CPU per tiny volume, ms", (many - few) / 5)


def flushing(work):
    """Within one run, since two runs differ by more than this."""
    from series import corozal_copies

    from dpqc_dask import reprocess
    from dpqc_dask.files import disk

    files, waits = corozal_copies(work / "series", 100), []
    reprocess(files[0], work / "warm.zarr", workers=0)
    flush = disk.flush

    def timed(*arguments):
        start = time.perf_counter()
        flush(*arguments)
        waits.append(time.perf_counter() - start)

    with mock.patch.object(disk, "flush", timed):
        seconds = reprocess(files, work / "run.zarr", workers=0).seconds
    show("flushing, % of the wall time of 100 volumes in one process", 100 * sum(waits) / seconds, f"{seconds:.1f} s")


def store(work):
    from series import simulated_store

    from dpqc_dask import open_store

    archive, path = work / "archive", work / "large.zarr"
    simulated_store(archive, path, 100_000)
    show("100,000 volumes: finding nothing to do, s", watched(*DPQC, "run", archive, "-o", path)[0])
    show("100,000 volumes: adding one, s", watched(*DPQC, "run", real_file("KLBB"), "-o", path)[0])
    start = time.perf_counter()
    volumes = open_store(path)["KLBB/ppi_250m"].sizes["time"]
    show("100,000 volumes: open_store, s", time.perf_counter() - start, f"{volumes:,} volumes")
    for by in ("site", "site,month,elevation"):
        seconds, _, megabytes, _ = watched(*DPQC, "stats", path, "--by", by)
        show(f"100,000 volumes: stats --by {by}, s", seconds)
        show(f"100,000 volumes: stats --by {by}, MB", megabytes)


def rerun(work):
    from series import simulated_store

    for count in (40_000, 400_000):
        archive, path = work / f"archive{count}", work / f"{count}.zarr"
        for site in range(count // 40_000):
            simulated_store(archive, path, 40_000, f"KA{site:02}")
        seconds, _, megabytes, _ = watched(*DPQC, "run", archive, "-o", path)
        show(f"{count:,} volumes: driver MB with nothing to do", megabytes, f"{seconds:.0f} s")


@contextmanager
def server_with_volumes(work, count=60):
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from s3_server import running
    from series import corozal_copies

    with running() as server:
        os.environ.update(server.environment)
        system = server.filesystem()
        system.mkdir("bench")
        system.pipe(
            {f"bench/in/{path.name}": path.read_bytes() for path in corozal_copies(work / f"s3-{count}", count)}
        )
        yield server


def s3(work):
    for volumes, latencies in ((60, (0, 0.05, 0, 0.05)), (300, (0, 0.05))):
        with server_with_volumes(work, volumes) as server:
            seconds = {0: [], 0.05: []}
            for attempt, latency in enumerate(latencies):
                server.control(latency=latency)
                store = f"s3://bench/{attempt}.zarr"
                seconds[latency].append(watched(*DPQC, "run", "s3://bench/in", "-o", store, "--workers", 1)[0])
        quick, slow = (statistics.mean(times) for times in seconds.values())
        show(f"{volumes} volumes S3 to S3: 50 ms latency against none", slow / quick, f"{slow:.1f} s / {quick:.1f} s")


def requests(work):
    with server_with_volumes(work) as server:
        files = {f"bench/hdf/{name}": real_file(name).read_bytes() for name in ("volume.h5", "cfrad.20211011")}
        server.filesystem().pipe(files)

        def made_by(source, store, *options):
            server.control()
            watched(*DPQC, "run", f"s3://bench/{source}", "-o", store, "--workers", 1, *options)
            return [f"{method} {path}" for method, path, _ in server.control()]

        def count(expression, made):
            return sum(bool(re.match(expression, request)) for request in made)

        show("S3 requests to write a volume, of 60", len(made_by("in", "s3://bench/out.zarr")) / 60)
        made = made_by("in", "s3://bench/out.zarr", "--set", "rh.min=0.9")
        show("S3 requests to replace a volume, of 60", len(made) / 60, f"{count('DELETE|POST', made)} deletions in all")
        fetches = count("GET /bench/hdf/[vc]", made_by("hdf", work / "hdf.zarr"))
        show("requests for an ODIM or CfRadial file, with one for its header", fetches / 2)
        for _ in range(2):
            made = made_by("hdf", work / "end.zarr", "--end", "2021-10-12")
        show("requests for files in a rerun with --end", count("GET /bench/hdf/[vc]", made))


if __name__ == "__main__":
    main(volume, command, compiling, scale, flushing, store, rerun, s3, requests)
