"""Whom this site relies on, whom it serves, and what its administrator has acknowledged.

The roster is configuration, so it lies beside the settings file and can be read-only with it.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Literal, TypeAlias

from msgspec import Struct
from msgspec.structs import replace

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.site import Card, checked_card

MAX_PEERS = 64

Role: TypeAlias = Literal["verifier", "preserver"]


class Peer(Struct, frozen=True, forbid_unknown_fields=True):
    """Another site, and the role that it plays for this one or that this one plays for it."""

    card: Card
    role: Role
    # A peer that holds nothing agrees with any history, so it may not vote until it has caught up.
    is_joining: bool = False

    @property
    def name(self) -> str:
        """The name on its card, which is unique in each of the roster's lists."""
        return self.card.name


class Roster(stored.Versioned, frozen=True, forbid_unknown_fields=True):
    """The enrolled sites: `peers` that this site relies on, and `origins` that it serves.

    It also holds the forks, losses and differences that the administrator has acknowledged.
    """

    FORMAT = formats.ROSTER

    peers: tuple[Peer, ...] = ()
    origins: tuple[Peer, ...] = ()
    # Set before the first token is sent. From then on, a peer that is added has to catch up.
    has_published: bool = False
    # Tokens: of forks, of loss records, and up to which entries may differ from voided ones.
    dead_branches: tuple[str, ...] = ()
    losses: tuple[str, ...] = ()
    differences_accepted_at: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for sites in (self.peers, self.origins):
            cards = [checked_card(site.card) for site in sites]
            names, keys = {card.name for card in cards}, {card.public_key for card in cards}
            if not len(cards) == len(names) == len(keys):
                raise ValueError("a name or a key is listed twice")

    @property
    def voters(self) -> tuple[Peer, ...]:
        """The peers whose replies count: those that have caught up, or all if none has."""
        return tuple(peer for peer in self.peers if not peer.is_joining) or self.peers

    def peer(self, name: str) -> Peer | None:
        """The site of that name that this one relies on, if there is one."""
        return next((peer for peer in self.peers if peer.name == name), None)

    def origin(self, name: str) -> Peer | None:
        """The site of that name that this one serves, if there is one."""
        return next((origin for origin in self.origins if origin.name == name), None)

    def with_peer(self, card: Card, role: Role, *, is_witnessed: bool) -> "Roster":
        """The roster with a peer added, or with its card and role replaced.

        A new peer has no vote at first if a token was ever published or witnessed.
        """
        if card.url is None:
            raise UsageError(
                f"The card of {card.name} has no address, so it cannot be asked.",
                "Its administrator should run `icat init --url URL` and send a new card.",
            )
        before = self.peer(card.name)
        if before is None and len(self.peers) >= MAX_PEERS:
            raise UsageError(f"A site can have at most {MAX_PEERS} peers.", "Remove one first.")
        is_joining = before.is_joining if before else self.has_published or is_witnessed
        return replace(self, peers=_enrolled(self.peers, Peer(card, role, is_joining)))

    def with_origin(self, card: Card, role: Role) -> "Roster":
        """The roster with an origin added, or with its card and role replaced."""
        return replace(self, origins=_enrolled(self.origins, Peer(card, role)))

    def without_peer(self, name: str) -> "Roster":
        """The roster with that peer removed. Raises NotFoundError if it is not enrolled."""
        return replace(self, peers=_removed(self.peers, name, "is a peer of this one"))

    def without_origin(self, name: str) -> "Roster":
        """The roster with that origin removed. Raises NotFoundError if it is not enrolled."""
        return replace(self, origins=_removed(self.origins, name, "is served by this one"))

    def with_losses(self, tokens: tuple[str, ...]) -> "Roster":
        """The roster with those loss records acknowledged too."""
        return replace(self, losses=tuple(dict.fromkeys(self.losses + tokens)))

    def with_votes_for(self, joined: tuple[Peer, ...]) -> "Roster":
        """The roster in which those peers have caught up, and so may vote."""
        peers = (replace(peer, is_joining=False) if peer in joined else peer for peer in self.peers)
        return replace(self, peers=tuple(peers))


def roster_file(home: Home) -> Path:
    """Where the roster lies: beside the settings file."""
    return home.settings_file.with_suffix(".peers.json")


def load_roster(home: Home) -> Roster:
    """Read the roster. A missing file is an empty roster, and a malformed one a UsageError."""
    path = roster_file(home)
    try:
        return stored.load_pretty(home.files, path, Roster) or Roster()
    except ValueError as error:
        raise UsageError(
            f"The list of peers, {path}, is malformed: {error}.",
            "Restore it from a backup, or delete it and enrol each card again.",
        ) from None


def change_roster(home: Home, change: Callable[[Roster], Roster]) -> Roster:
    """Apply `change` to the stored roster under a lock, and return what was saved."""
    home.files.ensure_folder(home.path)
    with home.files.lock(home.site_lock):
        roster = change(load_roster(home))
        home.files.replace_bytes(roster_file(home), stored.pretty(roster))
    return roster


def note_publishing(home: Home, roster: Roster) -> None:
    """Record in the roster that a token is about to go out, if the roster can be written.

    Where the configuration is read-only, what was heard from the peers has to stand in.
    """
    if not roster.has_published:
        with suppress(OSError):
            change_roster(home, lambda was: replace(was, has_published=True))


def _enrolled(sites: tuple[Peer, ...], new: Peer) -> tuple[Peer, ...]:
    others = [site for site in sites if site.name != new.name]
    for other in others:
        if other.card.public_key == new.card.public_key:
            raise UsageError(
                f"{new.name} has the same key as {other.name}, and one site may count only once.",
                "If it was renamed, remove the old name first.",
            )
    return tuple(sorted([*others, new], key=lambda site: site.name))


def _removed(sites: tuple[Peer, ...], name: str, relation: str) -> tuple[Peer, ...]:
    if all(site.name != name for site in sites):
        raise NotFoundError(f"No site named {name} {relation}.", "See `icat peer list`.")
    return tuple(site for site in sites if site.name != name)
