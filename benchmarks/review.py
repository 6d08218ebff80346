"""The figures of the review in docs/performance.md. It needs Chromium.

python benchmarks/review.py [steps] [opening]
"""

import statistics
import sys
import time
from datetime import timedelta
from pathlib import Path

from common import main, real_file, show

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from reviewing import laptop, served

# From the key to the second animation frame after the page has its answer, by when it has been painted.
_PRESS = """(key) => new Promise((resolve) => {
    const start = performance.now(), painted = () => resolve((performance.now() - start) / 1000);
    const observer = new MutationObserver(() => {
        observer.disconnect();
        requestAnimationFrame(() => requestAnimationFrame(painted));
    });
    observer.observe(document.body, { attributeFilter: ["data-shown"] });
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
})"""


def steps(work):
    from dpqc_dask import reprocess

    for number in range(16):  # more than the review caches
        shift = {"reading.time_shift_s": timedelta(minutes=5 * number).seconds}
        (link := work / f"{number}.ar2v").symlink_to(real_file("KLOT20210729"))
        reprocess(link, work / "run.zarr", overrides=shift, workers=0)
    with served(work / "run.zarr") as address, laptop() as page:
        page.goto(address)
        page.wait_for_selector("body[data-shown]")
        page.wait_for_timeout(5000)
        for measure, field, keys in (
            ("in time", "reason", ["ArrowRight"] * 15),
            ("through sweeps", "reason", ["ArrowUp"] * 8 + ["ArrowDown"] * 8),
            ("in time, with RH beside", "RH", ["ArrowLeft"] * 15),
        ):
            page.select_option("#field", field)
            page.wait_for_timeout(3000)
            seconds = [page.evaluate(_PRESS, key) for key in keys]
            show(f"KLOT: a step {measure}, s", statistics.median(seconds), f"slowest {max(seconds):.2f}")
        page.select_option("#field", "reason")
        page.evaluate("() => trial.replace({ 'rh.min': 0.9 })")
        for pause_ms, key in ((0, "ArrowRight"), (1500, "ArrowLeft")):
            page.wait_for_timeout(3000)
            seconds = [page.wait_for_timeout(pause_ms) or page.evaluate(_PRESS, key) for _ in range(15)]
            measure = f"KLOT: a step in time with a change on trial, after {pause_ms} ms, s"
            show(
                measure, statistics.median(seconds), f"mean {statistics.mean(seconds):.2f}, slowest {max(seconds):.2f}"
            )


def opening(work):
    from series import simulated_store

    simulated_store(None, work / "large.zarr", 100_000)
    with laptop() as page:
        start = time.perf_counter()
        with served(work / "large.zarr") as address:
            printed = time.perf_counter() - start
            page.goto(address)
            page.wait_for_selector("body[data-shown]")
            show(
                "100,000 volumes: to the first picture, s", time.perf_counter() - start, f"address after {printed:.1f}"
            )


if __name__ == "__main__":
    main(steps, opening)
