"""What is true in a run, in plain dictionaries. It uses none of the protocol's reasoning."""

from dataclasses import dataclass

# By the number of verifiers, as in docs/peers.md.
MUST_AGREE = {1: 1, 2: 2, 3: 2, 4: 3, 5: 4, 6: 4, 7: 5}
MAY_LIE = {1: 0, 2: 0, 3: 0, 4: 1, 5: 1, 6: 1, 7: 2}


@dataclass(eq=False, repr=False)
class Snapshot:
    """`parent` is the one before it in the list, and `base` the one whose entries it goes on from.

    `kind` is "growth", "forgery" or "loss". `key` is the one that the history says is in force.
    """

    token: object
    parent: "Snapshot | None"
    base: "Snapshot | None"
    entries: dict
    kind: str
    key: bytes | None
    is_intruders: bool

    def __post_init__(self):
        self.history = (*(self.parent.history if self.parent else ()), self)
        self.live = (*(self.base.live if self.base else ()), self)
        self.number = len(self.history) - 1

    def __repr__(self):
        return str(self.token)[:8]

    def extends(self, other):
        return other is None or other in self.history

    @property
    def forgeries(self):
        return [snapshot for snapshot in self.live if snapshot.kind == "forgery"]

    def losses_beyond(self, agreed):
        return [s for s in self.history if s.kind == "loss" and str(s.token) not in agreed]

    @property
    def differs_from_what_was_lost(self):
        lost = [snapshot for snapshot in self.history if snapshot not in self.live]
        return any(
            not (value.startswith(old) or old.startswith(value))
            for snapshot in lost
            for key, old in snapshot.entries.items()
            for value in [self.entries.get(key, old)]
        )


def extends(snapshot, other):
    """None is the empty history."""
    return other is None or (snapshot is not None and snapshot.extends(other))


class Model:
    def __init__(self):
        self.snapshots = {}
        # The origin's catalog, or None while there is none, and what is written but not sealed.
        self.local = None
        self.pending = {}
        # The newest that the origin has reported as witnessed. Nothing may ever undo it.
        self.witnessed = None
        # Each token that one of the site's keys has signed, and the snapshots that a thief did.
        self.signed = []
        self.stolen = []
        # The newest that the origin has signed since its catalog was last replaced.
        self.last_signed = None
        # For each peer, the newest that it has stored, and the newest that it has replayed.
        self.held = {}
        self.replayed = {}
        # The peers that have lied or forgotten since all was last well.
        self.suspects = set()

    def add(self, token, parent, changes, kind="growth", base=None, key=None, is_intruders=False):
        base, key = base or parent, key or (parent and parent.key)
        entries = dict(base.entries) if base and kind != "forgery" else {}
        entries |= {name: entries.get(name, b"") + value for name, value in changes.items()}
        snapshot = Snapshot(token, parent, base, entries, kind, key, is_intruders)
        assert snapshot.number == token.number
        return self.snapshots.setdefault(token, snapshot)

    def snapshot(self, token):
        assert token in self.snapshots, f"{token} stands for no snapshot that was ever kept."
        return self.snapshots[token]

    def overhear(self, tokens):
        self.signed = list(dict.fromkeys([*self.signed, *tokens]))

    def signed_snapshots(self):
        return [self.snapshot(signed.token) for signed in self.signed]

    def hold(self, name, snapshot):
        before = self.held.get(name)
        assert extends(snapshot, before), f"{name} went back from {before} to {snapshot}."
        assert snapshot is None or snapshot in self.signed_snapshots(), f"{name} holds it unsigned."
        self.held[name] = snapshot

    def forget(self, name, held=None, replayed=None):
        self.held[name], self.replayed[name] = held, replayed

    def would_deny(self, names):
        """Those who might agree to a history without what was witnessed."""
        lacking = [name for name in names if not extends(self.held.get(name), self.witnessed)]
        return {*lacking, *self.suspects.intersection(names)}
