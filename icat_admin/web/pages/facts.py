"""What the pages need of the site: the catalog's state, and the catalog and audit log opened."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from typing import Literal

from bagit_hooks.audit_log.log import AuditLog
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.damage import keeping_damage
from icat_plugin.origin import Origin
from icat_plugin.peers.serving.origins import ServedOrigin
from icat_plugin.peers.witnessing.known import PeerState
from tasks.alerts.look import Look
from tasks.alerts.topics import audit_log as audit_log_topic
from tasks.alerts.topics import catalog as catalog_topic
from tasks.alerts.topics.buckets import OneBucket
from tasks.alerts.topics.catalog import CatalogFacts


@dataclass(frozen=True)
class PageFacts:
    """The facts behind the standing that the pages also show at first hand."""

    catalog: CatalogFacts
    peers: Sequence[PeerState]
    held: Sequence[ServedOrigin]
    unreadable: Sequence[str]
    buckets: Sequence[OneBucket]

    def holders(self, stage: Literal["witnessed", "preserved"]) -> dict[str, int]:
        """The newest snapshot that each peer or bucket has witnessed, or else preserved."""
        held = {peer.name: getattr(peer, stage) for peer in self.peers}
        for one in self.buckets:
            state = one.state
            held[one.bucket.address] = state.held if stage == "witnessed" else state.restorable
        return {name: number for name, number in held.items() if number is not None}


def page_facts(look: Look) -> PageFacts:
    """Pick them from a look at the site."""
    facts, peers = look.facts, look.facts.of("peers")
    unreadable = list(dict.fromkeys(map(str, facts.unreadable)))
    relied_on, buckets = peers.peers if peers else (), facts.of("buckets")
    return PageFacts(
        *(facts.of("catalog"), relied_on, facts.of("origins") or (), unreadable),
        buckets.buckets if buckets else (),
    )


def catalog_facts(home: Home) -> CatalogFacts:
    """A quick check of the newest bytes, and whatever a fuller check has found."""
    with Look(home) as look:
        return catalog_topic.gather(look)


def store_meant(audit_log: AuditLog, given: str) -> str | None:
    """The store that a form names, if any. It can send only the visible spelling of a name."""
    if "\\" not in given:
        return given or None
    known = (*audit_log.store_names(), *audit_log.former_stores())
    return next((name for name in known if visible(name) == given), given)


@contextmanager
def reading_catalog(home: Home) -> Iterator[Origin]:
    """Open the catalog for a page, and keep the concern if it proves damaged."""
    with Origin.open(home) as origin, keeping_damage(home):
        yield origin


@contextmanager
def package_names(home: Home) -> Iterator[Callable[[str], str]]:
    """A function that gives a package's name from its id, or else the id. It never raises."""
    with ExitStack() as stack:
        audit_log = cache(lambda: stack.enter_context(AuditLog(home)))

        def name_of(package_id: str) -> str:
            with suppress(IcatError, OSError):
                return audit_log().name_of(package_id)
            return package_id

        yield name_of


@contextmanager
def open_audit_log(home: Home, catalog: CatalogFacts) -> Iterator[AuditLog]:
    """Open the audit log for a page, with no pass in it that lost results put in doubt."""
    if catalog.state != "sound":
        with AuditLog(home) as audit_log:
            yield audit_log
        return
    with Look(home) as look:
        audit_log_topic.gather(look)
        yield look.audit_log
