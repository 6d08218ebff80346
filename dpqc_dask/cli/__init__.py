"""The `dpqc` command. Each command imports what it needs when it runs, so that --help is quick."""

import gc
import os
import signal
import sys
import threading
import warnings
from types import FrameType
from typing import Annotated, Any

import typer

from ..model.errors import AccessError, DpqcError, DpqcWarning, StoreError, UsageError, cause_of
from ..model.version import package_version
from ..workers.allocator import keep_freed_memory
from . import analysis, processing, products, rain, reviewing, upkeep
from .help import Command, Commands
from .output import log_to_terminal, tell

app = typer.Typer(
    cls=Commands,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    processing.demo, processing.run, processing.ingest, processing.status, processing.settings, upkeep.verify,
    upkeep.remove, products.export, products.plot,
    products.explain, analysis.survey, analysis.stats, analysis.whatif, analysis.clutter, analysis.report,
    reviewing.review, rain.rain, rain.grid, rain.points,
):  # fmt: skip
    app.command(cls=Command)(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"dpqc-dask {package_version()}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log retries and decoder errors.")] = False,
) -> None:
    """Quality control (QC) for dual-polarisation weather radar data, with NASA's DPQC algorithm.

    The cleaned volumes go into a Zarr store, which the other commands read. For the options of one command, type dpqc
    COMMAND -h.

    Examples:
        dpqc demo
        dpqc run radar/ -o clean.zarr --profile auto
        dpqc review clean.zarr
    """
    log_to_terminal(verbose)


class _Stopped(BaseException):
    """Raised on Ctrl-C or SIGTERM. It is not a KeyboardInterrupt, which typer would swallow."""


def _stop(number: int, frame: FrameType | None) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    raise _Stopped(number)


def _repeat_lost_stop(ignored: "sys.UnraisableHookArgs") -> None:
    """Python drops an exception that a signal raises within a finaliser or a garbage collector's callback."""
    if not isinstance(ignored.exc_value, _Stopped):
        sys.__unraisablehook__(ignored)
        return
    number = ignored.exc_value.args[0]
    signal.signal(number, _stop)
    again = threading.Timer(0.1, os.kill, (os.getpid(), number))
    again.daemon = True
    again.start()


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, DpqcWarning):
        tell(f"warning: {message}")


def main() -> None:
    """The process is ours, so it gets the set-up that the library never gives to a user's."""
    keep_freed_memory()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, _stop)
    sys.unraisablehook = _repeat_lost_stop
    warnings.showwarning = _show_warning
    try:
        app(prog_name="dpqc")
    except _Stopped as stopped:
        resumes = "" if "review" in sys.argv[1:3] else ", and the same command goes on from there"
        tell(f"stopped; finished work is kept{resumes}")
        sys.exit(128 + stopped.args[0])
    except (UsageError, StoreError, AccessError) as error:
        tell(f"error: {error}")
        sys.exit(2)
    except DpqcError as error:
        tell(f"error: {error}")
        sys.exit(1)
    except OSError as error:
        tell(f"error: {error.filename or 'the system'}: {cause_of(error)}")
        sys.exit(1)
    finally:
        gc.freeze()  # a last collection would only delay the exit
