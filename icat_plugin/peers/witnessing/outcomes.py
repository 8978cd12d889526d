"""What a verify or a seal found, short of tampering, which raises."""

from dataclasses import dataclass
from typing import Literal

from icat_plugin.treappad import Token


@dataclass(frozen=True)
class HeldInBucket:
    """The newest snapshot whose token a locked bucket holds, and when that lock ends."""

    address: str
    snapshot: int
    until: float


@dataclass(frozen=True)
class Verification:
    """The outcome of a verify, with the newest snapshots that peers witness and preserve."""

    result: Literal["ok", "unwitnessed", "inconclusive"]
    token: Token
    witnessed: int | None = None
    preserved: int | None = None
    warnings: tuple[str, ...] = ()
    buckets: tuple[HeldInBucket, ...] = ()


@dataclass(frozen=True)
class Sealing:
    """The outcome of a seal.

    `inconclusive` means that the snapshot is durable here, but a quorum or a bucket lacks it.
    """

    token: Token
    is_new: bool
    inconclusive: bool = False
    warnings: tuple[str, ...] = ()
    buckets: tuple[HeldInBucket, ...] = ()
