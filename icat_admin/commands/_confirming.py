"""Ask before a step that is hard to take back."""

from collections.abc import Iterable

import click

from icat_admin.output import tell
from icat_plugin.base.errors import UsageError

yes_option = click.option("--yes", is_flag=True, help="Do not ask before going on.")


def confirm(lines: Iterable[str], question: str, yes: bool) -> None:
    """Say what is about to happen, and raise unless the answer is yes. No answer is no."""
    for line in lines:
        tell(line)
    try:
        if yes or click.confirm(question, err=True):
            return
    except click.Abort:
        tell("")
    raise UsageError("Nothing was changed.", "To go on, answer y or give --yes.")
