"""What an origin has heard from its peers. Reading it needs no network and no catalog.

An attacker can rewrite all of this, so a decision rests on it only after a signature is checked.
"""

from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import msgspec

from icat_plugin.base import formats, stored
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.peers.identity.roster import Role, load_roster
from icat_plugin.peers.protocol.statements import Receipt, SignedToken
from icat_plugin.treappad import Token

_SNAPSHOTS_PER_FILE = 256
_LONGEST_LINE = 4096


class LastReply(msgspec.Struct, frozen=True):
    """What is remembered of one peer between rounds.

    `problem` is the stored name for the concern about it, worded to follow the peer's name. So
    is `refusal`, which says why it last took no changes. If the peer `contradicts` the catalog, it
    is the catalog that is in doubt.
    """

    receipt: Receipt | None = None
    confirmation: Receipt | None = None
    heard_at: float | None = None
    problem: str = ""
    problem_since: float | None = None
    contradicts: bool = False
    refusal: str = ""
    agreed: bool | None = None

    @property
    def is_agreeing(self) -> bool:
        """Whether it answered the last round in agreement. Release 0.1 did not store that."""
        return bool(self.heard_at and not self.problem) if self.agreed is None else self.agreed


class KnownReplies(stored.Versioned, frozen=True):
    """Each peer's last reply, and the newest snapshots then witnessed and preserved."""

    FORMAT = formats.KNOWN_REPLIES

    peers: dict[str, LastReply] = msgspec.field(default_factory=dict)
    witnessed: int | None = None
    preserved: int | None = None
    no_quorum_since: float | None = None


@dataclass(frozen=True)
class PeerState:
    """A peer and what it last held. The field names are those of `peer list --json`."""

    name: str
    url: str | None
    role: Role
    fingerprint: str
    is_joining: bool
    witnessed: int | None
    preserved: int | None
    heard_at: float | None
    problem: str
    problem_since: float | None


def peer_states(home: Home) -> list[PeerState]:
    """Each peer in the roster, as of the last seal or verify."""
    known, states = load_known(home), []
    for peer in load_roster(home).peers:
        heard = known.peers.get(peer.name, LastReply())
        states.append(
            PeerState(
                *(peer.name, peer.card.url, peer.role, peer.card.fingerprint, peer.is_joining),
                witnessed=heard.receipt.snapshot if heard.receipt else None,
                preserved=heard.confirmation.snapshot if heard.confirmation else None,
                heard_at=heard.heard_at,
                problem=heard.problem,
                problem_since=heard.problem_since,
            )
        )
    return states


def last_agreed(home: Home) -> tuple[int | None, int | None]:
    """The snapshots witnessed and preserved, as of the last seal or verify."""
    known = load_known(home) if load_roster(home).peers else KnownReplies()
    return known.witnessed, known.preserved


def load_known(home: Home) -> KnownReplies:
    """What the peers last said. A missing or damaged file counts as having heard nothing."""
    path = _folder(home) / "known.json"
    return stored.load_if_sound(home.files, path, KnownReplies) or KnownReplies()


def save_known(home: Home, known: KnownReplies) -> None:
    """Store what the peers last said, and keep each receipt that is new."""
    home.files.ensure_folder(_folder(home))
    with home.files.lock(_folder(home) / "lock"):
        kept = {heard.receipt for heard in load_known(home).peers.values()}
        receipts = [heard.receipt for heard in known.peers.values() if heard.receipt]
        _append_receipts(home, [receipt for receipt in receipts if receipt not in kept])
        stored.save(home.files, _folder(home) / "known.json", known)


def receipts_for(home: Home, snapshot: int) -> list[Receipt]:
    """Each peer's earliest receipt for that snapshot or a later one. None of them is checked."""
    earliest: dict[str, Receipt] = {}
    wanted = {peer.name for peer in load_roster(home).peers}
    first = _receipt_file(home, snapshot)
    for name in stored.names_in(home.files, first.parent):
        if name >= first.name:
            found = _read_receipts(home, first.parent / name)
            for receipt in sorted(found, key=lambda receipt: receipt.snapshot):
                if receipt.snapshot >= snapshot:
                    earliest.setdefault(receipt.signer, receipt)
            if wanted and wanted <= earliest.keys():
                break
    return [earliest[name] for name in sorted(earliest)]


def receipts_at(home: Home, token: Token) -> list[Receipt]:
    """Each peer's first receipt for just that token. None of them is checked."""
    first: dict[str, Receipt] = {}
    for receipt in _read_receipts(home, _receipt_file(home, token.number)):
        if receipt.token == token:
            first.setdefault(receipt.signer, receipt)
    return [first[name] for name in sorted(first)]


def evidence_folder(home: Home) -> Path:
    """Where the tokens that contradict the catalog are kept."""
    return _folder(home) / "evidence"


def keep_evidence(home: Home, signed: SignedToken) -> None:
    """Keep a token that contradicts the catalog."""
    path = evidence_folder(home) / f"{signed.snapshot}-{signed.authenticator.hex()[:32]}.json"
    home.files.ensure_folder(path.parent)
    with home.files.lock(_folder(home) / "lock"):
        if not home.files.exists(path):
            stored.save(home.files, path, signed)


def kept_evidence(home: Home) -> Iterator[SignedToken]:
    """The tokens that `keep_evidence` stored. None of them is checked."""
    for name in stored.names_in(home.files, evidence_folder(home)):
        if signed := stored.load_if_sound(home.files, evidence_folder(home) / name, SignedToken):
            yield signed


def _folder(home: Home) -> Path:
    return home.path / "peers"


def _receipt_file(home: Home, snapshot: int) -> Path:
    return _folder(home) / "receipts" / f"{snapshot // _SNAPSHOTS_PER_FILE:08}.jsonl"


def _append_receipts(home: Home, receipts: list[Receipt]) -> None:
    for path in sorted({_receipt_file(home, receipt.snapshot) for receipt in receipts}):
        own = [receipt for receipt in receipts if _receipt_file(home, receipt.snapshot) == path]
        home.files.ensure_folder(path.parent)
        with closing(home.files.open(path, write=True)) as file:
            size = file.size()
            # The line break comes first, so that a line torn by a crash spoils no other.
            file.write(b"".join(b"\n" + msgspec.json.encode(receipt) for receipt in own), size)
            file.sync()
        if not size:
            home.files.sync_folder(path.parent)


def _read_receipts(home: Home, path: Path) -> Iterator[Receipt]:
    if not home.files.exists(path):
        return
    rest = b""
    for chunk in chain(stored.read_chunks(home.files, path), [b"\n"]):
        *lines, rest = (rest[-_LONGEST_LINE:] + chunk).split(b"\n")
        for line in lines:
            with suppress(ValueError, UsageError):
                yield stored.parse(line, Receipt, "A receipt")
