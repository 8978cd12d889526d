"""What the pages need of the site: the catalog's state, and the catalog and audit log opened."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from bagit_hooks.audit_log.log import AuditLog
from icat_plugin.base.home import Home
from icat_plugin.damage import keeping_damage
from icat_plugin.origin import Origin
from icat_plugin.peers.serving.origins import ServedOrigin
from icat_plugin.peers.witnessing.known import PeerState
from tasks.alerts.look import Look
from tasks.alerts.topics import audit_log as audit_log_topic
from tasks.alerts.topics import catalog as catalog_topic
from tasks.alerts.topics.catalog import CatalogFacts


@dataclass(frozen=True)
class PageFacts:
    """The facts behind the standing that the pages also show at first hand."""

    catalog: CatalogFacts
    peers: Sequence[PeerState]
    held: Sequence[ServedOrigin]
    unreadable: Sequence[str]


def page_facts(look: Look) -> PageFacts:
    """Pick them from a look at the site."""
    facts, peers = look.facts, look.facts.of("peers")
    unreadable = list(dict.fromkeys(map(str, facts.unreadable)))
    return PageFacts(
        facts.of("catalog"), peers.peers if peers else (), facts.of("origins") or (), unreadable
    )


def catalog_facts(home: Home) -> CatalogFacts:
    """A quick check of the newest bytes, and whatever a fuller check has found."""
    with Look(home) as look:
        return catalog_topic.gather(look)


@contextmanager
def reading_catalog(home: Home) -> Iterator[Origin]:
    """Open the catalog for a page, and keep the concern if it proves damaged."""
    with Origin.open(home) as origin, keeping_damage(home):
        yield origin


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
