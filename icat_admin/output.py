"""How every command reports: a summary for people or one JSON object, and an exit code."""

import functools
import json
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import click

from icat_plugin.errors import EXIT_OK, IcatError
from icat_plugin.home import Home
from icat_plugin.text import visible

home_option = click.option(
    "--home",
    metavar="FOLDER",
    type=click.Path(readable=False),
    help="The site's home. Default: ICAT_HOME, else the user's data folder.",
)


@dataclass(frozen=True)
class Outcome:
    """What a command found: `data` for scripts and `lines` for people."""

    data: dict[str, Any]
    lines: Iterable[str]
    exit_code: int = EXIT_OK


def chosen_home(given: str | None) -> Home:
    """The home named after the command, else before it, else by default."""
    return Home.find(given or click.get_current_context().find_root().params.get("home"))


def reporting(run: Callable[..., Outcome]) -> Callable[..., None]:
    """Give a command `--home` and `--json`. It takes the `Home` first and returns an `Outcome`."""

    @home_option
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    @functools.wraps(run)
    def command(home: str | None, as_json: bool, **options: Any) -> None:
        outcome = run(chosen_home(home), **options)
        if as_json:
            click.echo(json.dumps(outcome.data))
        else:
            for line in outcome.lines:
                click.echo(visible(line))
        raise click.exceptions.Exit(outcome.exit_code)

    return command


def tell(line: str) -> None:
    """Write one line of progress or warning to standard error."""
    click.echo(visible(line), err=True)


def report_failure(error: IcatError, as_json: bool) -> int:
    if as_json:
        click.echo(json.dumps({"error": error.message, "hint": error.hint}))
    tell(f"Error: {error.message}")
    if error.hint:
        tell(error.hint)
    return error.exit_code
