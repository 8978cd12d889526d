"""The peers that this site relies on, and the origins that rely on this site."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING

from icat_plugin.base.errors import ContradictedError
from icat_plugin.base.home import Home
from icat_plugin.base.units import format_duration, format_size
from icat_plugin.concerns import Concern
from icat_plugin.peers.identity.roster import load_roster, roster_file
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.peers.protocol.notes import notes_of, waiting_since
from icat_plugin.peers.witnessing.known import (
    KnownReplies,
    LastReply,
    PeerState,
    load_known,
    peer_states,
)
from icat_plugin.treappad.format.records import PeersNote
from tasks.alerts.look import Look, Topic
from tasks.alerts.standing import HeldOutside

if TYPE_CHECKING:
    from icat_plugin.peers.serving.origins import ServedOrigin

_DAMAGE = ("fork", "replay", "damage")
_HINT = "See `icat peer list`."
_concern = partial(Concern, page="/peers")


@dataclass(frozen=True)
class PeerFacts:
    """What the peers last said, and since when a snapshot has waited for them.

    `lost_roster` is the roster's path, if the catalog has had peers and that file is gone.
    """

    peers: Sequence[PeerState]
    known: KnownReplies
    longest_silence: float
    has_had_peers: bool = False
    lost_roster: str = ""
    unwitnessed_since: float | None = None
    unpreserved_since: Mapping[str, float | None] = field(default_factory=dict)

    @property
    def held_outside(self) -> HeldOutside:
        """What is set up."""
        return HeldOutside(bool(self.peers), any(one.role == "preserver" for one in self.peers))


def gather(look: Look) -> PeerFacts:
    """Read what the peers last said."""
    home = look.home
    peers, known, silence = peer_states(home), load_known(home), peer_settings(home).silence
    if not look.origin:
        return PeerFacts(peers, known, silence)
    history, roster = look.origin.history, roster_file(home)
    has_had_peers = bool(notes_of(PeersNote, history.noted_records()))
    return PeerFacts(
        *(peers, known, silence, has_had_peers),
        str(roster) if has_had_peers and not home.files.exists(roster) else "",
        waiting_since(history, known.witnessed),
        {p.name: waiting_since(history, p.preserved) for p in peers if p.role == "preserver"},
    )


def watch(home: Home) -> None:
    """Ask the peers what they hold. The round keeps what it learns."""
    with Look(home) as look:
        if load_roster(home).peers and look.origin:
            try:
                look.origin.ask_peers()
            except ContradictedError:
                return


def concerns(facts: PeerFacts, now: float) -> Iterator[Concern]:
    """The peers as a whole, and then each. One that contradicts the catalog is not to blame."""
    if facts.lost_roster:
        yield _concern(
            "peers_gone",
            "warning",
            "The list of this site's peers is gone",
            f"The catalog has had peers, but {facts.lost_roster} is missing, so none is asked.",
            "Restore that file, or enrol each peer again with `icat peer add`. Then run "
            "`icat verify`.",
        )
    replies = [facts.known.peers.get(peer.name, LastReply()) for peer in facts.peers]
    if facts.peers and not any(reply.contradicts for reply in replies):
        yield from _of_policy(facts)
        for peer, reply in zip(facts.peers, replies, strict=True):
            yield from _of_peer(facts, peer, reply, now)


def _of_policy(facts: PeerFacts) -> Iterator[Concern]:
    if facts.known.no_quorum_since is not None:
        away = ", ".join(peer.name for peer in facts.peers if peer.problem)
        yield _concern(
            "too_few_verifiers",
            "warning",
            "Too few verifiers answer",
            f"Nothing is witnessed until more do. These are failing: {away or 'none'}.",
            "Check the network, and tell their administrators.",
            since=facts.known.no_quorum_since,
            # At first, the other sites' administrators may not have accepted this one yet.
            patience="policy" if facts.has_had_peers else "peer",
        )
    elif facts.unwitnessed_since is not None:
        yield _concern(
            "snapshot_not_witnessed",
            "warning" if facts.has_had_peers else "notice",
            "The latest snapshot is not witnessed",
            "Too few verifiers have confirmed it.",
            "Run `icat seal`.",
            since=facts.unwitnessed_since,
            patience="policy",
        )


def _of_peer(facts: PeerFacts, peer: PeerState, reply: LastReply, now: float) -> Iterator[Concern]:
    title, hint = f"There is trouble with {peer.name}", "Tell its administrator."
    failing = partial(_concern, "peer_failing", "warning", title, subject=peer.name)
    silence = now - peer.heard_at if peer.heard_at else 0
    if peer.problem:
        detail = f"The {peer.role} {peer.problem}."
        yield failing(detail, hint, since=peer.problem_since, patience="peer")
    elif silence > facts.longest_silence:
        detail = f"It has not been heard from for {format_duration(silence)}."
        yield failing(detail, "Run `icat verify`, and keep `icat serve` running.")
    elif (since := facts.unpreserved_since.get(peer.name)) is not None:
        reached = f"only up to snapshot {peer.preserved:,}" if peer.preserved else "nothing yet"
        refusal = f" It was sent changes, but {reply.refusal}." if reply.refusal else ""
        yield _concern(
            "preserver_behind",
            "warning" if facts.has_had_peers else "notice",
            f"The preserver {peer.name} is behind",
            f"It has confirmed {reached}.{refusal}",
            "Run `icat seal`. If it lasts, ask its administrator to run `icat doctor`.",
            peer.name,
            since=since,
            patience="peer",
        )


def gather_origins(look: Look) -> list["ServedOrigin"]:
    """Read what is held for each origin."""
    if not load_roster(look.home).origins:
        return []
    # Imported late, so that a site that serves nobody never loads cryptography.
    from icat_plugin.peers.serving.origins import served_origins

    return served_origins(look.home, look.now)


def origin_concerns(facts: list["ServedOrigin"], now: float) -> Iterator[Concern]:
    """What is wrong with an origin, or with this site's copy of its catalog."""
    for held in facts:
        for fault in held.problems:
            yield Concern(
                f"origin_{fault.kind}",
                "damage" if fault.kind in _DAMAGE else "warning",
                f"There is trouble with {held.name}, which relies on this site",
                *(fault.text, _HINT, held.name),
                page="/peers",
                # It may be this site that was away, and the other then seals within minutes.
                alert_patience="policy" if fault.kind == "silent" else None,
            )
        if held.behind_since is not None:
            reached = f"up to snapshot {held.preserved:,}" if held.preserved else "nothing yet"
            yield Concern(
                "origin_behind",
                "warning",
                f"This site's copy of {held.name} is behind",
                f"It has replayed {reached}, and the newest is {held.snapshot:,}. It uses "
                f"{format_size(held.space)} of a quota of {format_size(held.quota)}.",
                "Check that a worker runs, and that the disk and peers.quota leave room.",
                held.name,
                since=held.behind_since,
                patience="peer",
                page="/peers",
            )


TOPICS = [
    Topic("peers", gather, concerns, watch),
    Topic("origins", gather_origins, origin_concerns),
]
