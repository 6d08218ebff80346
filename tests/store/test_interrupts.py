"""Ctrl-C between any two lines of a commit. Unlike after a kill, the run then repeats that commit and unlocks."""

import shutil
import sys
from contextlib import suppress

import pytest
from support import write_series

from dpqc_dask import reprocess
from dpqc_dask.store.stack_writer import StackWriter
from dpqc_dask.store.writer import SiteWriter

pytestmark = pytest.mark.slow
WATCHED = {
    function.__code__
    for function in (SiteWriter.mark_written, SiteWriter.commit, StackWriter.column_objects, StackWriter.settle)
}


def lines_passed(action, fatal=None):
    """The watched lines in the order that `action` runs them, up to the one that is interrupted."""
    passed = []

    def on_line(frame, event, _):
        if event == "line":
            if len(passed) == fatal:
                raise KeyboardInterrupt  # which also ends the tracing
            # A loop over the columns counts again for one that a replacement changes.
            passed.append((frame.f_code.co_name, frame.f_lineno, frame.f_locals.get("name") == "settings_id"))
        return on_line

    before = sys.gettrace()
    sys.settrace(lambda frame, *_: on_line if frame.f_code in WATCHED else None)
    try:
        with suppress(KeyboardInterrupt):
            action()
    finally:
        sys.settrace(before)
    return passed


def contents(store):
    return {str(path.relative_to(store)): path.read_bytes() for path in store.rglob("*") if path.is_file()}


@pytest.mark.parametrize("replacing", [False, True])
def test_a_rerun_mends_an_interrupt_at_any_line(tmp_path, store, replacing):
    source, before = write_series(tmp_path / "radar", 1, rays=24, gates=30), tmp_path / "before.zarr"
    if replacing:
        reprocess(source, before, overrides=["profile=enhanced"], workers=0)

    def run():
        reprocess(source, store, overrides=["rh.min=0.9"], workers=0)

    def from_the_start(fatal):
        shutil.rmtree(store, ignore_errors=True)
        if replacing:
            shutil.copytree(before, store)
        return lines_passed(run, fatal)

    firsts = {line: place for place, line in reversed(list(enumerate(from_the_start(None))))}
    undisturbed = contents(store)
    assert {name for name, *_ in firsts} == {code.co_name for code in WATCHED}
    for line, place in firsts.items():
        assert len(from_the_start(place)) == place
        run()
        assert not {name for name, _ in contents(store).items() ^ undisturbed.items()}, line
