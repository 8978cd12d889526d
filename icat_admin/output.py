"""How every command reports: a summary for people or one JSON object, and an exit code."""

import functools
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import click

from icat_admin.settings import check_settings
from icat_plugin.base.errors import EXIT_OK, IcatError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible

_SPOOL_BYTES = 1 << 20

home_option = click.option(
    "--home",
    metavar="FOLDER",
    type=click.Path(readable=False),
    help="The folder with the site's catalog. Default: ICAT_HOME, else your data folder.",
)


@dataclass(frozen=True)
class Outcome:
    """What a command found: `data` for scripts and `lines` for people.

    A value of `data` that is an iterator becomes a list, without being held in memory.
    """

    data: dict[str, Any]
    lines: Iterable[str]
    exit_code: int = EXIT_OK


def chosen_home(given: str | None) -> Home:
    """The home named after the command, else before it, else by default."""
    return Home.find(given or click.get_current_context().find_root().params.get("home"))


def reporting(run: Callable[..., Outcome]) -> Callable[..., None]:
    """Give a command `--home` and `--json`. It takes the `Home` first and returns an `Outcome`."""

    @functools.wraps(run)
    def checked(home: Home, **options: Any) -> Outcome:
        check_settings(home)
        return run(home, **options)

    return reporting_unchecked(checked)


def reporting_unchecked(run: Callable[..., Outcome]) -> Callable[..., None]:
    """Like `reporting`, for a command that must run even when the settings are wrong."""

    @home_option
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    @functools.wraps(run)
    def command(home: str | None, as_json: bool, **options: Any) -> None:
        outcome = run(chosen_home(home).for_operation(), **options)
        try:
            if as_json:
                _print_json(outcome.data)
            else:
                for line in outcome.lines:
                    click.echo(visible(line))
        except BrokenPipeError:
            # As after `| head`. The exit code must still tell what was found.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        raise click.exceptions.Exit(outcome.exit_code)

    return command


def _print_json(data: dict[str, Any]) -> None:
    if not any(isinstance(value, Iterator) for value in data.values()):
        click.echo(json.dumps(data))
        return
    import tempfile

    # Spooled, so that an error half way still leaves the output one whole object.
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES, "w+") as spool:
        for piece in _json_pieces(data):
            spool.write(piece)
        spool.seek(0)
        while text := spool.read(_SPOOL_BYTES):
            click.echo(text, nl=False)


def _json_pieces(data: dict[str, Any]) -> Iterator[str]:
    for number, (name, value) in enumerate(data.items()):
        yield f"{', ' if number else '{'}{json.dumps(name)}: "
        if isinstance(value, Iterator):
            yield "["
            yield from (f"{', ' if at else ''}{json.dumps(item)}" for at, item in enumerate(value))
            yield "]"
        else:
            yield json.dumps(value)
    yield "}\n"


def wants_json() -> bool:
    """Whether the running command was given `--json`."""
    return bool(click.get_current_context().params["as_json"])


def tell(line: str) -> None:
    """Write one line of progress or warning to standard error."""
    click.echo(visible(line), err=True)


def error_fields(error: IcatError) -> dict[str, str]:
    """The JSON fields that describe a failure."""
    return {"error": error.message, "hint": error.hint}


def tampering(error: TamperedError, **data: Any) -> Outcome:
    """The outcome of a command that found the catalog tampered with.

    It gives the error beside the command's usual fields.
    """
    lines = filter(None, (f"TAMPERED: {error.message}", error.hint))
    return Outcome(data | error_fields(error), lines, error.exit_code)


def report_failure(error: IcatError, as_json: bool) -> int:
    """Print an error with its hint, and return its exit code."""
    if as_json:
        click.echo(json.dumps(error_fields(error)))
    tell(f"Error: {error.message}")
    if error.hint:
        tell(error.hint)
    return error.exit_code
