import re
import shlex

import pytest
import typer
from typer.testing import CliRunner

from dpqc_dask.cli import app
from dpqc_dask.cli.help import GROUPS
from dpqc_dask.steps.registry import PROFILES

COMMANDS = typer.main.get_command(app).commands


def printed(*arguments):
    result = CliRunner().invoke(app, arguments, prog_name="dpqc")
    assert result.exit_code == 0, result.output
    return result.output


def test_the_main_help_names_every_profile_and_has_a_short_flag():
    text = printed("-h")
    assert text == printed("--help")
    assert all(re.search(rf"^  {name}  ", text, re.MULTILINE) for name in PROFILES)
    assert text.index("Clean radar data:") < text.index("\n  run ") < text.index("Check the results:")


@pytest.mark.parametrize("name", COMMANDS)
def test_every_command_has_a_group_a_whole_summary_and_examples_that_parse(name):
    assert sum(name in names for names in GROUPS.values()) == 1
    summary = COMMANDS[name].callback.__doc__.splitlines()[0]
    assert summary.endswith(".")
    assert re.search(rf"^  {name} +{re.escape(summary)}$", printed("-h"), re.MULTILINE)
    text = printed(name, "-h")
    assert text == printed(name, "--help")
    described, _, examples = text.partition("\nExamples:\n")
    assert not re.search(r"[{}]|<[\w\[\] ]+>|\.{4}", described)
    assert examples.strip()
    for example in examples.splitlines():
        program, command, *arguments = shlex.split(example.partition(" > ")[0])
        assert (program, command) == ("dpqc", name)
        COMMANDS[name].make_context(name, arguments)  # refuses unknown options and missing arguments


def test_a_mistake_shows_the_plain_usage():
    result = CliRunner().invoke(app, ["run"], prog_name="dpqc")
    assert (result.exit_code, result.output.splitlines()[0]) == (2, "Usage: dpqc run INPUT... [OPTIONS]")
