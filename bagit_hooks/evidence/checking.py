"""Check that evidence agrees with its own token. `vouching` asks who stands behind that. No I/O."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, takewhile, zip_longest
from typing import BinaryIO

from bagit_hooks.evidence import contents
from bagit_hooks.evidence.chain import Chain, check_chain
from bagit_hooks.evidence.contents import Statement, altered
from bagit_hooks.packages import keys
from bagit_hooks.packages.compare import ListedFiles
from bagit_hooks.packages.package import Package, assemble
from icat_plugin.base import formats
from icat_plugin.base.errors import TamperedError
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.notes import notes_of
from icat_plugin.peers.protocol.statements import Receipt, check_receipt
from icat_plugin.treappad import Record, Token, TreeEntry
from icat_plugin.treappad.format.proofs import check_members
from icat_plugin.treappad.format.records import PeersNote

# All but the list of files is read whole. The history reaches this at two million snapshots.
MAX_PART_BYTES = 64 << 20


@dataclass(frozen=True)
class Payload:
    """The files under data/, or under another folder of the evidence, by their paths in the bag."""

    paths: Collection[str]
    open: Callable[[str], BinaryIO]

    def read(self, path: str) -> bytes:
        """One file's bytes. A missing or oversized file means that the evidence was altered."""
        if path not in self.paths:
            raise altered(f"{path} is missing")
        with self.open(path) as file:
            data = file.read(MAX_PART_BYTES + 1)
        if len(data) > MAX_PART_BYTES:
            raise altered(f"{path} is larger than {MAX_PART_BYTES:,} bytes")
        return data

    @property
    def file_proofs(self) -> list[str]:
        """The paths of the proofs of the file list, in order, up to the first gap."""
        return list(takewhile(self.paths.__contains__, map(contents.files_proof, count(1))))


@dataclass(frozen=True)
class Evidence:
    """Evidence whose proofs hold, though nothing outside it has confirmed it yet.

    Each receipt is paired with the key that signed it.
    """

    statement: Statement
    chain: Chain
    receipts: dict[Receipt, Card]
    payload: Payload

    def file_entries(self) -> Iterator[TreeEntry]:
        """The catalog's entries for the version's files, each checked against its proof."""
        statement = self.statement
        root = self.chain.records[statement.token.number].root
        low, high = keys.files_range(statement.package.id, statement.version.number)
        for path in self.payload.file_proofs:
            yield from _shown(self.payload.read(path), root, (low, high))


def check_evidence(payload: Payload) -> Evidence:
    """Raise TamperedError unless every file of the payload follows from the token."""
    described = payload.read(contents.PACKAGE)
    subject, token = contents.parse_subject(described)
    chain = check_chain(payload.read(contents.HISTORY), token)
    statement = _proved_statement(payload, chain, subject, token)
    if contents.encode_package(statement, subject.format) != described:
        raise altered(f"{contents.PACKAGE} is not what the proofs show")
    evidence = Evidence(statement, chain, _checked_receipts(payload, chain, statement), payload)
    _check_no_strays(payload)
    _check_files(evidence)
    return evidence


def stamped_replies(evidence: Evidence, timestamps: Payload) -> Iterator[tuple[Token, bytes]]:
    """Each timestamp's reply, not yet checked, with the token that it has to be for."""
    covering = range(evidence.statement.sealed.number, evidence.statement.token.number + 1)
    for path in sorted(timestamps.paths):
        digits = path.removeprefix(contents.TIMESTAMPS)[:10]
        number = int(digits) if digits.isdecimal() else -1
        if number not in covering or path != contents.timestamp_path(number):
            raise altered(f"{path} is not a timestamp that covers this version")
        yield Token(number, evidence.chain.authenticators[number]), timestamps.read(path)


def signer_of(receipt: Receipt, cards: Iterable[Card]) -> Card | None:
    """The card whose key signed the receipt, or None."""
    for card in cards:
        with suppress(TamperedError):
            check_receipt(receipt, card)
            return card
    return None


