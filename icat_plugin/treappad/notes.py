"""The typed body of a snapshot record: what must outlive the tree."""

from hashlib import sha256
from typing import Annotated, TypeAlias

import msgspec


class _Note(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """An unknown kind or field is refused, since a reader that skips one could be misled."""


class SiteNote(_Note, frozen=True, tag="site"):
    """The first record's first note, and no other's."""

    name: str
    hash_suite: str
    salt_hash: bytes

    def describe(self) -> str:
        return f"The catalog of {self.name} began."


class LossNote(_Note, frozen=True, tag="loss"):
    """The tree goes on from `resume_from`. The snapshots between that and this one are void."""

    resume_from: Annotated[int, msgspec.Meta(ge=0)]
    reason: str = ""

    def describe(self) -> str:
        lost = f"All that was sealed after snapshot {self.resume_from} was declared lost"
        return f"{lost}: {self.reason}" if self.reason else f"{lost}."


class KeyNote(_Note, frozen=True, tag="key"):
    """The site signs with this Ed25519 key, from this snapshot until the next such note."""

    public_key: bytes

    def describe(self) -> str:
        return f"The site began to sign with the key {fingerprint(self.public_key)}."


class NotedPeer(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    name: str
    role: str
    public_key: bytes


class PeersNote(_Note, frozen=True, tag="peers"):
    """The peers from here on. It is for the record: only the configuration says whom to ask."""

    peers: tuple[NotedPeer, ...]

    def describe(self) -> str:
        named = ", ".join(f"{peer.name} ({peer.role})" for peer in self.peers)
        return f"The site's peers became: {named or 'none'}."


class ForkNote(_Note, frozen=True, tag="fork"):
    """An administrator gave up a branch on which the site's key had signed `token`."""

    token: str

    def describe(self) -> str:
        return f"A fork was acknowledged, and the branch of the token {self.token} given up."


Note: TypeAlias = SiteNote | LossNote | KeyNote | PeersNote | ForkNote


def fingerprint(public_key: bytes) -> str:
    """128 bits of a key's hash, in groups that can be read over the telephone."""
    return sha256(public_key).digest()[:16].hex("-", 2)
