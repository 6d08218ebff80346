"""What the commands print. Text from files is never taken for markup or terminal codes."""

import logging
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import typer

from ..model.errors import redact

_SHOWN_FAILURES = 50


def _printable(text: str) -> str:
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", redact(text))


def say(text: str = "") -> None:
    typer.echo(_printable(text))


def tell(text: str) -> None:
    """Print a message that is not the command's result, to stderr."""
    sys.stderr.write(_printable(text) + "\n")


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        tell(self.format(record))


def log_to_terminal(verbose: bool) -> None:
    logger = logging.getLogger("dpqc_dask")
    logger.handlers = [_Terminal()]
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)


def say_table(headings: Sequence[str], rows: Iterable[Sequence[str]], text_columns: int = 1) -> None:
    """The first columns align left, and the rest, which hold numbers, right."""
    lines = [headings, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(headings))]
    for line in lines:
        cells = zip(line, widths, strict=True)
        say("  ".join(c.ljust(w) if n < text_columns else c.rjust(w) for n, (c, w) in enumerate(cells)).rstrip())


def say_failures(failed: Mapping[str, str]) -> None:
    """List them, and end with status 1 if there are any."""
    for name, cause in list(failed.items())[:_SHOWN_FAILURES]:
        tell(f"failed: {name}: {cause}")
    if len(failed) > _SHOWN_FAILURES:
        tell(f"... and {len(failed) - _SHOWN_FAILURES:,} more")
    if failed:
        raise typer.Exit(1)


@contextmanager
def progress_bar(what: str) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; in a log file, a line for each tenth of the work."""
    if not sys.stderr.isatty():
        shown = [0]

        def log_line(done: int, total: int) -> None:
            if total and done * 10 // total > shown[0]:
                shown[0] = done * 10 // total
                tell(f"{what}: {done:,}/{total:,} ({done / total:.0%})")

        yield log_line
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    with Progress(*Progress.get_default_columns(), MofNCompleteColumn(), console=Console(stderr=True)) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=total > 0)