def noted_cards(noted: Iterable[Record]) -> set[Card]:
    """Every peer that the history has ever named, under each key that it has had."""
    notes = notes_of(PeersNote, noted)
    return {Card(peer.name, None, peer.public_key) for _, note in notes for peer in note.peers}


def _proved_statement(
    payload: Payload, chain: Chain, subject: contents.Subject, token: Token
) -> Statement:
    head = keys.head_range(subject.id)
    now = _shown(payload.read(contents.HEAD_NOW), chain.records[token.number].root, head)
    package = _package(subject.id, now)
    version = package.versions.get(subject.version)
    if version is None:
        raise altered(f"the proofs show no version {subject.version} of {subject.id}")
    sealed = chain.records.get(version.snapshot)
    if sealed is None or chain.is_void(sealed.number):
        raise altered(f"snapshot {version.snapshot} is left out, or was declared lost")
    # An entry's own word on its age proves nothing: a later tree can be given any entry at all.
    then = _shown(payload.read(contents.HEAD_WHEN_SEALED), sealed.root, head)
    if then != list(_as_of(sealed.number, now)):
        raise altered(f"the package's entries are not those that snapshot {sealed.number} sealed")
    return Statement(package, version, token, chain.noted[0], sealed)


def _package(package_id: str, head: list[TreeEntry]) -> Package:
    package = assemble(package_id, head)
    formats.PACKAGE_ENTRY.refuse_newer(package.newest_format, "An entry in the evidence")
    return package


def _as_of(snapshot: int, entries: list[TreeEntry]) -> Iterator[TreeEntry]:
    for entry in entries:
        if parts := tuple(takewhile(lambda part: part.snapshot <= snapshot, entry.parts)):
            yield TreeEntry(entry.key, parts)


def _shown(proof: bytes, root: bytes, bounds: keys.Range) -> list[TreeEntry]:
    entries = check_members(proof, root)
    if not entries or not bounds[0] <= entries[0].key <= entries[-1].key < bounds[1]:
        raise altered("a proof is about something else")
    return entries


def _checked_receipts(payload: Payload, chain: Chain, statement: Statement) -> dict[Receipt, Card]:
    cards, receipts = noted_cards(chain.noted), {}
    for receipt in contents.parse_receipts(payload.read(contents.RECEIPTS)):
        if not chain.holds(receipt.token) or receipt.snapshot < statement.sealed.number:
            raise altered(f"the receipt from {receipt.signer} is for something else")
        card = signer_of(receipt, cards)
        if card is None:
            raise altered(f"the signature on the receipt from {receipt.signer} is not valid")
        receipts[receipt] = card
    return receipts


def _check_no_strays(payload: Payload) -> None:
    expected = {*contents.FIXED_PATHS, *payload.file_proofs}
    if unexpected := sorted(expected.symmetric_difference(payload.paths)):
        fault = "is missing" if unexpected[0] in expected else "does not belong in evidence"
        raise altered(f"{unexpected[0]} {fault}")


def _check_files(evidence: Evidence) -> None:
    """Check the readable list of files against the proofs.

    The version's own entry fixes the list, so a file that is left out shows.
    """
    package, version = evidence.statement.package, evidence.statement.version
    listed = ListedFiles(package.id, version, evidence.file_entries())
    proved = (contents.encode_file(version, path, value) for path, value in listed)
    with evidence.payload.open(contents.FILES) as file:
        written = iter(lambda: file.readline(MAX_PART_BYTES), b"")
        for number, (line, expected) in enumerate(zip_longest(written, proved), start=1):
            if line != expected:
                raise altered(f"line {number:,} of {contents.FILES} is not what the proofs show")
    if not listed.is_sound:
        raise altered(f"its files are not the list that version {version.number} sealed")
