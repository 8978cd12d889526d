"""Options and arguments that several commands share."""

from typing import TYPE_CHECKING, BinaryIO

import click

if TYPE_CHECKING:
    from icat_plugin.peers.identity.site import Card
    from icat_plugin.treappad import Token


def read_card(file: BinaryIO) -> "Card":
    """Read a site's card from a file, within the limit on its size."""
    from icat_plugin.peers.identity.site import MAX_CARD_BYTES, parse_card

    return parse_card(file.read(MAX_CARD_BYTES + 1), str(file.name))


def _parse_token(_context: click.Context, _option: object, text: str | None) -> "Token | None":
    from icat_plugin.treappad import Token

    return None if text is None else Token.parse(text)


expect_option = click.option(
    "--expect",
    metavar="TOKEN",
    callback=_parse_token,
    help="A token kept elsewhere, NUMBER:HEX, which the catalog must extend.",
)
