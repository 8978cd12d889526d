"""What a history says of itself: its losses, keys, peers and forks."""

import shlex
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

from icat_plugin.peers.identity.roster import Roster
from icat_plugin.treappad import History, Record, Token
from icat_plugin.treappad.format.records import (
    ForkNote,
    KeyNote,
    LossNote,
    Note,
    NotedPeer,
    PeersNote,
)

_NoteT = TypeVar("_NoteT", bound=Note)


class DatedNote(NamedTuple):
    """A note in words, with the number and time of the snapshot that carries it."""

    snapshot: int
    time: int
    kind: str
    text: str


def dated_notes(history: History) -> list[DatedNote]:
    """Every note since the first record, oldest first."""
    return [
        DatedNote(record.number, record.time, str(note.__struct_config__.tag), note.describe())
        for record in history.noted_records()[1:]
        for note in record.notes
    ]


def notes_of(kind: type[_NoteT], records: Iterable[Record]) -> list[tuple[int, _NoteT]]:
    """The notes of one kind, each with its snapshot."""
    return [(r.number, note) for r in records for note in r.notes if isinstance(note, kind)]


def key_in_force(noted: Iterable[Record], snapshot: int) -> bytes | None:
    """The public key that the history gives for signing that snapshot, if it gives one."""
    keys = [note.public_key for since, note in notes_of(KeyNote, noted) if since <= snapshot]
    return keys[-1] if keys else None


def losses(history: History) -> dict[Token, str]:
    """Each loss record's token, and what it says."""
    return {
        history.token(number): f"Snapshot {number} is a loss record. {note.describe()}"
        for number, note in notes_of(LossNote, history.noted_records())
    }


def unacknowledged_losses(history: History, roster: Roster) -> dict[Token, str]:
    """The loss records that no administrator here has agreed to.

    A thief with the key can append one, and it is a rollback by another name.
    """
    return {t: text for t, text in losses(history).items() if str(t) not in roster.losses}


def leave_fork_command(origin: str) -> str:
    """The command that makes a peer set aside that origin's history, quoted for a message."""
    return f"`icat peer leave-fork {shlex.quote(origin)}`"


def noted_peers(noted: Iterable[Record]) -> tuple[NotedPeer, ...]:
    """The peers as last recorded."""
    notes = notes_of(PeersNote, noted)
    return notes[-1][1].peers if notes else ()


def waiting_since(history: History, confirmed: int | None) -> float | None:
    """Since when a snapshot after `confirmed` has waited for a peer. None if there is none.

    No peer is late from before the peers last changed, since it may only just have joined.
    """
    first = (confirmed or 0) + 1
    if first >= len(history):
        return None
    changes = [number for number, _ in notes_of(PeersNote, history.noted_records())]
    return history.record(max([first, *changes])).time


def notes_to_record(history: History, roster: Roster, public_key: bytes | None) -> list[Note]:
    """How the configuration has changed since the history last spoke of it."""
    noted = history.noted_records()
    notes: list[Note] = []
    if public_key and public_key != key_in_force(noted, len(history)):
        notes.append(KeyNote(public_key))
    peers = tuple(NotedPeer(peer.name, peer.role, peer.card.public_key) for peer in roster.peers)
    if set(peers) != set(noted_peers(noted)):
        notes.append(PeersNote(peers))
    recorded = {note.token for _, note in notes_of(ForkNote, noted)}
    return notes + [ForkNote(token) for token in roster.dead_branches if token not in recorded]
