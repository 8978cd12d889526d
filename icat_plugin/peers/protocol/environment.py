"""All that the protocol takes from outside, bar the disk, so that a simulation can supply it."""

import os
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from typing import IO, TYPE_CHECKING, Any, NamedTuple, Protocol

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


class ObjectVersion(NamedTuple):
    """One version of an object in a bucket, or a delete marker. The name is without the prefix."""

    name: str
    id: str
    is_marker: bool = False


class BucketStore(Protocol):
    """A bucket, of which `parallel` requests may be made at once. One that fails raises S3Error."""

    parallel: int

    def versions(self, start: str, after: str = "") -> Iterator[ObjectVersion]:
        """Every version and delete marker whose name has that start and sorts after `after`."""

    def put(self, name: str, body: IO[bytes]) -> ObjectVersion:
        """Add a version, which the bucket locks by its own rule."""

    def read(self, version: ObjectVersion) -> Generator[bytes, None, None]:
        """A version's bytes, fetched as they are asked for."""

    def locked_until(self, version: ObjectVersion) -> float:
        """When the version's COMPLIANCE lock ends, or 0 if it has none."""

    def lock(self, version: ObjectVersion, until: float) -> None:
        """Ask for a COMPLIANCE lock that ends at that time."""

    def hide(self, name: str) -> ObjectVersion:
        """Put a delete marker over a name."""

    def delete(self, version: ObjectVersion) -> None:
        """Ask for a version or a delete marker to be removed for good."""


@dataclass(frozen=True)
class Environment:
    """The clock, the source of random bytes, the transport and the way to a bucket by its address.

    The last two are HTTPS and S3 by default. `remembered` is what this process has seen in each
    bucket. It is never stored, since whoever can write to the home could then hide a token.
    """

    clock: Callable[[], float] = time.time
    random: Callable[[int], bytes] = os.urandom
    transport: PeerTransport | None = None
    open_bucket: Callable[[str], BucketStore] | None = None
    remembered: dict[Any, Any] = field(default_factory=dict, compare=False)


REAL = Environment()
