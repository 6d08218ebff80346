"""Running the examples of a Markdown page in the current folder, for the tests and for the pictures."""

import io
import logging
import re
import shlex
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import typer

from dpqc_dask.cli import app

DOCS = Path(__file__).parents[1]
COMMANDS = typer.main.get_command(app)


def code_blocks(page):
    """The language and text of each."""
    return re.findall(r"^```(\w*)\n(.*?)^```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def commands_in(block):
    """The arguments of each line that calls dpqc."""
    lines = (line.partition(" > ")[0] for line in block.splitlines() if line.startswith("dpqc "))
    return [shlex.split(line, comments=True)[1:] for line in lines]


def dpqc(*arguments):
    """Run a command in this process, since starting workers would take most of the time. Returns what it printed."""
    arguments = list(map(str, arguments))
    if any("--workers" in one.opts for one in COMMANDS.commands[arguments[0]].params):
        arguments += ["--workers", "0"]
    printed, logger = io.StringIO(), logging.getLogger("dpqc_dask")
    with redirect_stdout(printed), redirect_stderr(printed), patch.multiple(logger, handlers=[], level=logger.level):
        status = app(arguments, standalone_mode=False)
    if status:
        raise RuntimeError(f"dpqc {shlex.join(arguments)} ended with status {status}:\n{printed.getvalue()}")
    return printed.getvalue()


def run_page(page, **stand_ins):
    """Run the page's commands and Python, and return the Python names.

    Each line of a `text` block must be in the output of the block before it, with ... for any text.
    A function in `stand_ins` is called in place of the command of that name.
    """
    names, printed = {}, ""
    for language, block in code_blocks(page):
        if language == "sh":
            printed = "".join(stand_ins.get(words[0], dpqc)(*words) or "" for words in commands_in(block))
        elif language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(block, names)
            printed = output.getvalue()
        elif language == "text":
            for line in block.splitlines():
                if not re.search(".*".join(map(re.escape, line.split("..."))), printed):
                    raise AssertionError(f"{page} shows '{line}', but the output was:\n{printed}")
    return names
