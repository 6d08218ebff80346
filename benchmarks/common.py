"""What the benchmarks share: the real files, and timing by alternating runs."""

import os
import statistics
import time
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


def show(measure, value, target, detail="", *, at_least=False):
    met = value >= target if at_least else value <= target
    limit = f"{'>=' if at_least else '<='} {target:g}"
    print(f"{measure:<58} {value:>9.4g}  {limit:<9} {'ok' if met else 'SHORT':<6} {detail}", flush=True)
