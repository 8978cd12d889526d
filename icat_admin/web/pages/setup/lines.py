"""Spell settings and commands, for an administrator to copy. No page writes the configuration."""

import json
import os
import shlex
from collections.abc import Mapping

from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


def command(home: Home, *arguments: str) -> str:
    """A line for the shell that runs `icat` on this very site, whatever else is set there."""
    is_apart = bool(os.environ.get("ICAT_CONFIG"))
    settings = f"ICAT_CONFIG={shlex.quote(str(home.settings_file))} " if is_apart else ""
    return settings + shlex.join(["icat", *arguments, "--home", str(home.path)])


def table(header: str, values: Mapping[str, object]) -> list[str]:
    """The lines of a table in the settings file, less the values that are empty or false."""
    given = {name: value for name, value in values.items() if value}
    for name, value in given.items():
        if not str(value).isprintable():
            raise UsageError(f"The {name} has a character that cannot be seen.", "Type it again.")
    # TOML spells printable text, numbers and true as JSON does.
    spelled = (f"{name} = {json.dumps(one, ensure_ascii=False)}" for name, one in given.items())
    return [header, *spelled]
