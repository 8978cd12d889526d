"""Entries that were made again after a loss, and came out otherwise."""

from typing import NamedTuple

from icat_plugin.base.errors import IcatError
from icat_plugin.peers.protocol.messages import MAX_BODY_BYTES, MAX_DIFFERENCES, ChangedEntry
from icat_plugin.treappad import Pad, TreeEntry
from icat_plugin.treappad.format import proofs
from icat_plugin.treappad.format.entries import show_key

_MAX_PROOF_BYTES = MAX_BODY_BYTES // (MAX_DIFFERENCES + 1)


class ProvedDifference(NamedTuple):
    """An entry that, from snapshot `since` on, differs from what snapshot `voided` held."""

    key: bytes
    voided: int
    since: int

    def describe(self) -> str:
        """The difference as a sentence for the administrator."""
        return (
            f"Since snapshot {self.since}, the entry {show_key(self.key)} differs from what the "
            f"lost snapshot {self.voided} held."
        )


def diverges_at(entry: TreeEntry | None, voided: TreeEntry | None) -> int | None:
    """The snapshot from which neither value could be the other with amendments."""
    if not entry or not voided:
        return None
    value, old = b"", voided.value
    for part in entry.parts:
        value += part.value
        if not (old.startswith(value) or value.startswith(old)):
            return part.snapshot
    return None


def differences_in(copy: Pad, snapshot: int, void: list[range]) -> list[ChangedEntry]:
    """A few of the differences that begin with a snapshot, each with its proof."""
    held = (next(filter(copy.has_tree, lost[::-1]), None) for lost in void if lost.stop <= snapshot)
    old_trees = {number: copy.tree(number) for number in held if number}
    tree, found = copy.tree(snapshot), []
    for change in copy.changes(snapshot) if old_trees else ():
        for number, old_tree in old_trees.items():
            voided = old_tree.get(change.key)
            if voided and diverges_at(tree.get(change.key), voided) == snapshot:
                proof = old_tree.prove_members(change.key)
                if len(proof) <= _MAX_PROOF_BYTES:
                    found.append(ChangedEntry(change.key, number, proof))
        if len(found) >= MAX_DIFFERENCES:
            break
    return found


def proved(claim: ChangedEntry, pad: Pad) -> ProvedDifference | None:
    """The difference that a preserver claims, or None if its proof does not show one.

    A claim counts only with a proof, or a liar could raise a false alarm.
    """
    if not pad.history.is_void(claim.snapshot):
        return None
    root = pad.history.record(claim.snapshot).root
    try:
        shown = {entry.key: entry for entry in proofs.check_members(claim.proof, root)}
    except IcatError:
        return None
    since = diverges_at(pad.tree().get(claim.key), shown.get(claim.key))
    return None if since is None else ProvedDifference(claim.key, claim.snapshot, since)
