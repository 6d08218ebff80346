"""The layout of `--help`.

A command's docstring is its help: a summary of one line, then any paragraphs, then "Examples:" with a command a line.
"""

import inspect
from typing import Any

from typer.core import TyperCommand, TyperGroup

GROUPS = {
    "Clean radar data": ("demo", "run", "ingest", "settings", "survey"),
    "Check the results": ("review", "plot", "explain", "stats", "whatif", "clutter", "report"),
    "Rain and other products": ("rain", "grid", "points", "export"),
    "Look after a store": ("status", "verify", "remove"),
}
PROFILES = {
    "paper": "The thresholds of NASA's DPQC paper. This is the default.",
    "enhanced": "The paper's tests, plus removal of spikes and speckle, and protection of strong rain.",
    "auto": "A trained classifier in place of the polarimetric thresholds. It needs no tuning for a site.",
}


def split_help(text: str | None) -> tuple[list[str], list[str]]:
    """A docstring's paragraphs, of which the first is the summary, and its examples."""
    prose, _, examples = inspect.cleandoc(text or "").partition("Examples:")
    paragraphs = [" ".join(paragraph.split()) for paragraph in prose.strip().split("\n\n")]
    return paragraphs, [line.strip() for line in examples.strip().splitlines()]


def _write_paragraphs(formatter: Any, paragraphs: list[str]) -> None:
    for paragraph in paragraphs:
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(paragraph)


def _write_examples(formatter: Any, examples: list[str]) -> None:
    with formatter.section("Examples"):
        for example in examples:  # never wrapped, so that each can be pasted
            formatter.write(f"  {example}\n")


def _write_profiles(formatter: Any) -> None:
    with formatter.section("Profiles (choose one with --profile NAME)"):
        formatter.write_dl(list(PROFILES.items()))


def _argument_name(argument: Any) -> str:
    """Typer's own spelling adds braces and Python types, and changes between its releases."""
    name = (argument.metavar or argument.name.upper()).removesuffix("...") + "..." * (argument.nargs == -1)
    return name if argument.required else f"[{name}]"


class Command(TyperCommand):
    def _of_kind(self, ctx: Any, kind: str) -> list[Any]:
        return [one for one in self.get_params(ctx) if one.param_type_name == kind]

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        required = (f"{min(one.opts, key=len)} {one.metavar}" for one in self._of_kind(ctx, "option") if one.required)
        return [*map(_argument_name, self._of_kind(ctx, "argument")), *required, "[OPTIONS]"]

    def format_help(self, ctx: Any, formatter: Any) -> None:
        paragraphs, examples = split_help(self.help)
        self.format_usage(ctx, formatter)
        _write_paragraphs(formatter, paragraphs)
        if arguments := self._of_kind(ctx, "argument"):
            with formatter.section("Arguments"):
                formatter.write_dl([(_argument_name(one), one.help or "") for one in arguments])
        options = self._of_kind(ctx, "option")
        with formatter.section("Options"):
            formatter.write_dl([record for one in options if (record := one.get_help_record(ctx))])
        if any("--profile" in one.opts for one in options):
            _write_profiles(formatter)
        _write_examples(formatter, examples)


class Commands(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        paragraphs, examples = split_help(self.help)
        self.format_usage(ctx, formatter)
        _write_paragraphs(formatter, paragraphs)
        grouped, width = {name for names in GROUPS.values() for name in names}, max(map(len, self.commands))
        for title, names in (GROUPS | {"Other commands": tuple(sorted(self.commands.keys() - grouped))}).items():
            if present := [name for name in names if name in self.commands]:
                with formatter.section(title):
                    formatter.write_dl([(n.ljust(width), split_help(self.commands[n].help)[0][0]) for n in present])
        _write_profiles(formatter)
        with formatter.section("Options"):
            formatter.write_dl([record for one in self.get_params(ctx) if (record := one.get_help_record(ctx))])
        _write_examples(formatter, examples)
