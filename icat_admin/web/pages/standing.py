"""Decide the one verdict of the overview. No I/O.

"All is well" is said only when there is nothing else to say. Whatever could not be read is itself
a concern, so no failure can make the site look better.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from bagit_hooks.audit_log.index import Coverage
from icat_admin.web.pages.words import WORST_FIRST, Tone
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.peers.protocol.notes import DatedNote
from icat_plugin.peers.serving.origins import ServedOrigin
from icat_plugin.peers.witnessing.known import PeerState
from icat_plugin.treappad import Token

_RESULTS: dict[str, tuple[Tone, str, str]] = {
    "damaged": ("bad", "{is} damaged", "The files found differ from those that were recorded."),
    "missing": ("bad", "{is} missing", "Nothing was found at the recorded place."),
    "review": (
        "bad",
        "{is} awaiting review",
        "Archivematica reports a change that nobody has accepted.",
    ),
    "unchecked": (
        "warn",
        "could not be checked",
        "The storage could not be read, so nothing is known.",
    ),
    "overdue": ("warn", "{is} overdue for an audit", "The last check is too old to rely on."),
    "never": ("quiet", "{is} not yet audited", "Every file was read when it was registered."),
    "marked": ("quiet", "{is} registered with a mark", "The package's page says which."),
}
_MOST_ALERTS = 5


@dataclass(frozen=True)
class CatalogFacts:
    """What a quick look at the catalog found."""

    state: Literal["none", "sound", "damaged", "unreadable"]
    problem: str = ""
    token: Token | None = None
    sealed_at: float = 0
    pending: int = 0
    notes: tuple[DatedNote, ...] = ()

    @property
    def is_in_doubt(self) -> bool:
        """Whether the catalog is damaged or could not be read."""
        return self.state in ("damaged", "unreadable")


@dataclass
class Facts:
    """What is known of the site, from which its standing is worked out.

    `unreadable` has an error for each part of the home that could not be read.
    """

    now: float
    catalog: CatalogFacts
    coverage: Coverage | None = None
    marked: int = 0
    peers: list[PeerState] = field(default_factory=list)
    witnessed: int | None = None
    longest_silence: float = 0
    held: list[ServedOrigin] = field(default_factory=list)
    alerts: list[str] = field(default_factory=list)
    failed_jobs: int = 0
    has_worker: bool = False
    unreadable: list[str] = field(default_factory=list)


class Concern(NamedTuple):
    """Something that keeps the site from "all is well", with a next step."""

    tone: Tone
    title: str
    detail: str
    action: str = ""
    address: str = ""


class Standing(NamedTuple):
    """How the site is doing, with its concerns.

    `chief` is the concern that makes the headline, if any does.
    """

    tone: Tone
    headline: str
    concerns: list[Concern]
    chief: Concern | None = None


def standing(facts: Facts) -> Standing:
    """The site's standing and its concerns, worst first."""
    found = [*_of_catalog(facts), *_of_packages(facts), *_of_peers(facts), *_of_work(facts)]
    concerns = sorted(found, key=lambda concern: WORST_FIRST.index(concern.tone))
    tone = concerns[0].tone if concerns else "good"
    if tone in ("bad", "warn"):
        return Standing(tone, concerns[0].title, concerns[1:], concerns[0])
    if not facts.coverage or not facts.coverage.copies:
        headline = "This site serves its peers" if facts.held else "No packages yet"
        return Standing("quiet", headline, concerns)
    if not facts.coverage.results.get("ok"):
        return Standing("quiet", "Waiting for the first audit", concerns)
    return Standing(tone, "No damage found" if concerns else "All is well", concerns)


def peer_concern(peer: PeerState, now: float, longest_silence: float) -> str:
    """A sentence on what is wrong with a peer, or "" if nothing is."""
    if not peer.problem and peer.heard_at and now - peer.heard_at > longest_silence:
        return f"It has not been heard from for {format_duration(now - peer.heard_at)}."
    return peer.problem and f"It {peer.problem}."


def _of_catalog(facts: Facts) -> Iterator[Concern]:
    catalog = facts.catalog
    if catalog.state == "damaged":
        title = "The catalog is damaged or gone"
        yield Concern("bad", title, catalog.problem, "Recover the catalog", "/recovery")
    elif catalog.state == "unreadable":
        yield Concern("warn", "The catalog could not be read", catalog.problem)
    elif catalog.state == "none" and (
        facts.witnessed or (facts.coverage and facts.coverage.copies)
    ):
        detail = "Audits or peers know of a catalog, but this site has none."
        yield Concern("bad", "The catalog is gone", detail, "Recover the catalog", "/recovery")
    for note in catalog.notes:
        if note.kind in ("loss", "fork"):
            title = f"Snapshot {note.snapshot:,} records a {note.kind}"
            yield Concern("quiet", title, note.text, "See the record", "/peers")
    for concern in facts.unreadable:
        yield Concern("warn", "Part of this site's state could not be read", concern)


def _of_packages(facts: Facts) -> Iterator[Concern]:
    if not (coverage := facts.coverage):
        return
    counts = coverage.results | {"overdue": coverage.overdue, "marked": facts.marked}
    noun = ("package", "") if coverage.copies == coverage.packages else ("copy", "copies")
    for result, (tone, state, detail) in _RESULTS.items():
        if number := counts.get(result, 0):
            verb = {"is": "is" if number == 1 else "are"}
            title = f"{counted(number, *noun)} {state.format_map(verb)}"
            action = "Show it" if number == 1 else "Show them"
            yield Concern(tone, title, detail, action, f"/packages?result={result}")
    if coverage.results.keys() - {"ok", *_RESULTS}:
        detail = "The audit log holds results that no audit gives. Audit everything again."
        yield Concern("warn", "Some results make no sense", detail)


def _of_peers(facts: Facts) -> Iterator[Concern]:
    there = ("See the peers", "/peers")
    token = facts.catalog.token
    if token and not facts.peers:
        detail = "The catalog vouches only for itself, and cannot be recovered from elsewhere."
        yield Concern("quiet", "No other site witnesses the catalog", detail, *there)
    elif token and facts.witnessed != token.number:
        detail = f"Too few peers have confirmed snapshot {token.number:,}."
        yield Concern("warn", "The latest snapshot is not witnessed", detail, *there)
    elif token and not any(peer.preserved is not None for peer in facts.peers):
        detail = "Until one does, the catalog can be recovered only from a backup."
        yield Concern("quiet", "No peer has confirmed a copy of the catalog", detail, *there)
    for peer in facts.peers:
        if concern := peer_concern(peer, facts.now, facts.longest_silence):
            yield Concern("warn", f"There is trouble with {peer.name}", concern, *there)
    for held in facts.held:
        for fault in held.problems:
            title = f"What is held for {held.name} needs a look"
            yield Concern("warn", title, fault.text, *there)


def _of_work(facts: Facts) -> Iterator[Concern]:
    there = ("See the jobs", "/jobs")
    if facts.failed_jobs:
        title = f"{counted(facts.failed_jobs, 'job')} failed"
        yield Concern("warn", title, "Mend the cause and retry, or dismiss.", *there)
    if facts.alerts:
        title = f"{counted(len(facts.alerts), 'alert is', 'alerts are')} open"
        first_lines = [alert.partition("\n")[0] for alert in facts.alerts[:_MOST_ALERTS]]
        yield Concern("warn", title, " · ".join(first_lines), "See the alerts", "/jobs#alerts")
    if not facts.has_worker:
        detail = "Audits and seals wait until `icat worker` is started."
        yield Concern("quiet", "No worker is running", detail, *there)
