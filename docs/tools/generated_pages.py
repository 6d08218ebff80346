"""A Sphinx extension that adds to the Markdown pages what is taken from the code: settings, commands and functions."""

import re
from pathlib import Path

import typer
from pydantic import BaseModel

import dpqc_dask
from dpqc_dask.cli import app as dpqc
from dpqc_dask.cli.help import GROUPS
from dpqc_dask.settings.layers import SECTOR_LISTS
from dpqc_dask.settings.render import toml_value

_FUNCTION_ROW = re.compile(r"^\| `([\w.]+)` \|", re.MULTILINE)
_PAGE_ROW = re.compile(r"^\| \[.*?\]\((.*?)\.md\)", re.MULTILINE)


def _settings_table(table, prefix, keys):
    rows = ["| setting | default | meaning |", "|---|---|---|"]
    for key in keys:
        value, meaning = getattr(table, key), type(table).model_fields[key].description
        if not meaning and key != "enabled":
            raise ValueError(f"the setting {prefix}{key} has no description")
        default = "not set" if value is None else f"`{toml_value(value)}`"
        rows.append(f"| `{prefix}{key}` | {default} | {meaning or 'whether this step runs'} |")
    return "\n".join(rows)


def settings_reference():
    settings = dpqc_dask.Settings()
    tables = {name: value for name, value in settings if isinstance(value, BaseModel)}
    plain = [name for name, _ in settings if name not in tables and name not in SECTOR_LISTS]
    parts = ["## General", _settings_table(settings, "", plain)]
    parts.append("`sectors` and `ph_sectors` are lists of [sectors](settings.md#sectors), and are empty by default.")
    for name, table in tables.items():
        parts += [f"## {name}", table.__doc__, _settings_table(table, f"{name}.", type(table).model_fields)]
    return "\n\n".join(parts)


def commands_reference():
    group = typer.main.get_command(dpqc)
    parent, parts = group.make_context("dpqc", ["demo"]), []
    for title, names in GROUPS.items():
        parts.append(f"## {title}")
        for name in names:
            command = group.commands[name]
            context = command.context_class(command, info_name=name, parent=parent, terminal_width=88)
            parts += [f"### dpqc {name}", f"```text\n{command.get_help(context)}\n```"]
    return "\n\n".join(parts)


def _by_section(page):
    return re.split(r"^(?=## )", page, flags=re.MULTILINE)


def _autodoc(name):
    module, _, own = f"dpqc_dask.{name}".rpartition(".")
    if own == "Settings":  # its signature would list every table
        directive = "autoclass:: Settings()\n   :members: updated, to_toml"
    else:
        directive = f"{'autoexception' if own[0].isupper() else 'autofunction'}:: {own}"
    return f"\n```{{eval-rst}}\n.. currentmodule:: {module}\n\n.. {directive}\n```\n"


def with_docstrings(page):
    """Put the docstrings of each table's functions under that table."""
    if missing := set(dpqc_dask.__all__) - set(_FUNCTION_ROW.findall(page)):
        raise ValueError(f"docs/functions.md does not list {', '.join(sorted(missing))}")
    return "\n".join(
        _FUNCTION_ROW.sub(r"| {py:obj}`~dpqc_dask.\1` |", part) + "".join(map(_autodoc, _FUNCTION_ROW.findall(part)))
        for part in _by_section(page)
    )


def with_sidebar(page):
    """Each table of pages becomes a group in the sidebar."""
    for part in _by_section(page)[1:]:
        caption = part.splitlines()[0].removeprefix("## ")
        page += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", "", *_PAGE_ROW.findall(part), "```\n"])
    return page


_PAGES = {
    "docs/index": with_sidebar,
    "docs/functions": with_docstrings,
    "docs/commands": lambda page: page.replace("<!-- generated: commands -->", commands_reference()),
    "docs/all-settings": lambda page: page.replace("<!-- generated: settings -->", settings_reference()),
}


def _fill_in(app, name, source):
    if name in _PAGES:
        source[0] = _PAGES[name](source[0])


def _write_entrance(app, error):
    redirect = '<!doctype html><meta http-equiv="refresh" content="0; url=docs/index.html"><title>dpqc-dask</title>\n'
    if not error:
        Path(app.outdir, "index.html").write_text(redirect)


def setup(app):
    app.connect("source-read", _fill_in)
    app.connect("build-finished", _write_entrance)
