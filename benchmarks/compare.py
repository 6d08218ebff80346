"""The working tree beside any commit, in under five minutes: python benchmarks/compare.py COMMIT

Each version runs in a process of its own, and the two take turns, so that a drifting machine slows both alike.
A ratio under 1 means that the working tree takes less CPU time.
"""

import hashlib
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from io import BytesIO
from pathlib import Path

from common import real_file

ROOT = Path(__file__).parents[1]
FILES = {"Level II": "KLBB", "Sigmet": "cor-main", "UF": "MC3E_NPOL"}
MEASURES = ("run", "run with auto", "apply_qc")
SERIES = "series"  # in which the fixed cost of a run counts for little
ROUNDS = 15


def serve(work):
    """Do each measure that stdin names, and answer with its CPU seconds. It uses only names that are released."""
    import dpqc_dask

    warnings.showwarning, trees = lambda *_: None, {}
    for line in sys.stdin:
        measure, prefix = line.strip().split(":")
        path = work.parent / SERIES if prefix == SERIES else real_file(prefix)
        if measure == "apply_qc" and prefix not in trees:
            trees = {prefix: dpqc_dask.read_volume(path)}
        try:
            settings = dpqc_dask.Settings(profile="auto" if "auto" in measure else "paper")
        except ValueError:  # a commit from before that profile
            print("nan", flush=True)
            continue
        start = time.process_time()
        if measure == "apply_qc":
            dpqc_dask.apply_qc(trees[prefix], settings)
        else:
            dpqc_dask.reprocess(path, work / f"{measure} {prefix}", settings, workers=0, force=True)
        print(time.process_time() - start, flush=True)


class Version:
    def __init__(self, code, work):
        self.work, command = work, [sys.executable, __file__, "--serve", str(work)]
        environment = os.environ | {"PYTHONPATH": str(code)}
        self.process = subprocess.Popen(
            command, env=environment, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )

    def ask(self, measure, prefix):
        print(f"{measure}:{prefix}", file=self.process.stdin, flush=True)

    def answer(self):
        return float(self.process.stdout.readline() or sys.exit("one of the versions failed"))

    def seconds(self, measure, prefix):
        self.ask(measure, prefix)
        return self.answer()

    def digests(self, measure, prefix):
        """Of the stored gates, as plain Zarr reads them."""
        import zarr

        with warnings.catch_warnings(action="ignore"):
            members = zarr.open_group(self.work / f"{measure} {prefix}", mode="r").members(max_depth=None)
            gridded = (
                own for _, own in members if "range" in (getattr(own.metadata, "dimension_names", None) or ())[1:]
            )
            return {own.path: hashlib.sha256(own[:]).digest() for own in gridded}


def compare(ours, theirs, measure, prefix):
    for version in (ours, theirs):  # both compile at once
        version.ask(measure, prefix)
    if not min(theirs.answer(), ours.answer()) > 0:
        return "the commit has no such profile"
    pairs = []
    for turn in range(ROUNDS):
        seconds = {version: version.seconds(measure, prefix) for version in (ours, theirs)[:: 1 if turn % 2 else -1]}
        pairs.append((seconds[ours], seconds[theirs]))
    low, middle, high = statistics.quantiles([new / old for new, old in pairs])
    new, old = map(statistics.median, zip(*pairs, strict=True))
    line = f"{middle:5.2f}  {low:.2f} to {high:.2f}  {new:6.3f} s  {old:6.3f} s"
    if measure != "apply_qc":
        first, second = (version.digests(measure, prefix) for version in (ours, theirs))
        differing = sorted({path.rpartition("/")[2] for path in first | second if first.get(path) != second.get(path)})
        line += f"  differ in {', '.join(differing)}" if differing else f"  equal in {len(first)} arrays"
    return line


def main(commit):
    from series import corozal_copies

    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=subprocess.PIPE)
    if archive.returncode:
        sys.exit(f"{commit} is no commit")
    for prefix in FILES.values():
        real_file(prefix)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=BytesIO(archive.stdout)) as files:
        files.extractall(work := Path(folder), filter="data")
        corozal_copies(work / SERIES, 8)
        ours, theirs = Version(ROOT, work / "ours"), Version(work, work / "theirs")
        with ours.process, theirs.process:
            print(f"{'':26}ratio  quartiles     this tree {commit[:8]:>8}  stored gates")
            print(f"{'run, 8 Sigmet volumes':26}{compare(ours, theirs, 'run', SERIES)}", flush=True)
            for measure in MEASURES:
                for kind, prefix in FILES.items():
                    print(f"{measure + ', ' + kind:26}{compare(ours, theirs, measure, prefix)}", flush=True)


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--serve", folder]:
            serve(Path(folder))
        case [commit] if not commit.startswith("-"):
            main(commit)
        case _:
            sys.exit(__doc__)
