import typer
from support import dpqc

from dpqc_dask.cli import app


def test_every_command_with_set_has_profile():
    commands = typer.main.get_command(app).commands
    flags = {name: {flag for one in command.params for flag in one.opts} for name, command in commands.items()}
    with_set = {name for name in flags if "--set" in flags[name]}
    assert "run" in with_set
    assert with_set == {name for name in flags if "--profile" in flags[name]}


def test_profile_is_short_for_set():
    printed = dpqc("settings", "--profile", "auto", "--set", "rh.min=0.7").stdout
    assert printed == dpqc("settings", "--set", "profile=auto", "--set", "rh.min=0.7").stdout
    assert "contradicts" in dpqc("settings", "--profile", "auto", "--set", "profile=paper", status=2).stderr
    assert "'enhanced'" in dpqc("settings", "--profile", "best", status=2).stderr
