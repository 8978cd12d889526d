"""Options that several commands share."""

from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from icat_plugin.treappad import Token


def _parse_token(_context: click.Context, _option: object, text: str | None) -> "Token | None":
    from icat_plugin.treappad import Token

    return None if text is None else Token.parse(text)


expect_option = click.option(
    "--expect",
    metavar="TOKEN",
    callback=_parse_token,
    help="A token kept elsewhere, NUMBER:HEX, which the catalog must extend.",
)
reason_option = click.option(
    "--reason", required=True, metavar="TEXT", help="Why. It stays in the package's history."
)
