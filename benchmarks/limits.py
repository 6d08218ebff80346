"""Where the CPU time goes, for docs/performance.md: python benchmarks/limits.py

Each part is the time spent inside its calls, as a share of the whole, by the median of the rounds.
"""

import gc
import statistics
import time
from collections import Counter
from contextlib import ExitStack
from unittest import mock

from common import main, real_file

PARTS = ("Level II", "zstd", "compiled", "files")
ROUNDS = 15


def parts_of(action):
    """Milliseconds of the whole, and the share of each part."""
    from dpqc_dask.files import retries, storage
    from dpqc_dask.model.compiled import Deferred
    from dpqc_dask.read import level2
    from dpqc_dask.store import chunks, fence

    spent, inside = Counter(), []

    def timed(part, function):
        def call(*arguments):
            if inside:
                return function(*arguments)
            inside.append(start := time.process_time())
            try:
                return function(*arguments)
            finally:
                spent[part] += time.process_time() - start
                inside.clear()

        return call

    places = [
        ("Level II", level2, "decode_with_recast"), ("compiled", Deferred, "__call__"),
        ("zstd", chunks._zstd, "compress"), ("zstd", chunks._zstd, "decompress"),
        *(("files", module, "attempt") for module in (retries, storage, fence)),
    ]  # fmt: skip
    rounds = []
    with ExitStack() as patches:
        for part, owner, name in places:
            patches.enter_context(mock.patch.object(owner, name, timed(part, getattr(owner, name))))
        for _ in range(ROUNDS + 1):
            gc.collect()
            spent.clear()
            start = time.process_time()
            action()
            whole = time.process_time() - start
            rounds.append([1000 * whole, *(spent[part] / whole for part in PARTS), 1 - spent.total() / whole])
    return [statistics.median(values) for values in zip(*rounds[1:], strict=True)]


def shares(work):
    from dpqc_dask import Settings, apply_qc, ingest, read_volume, reprocess

    def run(path, profile="paper"):
        return lambda: reprocess(
            path, work / f"{path.name} {profile}", Settings(profile=profile), workers=0, force=True
        )

    klbb, corozal = real_file("KLBB"), real_file("cor-main")
    ingest(klbb, work / "raw", workers=0)
    tree = read_volume(klbb)
    cases = {
        "a run of KLBB": run(klbb),
        "a run of KLOT": run(real_file("KLOT20210729")),
        "a run of Corozal": run(corozal),
        "the same with auto": run(corozal, "auto"),
        "KLBB from a raw store": run(work / "raw"),
        "apply_qc on KLBB": lambda: apply_qc(tree),
    }
    print(f"{'':24}{'ms':>6}", *(f"{name:>9}" for name in (*PARTS, "the rest")))
    for case, action in cases.items():
        whole, *own = parts_of(action)
        print(f"{case:24}{whole:6.0f}", *(f"{share:9.0%}" for share in own), flush=True)


if __name__ == "__main__":
    main(shares)
