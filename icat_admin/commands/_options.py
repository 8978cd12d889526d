"""Options that several commands share, and the question that `--yes` skips."""

import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, BinaryIO

import click

from icat_admin.output import tell
from icat_plugin.base.errors import UsageError

if TYPE_CHECKING:
    from icat_plugin.peers.identity.site import Card
    from icat_plugin.treappad import Token

yes_option = click.option("--yes", is_flag=True, help="Do not ask before going on.")
reason_option = click.option(
    "--reason", required=True, metavar="TEXT", help="Why. It stays in the package's history."
)
role_option = click.option(
    "--role",
    required=True,
    type=click.Choice(["verifier", "preserver"]),
    help="A verifier keeps the catalog's newest token. A preserver also keeps a copy of the "
    "catalog, which shows your file names.",
)


def bucket_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that say how to reach a bucket."""
    for name, metavar, text in (
        ("--ca-file", "PEM", "The authorities that signed the certificate of the bucket's server."),
        ("--profile", "NAME", "The AWS profile that has the bucket's credentials."),
        ("--endpoint", "URL", "The address of the bucket's server, if it is not Amazon."),
    ):
        command = click.option(name, metavar=metavar, default="", help=text)(command)
    return command


def read_card(file: BinaryIO) -> "Card":
    """Read a site's card from a file, within the limit on its size."""
    from icat_plugin.peers.identity.site import MAX_CARD_BYTES, parse_card

    return parse_card(file.read(MAX_CARD_BYTES + 1), str(file.name))


def parse_token(_context: click.Context, _option: object, text: str | None) -> "Token | None":
    """Read an option's value as a token."""
    from icat_plugin.treappad import Token

    return None if text is None else Token.parse(text)


expect_option = click.option(
    "--expect",
    metavar="TOKEN",
    callback=parse_token,
    help="Fail unless the catalog still holds the snapshot of this token, NUMBER:HEX, which "
    "you kept elsewhere.",
)


def is_on_terminal() -> bool:
    """Whether somebody at a terminal can answer a question."""
    return all(stream and stream.isatty() for stream in (sys.stdin, sys.stderr))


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
