"""What a verify or a seal found, short of tampering, which raises."""

from dataclasses import dataclass
from typing import Literal

from icat_plugin.treappad import Token


@dataclass(frozen=True)
class Verification:
    """The outcome of a verify, with the newest snapshots that peers witness and preserve."""

    result: Literal["ok", "unwitnessed", "inconclusive"]
    token: Token
    witnessed: int | None = None
    preserved: int | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sealing:
    """The outcome of a seal.

    `inconclusive` means that the snapshot is durable here, but no quorum holds it yet.
    """

    token: Token
    is_new: bool
    inconclusive: bool = False
    warnings: tuple[str, ...] = ()
