"""What the benchmarks share: the real files, and timing by alternating runs."""

import logging
import os
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

DATA = Path(os.environ.get("DPQC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


def real_file(prefix):
    found = sorted(DATA.glob(f"*/{prefix}*"))
    if not found:
        raise SystemExit(f"{prefix} is not in {DATA}; set DPQC_TEST_DATA (see docs/architecture.md)")
    return found[0]


def alternate(*actions, rounds=7):
    """CPU seconds of each action in each round, after a round to warm up."""
    times = [[] for _ in actions]
    for _ in range(rounds + 1):
        for action, own in zip(actions, times, strict=True):
            start = time.process_time()
            action()
            own.append(time.process_time() - start)
    return [own[1:] for own in times]


def ratio(ours, theirs, rounds=7):
    """The median of the ratios within rounds, which a drifting machine affects least, and both medians."""
    first, second = alternate(ours, theirs, rounds=rounds)
    ratios = [a / b for a, b in zip(first, second, strict=True)]
    return statistics.median(ratios), f"{statistics.median(first):.3f} s / {statistics.median(second):.3f} s"


def show(measure, value, detail=""):
    print(f"{measure:<72} {value:>9.4g}  {detail}", flush=True)


def main(*parts):
    """Run the parts that the command line names, or all, each in a folder of its own."""
    warnings.simplefilter("ignore")
    logging.getLogger("dpqc_dask").setLevel(logging.ERROR)
    named = {part.__name__: part for part in parts}
    if unknown := set(sys.argv[1:]) - named.keys():
        raise SystemExit(f"unknown part {unknown.pop()}; choose from {', '.join(named)}")
    for name in sys.argv[1:] or named:
        with tempfile.TemporaryDirectory() as folder:
            warnings.showwarning = lambda *_: None  # ours are shown whatever the filters say
            named[name](Path(folder))
