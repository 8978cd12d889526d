"""Gather what is known locally. No peer is asked, and one broken part does not hide the rest."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bagit_hooks.audit_log.log import AuditLog
from icat_admin.web.pages.standing import CatalogFacts, Facts
from icat_admin.web.pages.visit import as_error
from icat_plugin.base.errors import IcatError, NotFoundError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.jobs.table import Jobs
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.settings import peer_settings
from icat_plugin.peers.serving.origins import served_origins
from icat_plugin.peers.witnessing.known import last_agreed, load_known, peer_states
from icat_plugin.treappad import Token
from tasks.alerts.announce import CATALOG_TAMPERED, known_faults, raise_alert
from tasks.engine.runner import has_worker


def survey(home: Home) -> Facts:
    """Gather the facts about the site, but for the packages, which take longer to count."""
    facts = Facts(time.time(), catalog_facts(home))
    with noting_failure(facts):
        facts.peers, facts.witnessed = peer_states(home), last_agreed(home)[0]
        facts.longest_silence = peer_settings(home).silence
        facts.held = served_origins(home)
    with noting_failure(facts):
        facts.alerts = other_alerts(home)
        facts.failed_jobs = Jobs(home).counts()["failed"]
        facts.has_worker = has_worker(home)
    return facts


@contextmanager
def noting_failure(facts: Facts) -> Iterator[None]:
    """Note a failure of the block among the facts, so that the page can still be shown."""
    try:
        yield
    except (IcatError, OSError) as error:
        facts.unreadable.append(str(as_error(error)))


def catalog_facts(home: Home) -> CatalogFacts:
    """A quick check of the newest bytes, and whatever a fuller check has found."""
    try:
        witnessed = _witnessed_tokens(home)  # First, since a seal may be under way.
        with Origin.open(home) as origin:
            origin.check_recent()
            sealed_at, noted = origin.sealed_at, origin.notes()
            found = CatalogFacts("sound", "", origin.token, sealed_at, origin.pending, tuple(noted))
            is_replaced = witnessed and not any(map(origin.history.extends, witnessed))
    except NotFoundError:
        return CatalogFacts("none")
    except TamperedError as error:
        return CatalogFacts("damaged", error.message)
    except (IcatError, OSError) as error:
        return CatalogFacts("unreadable", str(as_error(error)))
    if is_replaced:
        concern = f"It lacks snapshot {witnessed[0].number:,} as the peers witnessed it."
        return CatalogFacts("damaged", concern)
    concern = _announced_damage(home)
    return CatalogFacts("damaged", concern) if concern else found


@contextmanager
def announcing_damage(home: Home) -> Iterator[None]:
    """Raise the alert if the block finds the catalog damaged, so that every page knows."""
    try:
        yield
    except TamperedError as error:
        with suppress(IcatError, OSError):
            subject = "The catalog is damaged or tampered with"
            raise_alert(home, CATALOG_TAMPERED, subject, str(error))
        raise


@contextmanager
def reading_catalog(home: Home) -> Iterator[Origin]:
    """Open the catalog for a page, and raise an alert if it proves damaged."""
    with Origin.open(home) as origin, announcing_damage(home):
        yield origin


@contextmanager
def open_audit_log(home: Home, catalog: CatalogFacts) -> Iterator[AuditLog]:
    """Open the audit log for a page.

    An audit log that was deleted is filled again, or the site would seem to hold nothing.
    """
    with AuditLog(home) as audit_log:
        if catalog.state == "sound":
            with reading_catalog(home) as origin:
                audit_log.ensure_indexed(origin)
        yield audit_log


def other_alerts(home: Home) -> list[str]:
    """The open alerts whose concerns the pages do not show at first hand."""
    return [
        fault.text
        for fault in known_faults(home)
        if fault.scope != "audit" and fault.key != CATALOG_TAMPERED
    ]


# Where these two cannot read their part, `survey` meets the same failure and reports it.
def _witnessed_tokens(home: Home) -> list[Token]:
    """What the peers gave for the last snapshot that enough of them agreed on."""
    with suppress(IcatError, OSError):
        known = load_known(home)
        receipts = [heard.receipt for heard in known.peers.values() if heard.receipt]
        return [receipt.token for receipt in receipts if receipt.snapshot == known.witnessed]
    return []


def _announced_damage(home: Home) -> str:
    with suppress(IcatError, OSError):
        for fault in known_faults(home):
            if fault.key == CATALOG_TAMPERED:
                return (fault.details or [fault.headline])[-1]
    return ""
