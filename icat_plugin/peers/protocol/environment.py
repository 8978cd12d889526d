"""All that the protocol takes from outside, bar the disk, so that a simulation can supply it."""

import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, Protocol

from icat_plugin.base.errors import IcatError, UsageError

if TYPE_CHECKING:
    from icat_plugin.peers.identity.site import Card
    from icat_plugin.peers.protocol.messages import Message

PATH_PREFIX = "/peer/v1/"
ENVELOPE_HEADER = "Icat-Envelope"


class Call(NamedTuple):
    """A signed request, with the card of the peer that it goes to."""

    card: "Card"
    action: str
    message: "Message"


@dataclass(frozen=True)
class NoReply:
    """Why a peer gave no usable reply, worded to follow its name."""

    reason: str


def unbelievable(error: IcatError) -> NoReply:
    """The `NoReply` for a reply that failed a check, or that is too new to be read."""
    cause = error.message.rstrip(".")
    if isinstance(error, UsageError):
        return NoReply(f"speaks a newer protocol; upgrade ICAT here ({cause})")
    return NoReply(f"sent a reply that cannot be believed ({cause})")


class PeerTransport(Protocol):
    """Carries requests to peers and brings back their answers, checking none of them."""

    def exchange(self, calls: Sequence[Call], timeout: float) -> "list[Message | NoReply]":
        """Make all the calls at once. Give an outcome for each, in order, within the timeout."""


@dataclass(frozen=True)
class Environment:
    """The clock, the source of random bytes and the transport, which is HTTPS by default."""

    clock: Callable[[], float] = time.time
    random: Callable[[int], bytes] = os.urandom
    transport: PeerTransport | None = None


REAL = Environment()
