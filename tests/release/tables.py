"""Rewrite the manual's tables of commands and settings: python -m tests.release.tables

A page marks each place for one with `<!-- generated: WHAT -->` and `<!-- end -->`. A command's
words come from its `--help`, and a setting's from the string under its field.
"""

import ast
import inspect
import json
import re
from itertools import pairwise
from pathlib import Path

import click
import msgspec

from icat_plugin.base.settings import Secret
from icat_plugin.base.units import Duration, Size, format_duration
from tests.release import surface

PAGES = [Path(__file__).parents[2] / "docs" / name for name in ("commands.md", "settings.md")]
STRETCH = re.compile(r"(<!-- generated: (.*?) -->\n).*?(<!-- end -->)", re.S)
_SHARED_OPTIONS = ("home", "as_json")
_SIZE_UNITS = ("GiB", "GB", "MiB", "MB", "bytes")


def stretches():
    """The text of each stretch, by the name in its mark."""
    commands = {name.removeprefix("icat "): one for name, one in surface.commands()}
    del commands["icat"]
    top = [name for name in commands if " " not in name]
    rows = [(f"[`{name}`](#{name})", commands[name].get_short_help_str(200)) for name in top]
    found = {"commands": _table(("Command", "Does"), rows)}
    for word in top:
        family = [name for name in commands if name.split()[0] == word]
        found[f"command {word}"] = "\n\n".join(_command(name, commands[name]) for name in family)
    for name, kind in surface.sections().items():
        found[f"settings {name}"] = _table(("Setting", "Default", "Meaning"), setting_rows(kind))
    return found


def refreshed(text, found):
    return STRETCH.sub(lambda match: f"{match[1]}\n{found[match[2]]}\n\n{match[3]}", text)


def _table(header, rows):
    lines = [f"| {' | '.join(row)} |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def _command(name, command):
    context = click.Context(command)
    options = [
        one
        for one in surface.parameters(command)
        if isinstance(one, click.Option) and one.name not in _SHARED_OPTIONS
    ]
    parts = [f"{'###' + '#' * name.count(' ')} {name}"]
    if not isinstance(command, click.Group):
        arguments = command.collect_usage_pieces(context)[1:]
        required = [_spelling(one, context) for one in options if one.required]
        parts.append(f"`{' '.join(['icat', name, *arguments, *required])}`")
    parts.append(_markdown(inspect.cleandoc(command.help)))
    if options:
        rows = [(f"`{_spelling(one, context)}`", _meaning(one)) for one in options]
        parts.append(_table(("Option", "Meaning"), rows))
    return "\n\n".join(parts)


def _spelling(option, context):
    flag = option.opts[0]
    if option.is_flag:
        return flag
    is_choice = isinstance(option.type, click.Choice)
    return f"{flag} {flag[2:].upper() if is_choice else option.make_metavar(context)}"


def _meaning(option):
    choices = ", ".join(f"`{choice}`" for choice in getattr(option.type, "choices", ()))
    return _markdown(option.help) + (f" One of {choices}." if choices else "")


def _markdown(text):
    """Help text, with the options that it names set as code."""
    return re.sub(r"`[^`]*`|(--[a-z][a-z-]*)", lambda m: f"`{m[1]}`" if m[1] else m[0], text)


def setting_rows(kind):
    """Each setting of a section as (name, default, meaning)."""
    body = ast.parse(inspect.getsource(kind)).body[0].body
    described = {
        field.target.id: " ".join(text.value.value.split())
        for field, text in pairwise(body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }
    for field in msgspec.structs.fields(kind):
        assert field.name in described, f"Put a string under {kind.__name__}.{field.name}."
        meaning, _, default = described[field.name].partition(" Default: ")
        assert not (default and field.default), f"{field.name} has a default of its own."
        if field.type == Secret | None:
            meaning += " A [secret](#how-values-are-written)."
        yield f"`{field.name}`", default.removesuffix(".") or _value(field.default), meaning


def _value(value):
    """A default as it would be written in the settings file."""
    if value in (None, "", ()):
        return "none"
    if isinstance(value, Duration):
        text = format_duration(value)
        value = text if Duration.parse(text) == value else value
    elif isinstance(value, Size):
        unit = next(unit for unit in _SIZE_UNITS if value % Size.parse(f"1 {unit}") == 0)
        value = f"{value // Size.parse(f'1 {unit}')} {unit}"
    return f"`{json.dumps(value)}`"


if __name__ == "__main__":
    current = stretches()
    for page in PAGES:
        page.write_text(refreshed(page.read_text(), current))
