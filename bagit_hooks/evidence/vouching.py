"""Say what checked evidence shows, and what it does not. No I/O.

Anybody can make a catalog, peers for it, and evidence that agrees with both. Only a token or a
card that came by another route ties evidence to a real site.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from bagit_hooks.evidence.checking import Evidence, signer_of
from bagit_hooks.evidence.contents import Statement
from bagit_hooks.evidence.stamps import Stamp
from bagit_hooks.packages.additions import describe_event
from bagit_hooks.packages.verdict import FAULTS, Verdict, exit_code
from icat_plugin.base.errors import TamperedError
from icat_plugin.base.text import counted
from icat_plugin.base.times import format_utc
from icat_plugin.base.units import format_size
from icat_plugin.peers.identity.site import Card
from icat_plugin.peers.protocol.statements import Receipt
from icat_plugin.treappad import Token
from icat_plugin.treappad.format.records import ForkNote, LossNote

_ONLY_ITSELF = (
    "That this is the real catalog of {site}: the evidence vouches only for itself. Pass a token "
    "that you got elsewhere with --expect, or a verifier's card with --card."
)


@dataclass(frozen=True)
class Timestamps:
    """How many timestamps evidence holds, whether a root was given, and those that lead to one."""

    count: int = 0
    is_asked: bool = False
    confirmed: tuple[Stamp, ...] = ()


_NO_TIMESTAMPS = Timestamps()


@dataclass
class Conclusion:
    """What evidence shows, once it is compared with what is known from outside.

    `vouched` is the latest snapshot, holding the version, that an outside source confirms.
    """

    statement: Statement
    verdict: Verdict | None
    receipts: dict[Receipt, Card]
    confirmed: set[Receipt] = field(default_factory=set)
    timestamps: tuple[Stamp, ...] = ()
    vouched: int | None = None
    is_unanswered: bool = False
    shown: list[str] = field(default_factory=list)
    not_shown: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @property
    def result(self) -> Literal["ok", "unwitnessed", "damaged", "inconclusive"]:
        """`damaged`, `inconclusive`, `unwitnessed` or `ok`: the first that applies."""
        found = self.verdict.result if self.verdict else "ok"
        if found in FAULTS:
            return "damaged"
        if found != "ok" or self.is_unanswered:
            return "inconclusive"
        return "unwitnessed" if self.vouched is None else "ok"

    @property
    def exit_code(self) -> int:
        """The exit code of `check-proof` for this result."""
        result = self.result
        return exit_code(has_fault=result == "damaged", is_inconclusive=result == "inconclusive")

    def vouch(self, snapshot: int, sentence: str) -> None:
        """Note that something outside the evidence confirms a snapshot, and say what."""
        self.vouched = max(snapshot, self.vouched or 0)
        self.shown.append(sentence)

    def leave_open(self, sentence: str) -> None:
        """Note a question that was asked, and that this evidence cannot answer."""
        self.is_unanswered = True
        self.not_shown.append(sentence)


def conclude(
    evidence: Evidence,
    verdict: Verdict | None,
    expect: Token | None,
    cards: Sequence[Card],
    timestamps: Timestamps = _NO_TIMESTAMPS,
) -> Conclusion:
    """Work out what checked evidence shows.

    `verdict` is on the bag, if any. Raises TamperedError if a token or a card disagrees.
    """
    statement = evidence.statement
    version = statement.version
    found = Conclusion(statement, verdict, evidence.receipts, notes=_notes(evidence))
    found.shown.append(
        f"Snapshot {version.snapshot} of a catalog named {statement.site} holds version "
        f"{version.number} of {statement.package.id}: {counted(version.files, 'file')}, "
        f"{format_size(version.bytes)}. The evidence lists them all."
    )
    _weigh_bag(found)
    if expect:
        _weigh_token(found, evidence, expect)
    for card in cards:
        _weigh_card(found, card)
    _weigh_timestamps(found, timestamps)
    _add_limits(found)
    return found


def _weigh_bag(found: Conclusion) -> None:
    verdict = found.verdict
    if verdict is None:
        found.not_shown.append("That any copy of the package is intact. Pass one with --bag.")
    elif verdict.result == "ok" and found.statement.version.folder:
        others = "" if verdict.warnings else " and no others"
        found.shown.append(f"The folder holds those files{others}, and every digest matches.")
        found.not_shown.extend(verdict.warnings)
    elif verdict.result == "ok":
        found.shown.append("The bag holds those files and no others, and every digest matches.")
    elif verdict.result in FAULTS:
        found.shown.append(f"The bag is NOT that package: {verdict.summary()}")
    else:
        found.not_shown.append(f"That the bag is intact: {verdict.summary()}")


def _weigh_token(found: Conclusion, evidence: Evidence, expect: Token) -> None:
    newest, sealed = found.statement.token.number, found.statement.sealed.number
    if expect.number > newest:
        found.leave_open(
            f"That it agrees with your token: that is of snapshot {expect.number}, and the "
            f"evidence ends at {newest}. Ask for new evidence, or use a token from snapshot "
            f"{sealed} to {newest}."
        )
    elif not evidence.chain.holds(expect):
        raise TamperedError(
            f"The evidence is not from the catalog that the token {expect} stands for.",
            "If that is the right site's token, do not rely on the evidence.",
        )
    elif expect.number < sealed:
        found.leave_open(
            f"That your token covers the package. The history agrees with it, but it is of "
            f"snapshot {expect.number}, before this version was sealed. Use a token from snapshot "
            f"{sealed} to {newest}."
        )
    else:
        found.vouch(
            expect.number,
            f"Your token, of snapshot {expect.number}, covers that version: it was on record "
            "by the time you got the token.",
        )


def _weigh_card(found: Conclusion, card: Card) -> None:
    named = [receipt for receipt in found.receipts if receipt.signer == card.name]
    signed = [receipt for receipt in named if signer_of(receipt, [card])]
    if not named:
        found.leave_open(f"That {card.name} witnessed it: the evidence has no receipt from them.")
    elif not signed:
        raise TamperedError(
            f"The receipts from {card.name} are not signed with the key on your card.",
            f"Do not rely on the evidence, unless {card.name} confirms that it once had the key "
            f"{found.receipts[named[0]].fingerprint}.",
        )
    else:
        found.confirmed.update(signed)
        first = min(signed, key=lambda receipt: receipt.time)
        found.vouch(
            max(receipt.snapshot for receipt in signed),
            f"{card.name}, whose card you gave, signed that it has held a history of "
            f"{first.origin} with that version in it since {format_utc(first.time)}.",
        )


def _weigh_timestamps(found: Conclusion, timestamps: Timestamps) -> None:
    """Say what the timestamps show.

    A stamp dates the evidence, and never vouches for it: a forger can get one too.
    """
    found.timestamps = timestamps.confirmed
    found.shown += [
        f"The authority {stamp.authority}, whose root you gave, signed that snapshot "
        f"{stamp.token.number}, with that version in it, existed by {format_utc(stamp.time)}."
        for stamp in timestamps.confirmed
    ]
    if timestamps.is_asked and not timestamps.confirmed:
        found.leave_open("That your authority dated it: the evidence has no timestamp from them.")
    elif unchecked := timestamps.count - len(timestamps.confirmed):
        found.not_shown.append(
            f"The date in {counted(unchecked, 'timestamp')} that the evidence holds. Pass the "
            "authority's root certificate with --timestamp-root."
        )


def _add_limits(found: Conclusion) -> None:
    statement, limits = found.statement, found.not_shown
    if found.vouched is None:
        limits.append(_ONLY_ITSELF.format(site=statement.site))
        if not found.timestamps:
            claimed = format_utc(statement.sealed.time)
            limits.append(f"When it was sealed. The site's own clock said {claimed}.")
    elif found.vouched < statement.token.number:
        limits.append(
            f"That anything added after snapshot {statement.sealed.number} is genuine, later "
            "events and digests included, or that every loss and fork of the catalog is listed. "
            f"To show that, pass the token of snapshot {statement.token.number}."
        )
    limits += _unconfirmed_signers(found)
    limits.append(
        "That no event or other version of the package is left out, or has been added since. "
        "A proof of that would reveal entries of other packages."
    )
    limits.append("That the files were authentic before they were recorded.")


def _unconfirmed_signers(found: Conclusion) -> list[str]:
    confirmed = {found.receipts[receipt] for receipt in found.confirmed}
    since: dict[Card, int] = {}
    for receipt, card in found.receipts.items():
        since[card] = min(receipt.time, since.get(card, receipt.time))
    return [
        f"That {card.name} really witnessed it by {format_utc(time)}. The receipt is validly "
        f"signed, but only the evidence says that the key {card.fingerprint} is theirs."
        for card, time in since.items()
        if card not in confirmed
    ]


def _notes(evidence: Evidence) -> list[str]:
    """What a reader would otherwise miss: marks, later events, losses and forks."""
    package, noted = evidence.statement.package, evidence.chain.noted
    marks = dict.fromkeys(mark for event in package.events for mark in event.marks)
    breaks = [
        f"Snapshot {record.number}: {note.describe()}"
        for record in noted
        for note in record.notes
        if isinstance(note, LossNote | ForkNote)
    ]
    return [
        *(f"Snapshot {event.snapshot}: {describe_event(event)}" for event in package.events[1:]),
        *map(str, marks),
        *package.irregular,
        *breaks,
    ]
