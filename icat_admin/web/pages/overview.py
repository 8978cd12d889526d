"""The overview and the peers: how the site stands."""

from contextlib import suppress
from datetime import UTC, datetime

from starlette.responses import Response

from bagit_hooks.audit_log.index import Coverage, StoreCoverage
from icat_admin.web.pages import charts
from icat_admin.web.pages.survey import PageFacts, page_facts
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import IcatError
from icat_plugin.base.times import DAY
from tasks.alerts.look import Look
from tasks.alerts.standing import Standing


def overview(visit: Visit) -> Response:
    """The front page: the site's standing, its concerns and its figures."""
    with Look(visit.home) as look:
        standing, facts = look.standing, page_facts(look)
        coverage = figures = None
        # An audit log that cannot be read is among the concerns.
        with suppress(IcatError, OSError):
            coverage = look.coverage
            figures = _figures(look) if coverage.copies else None
    return visit.page(
        "overview.html",
        facts=facts,
        catalog=facts.catalog,
        coverage=coverage,
        standing=standing,
        headline=_headline(standing, facts, coverage),
        figures=figures,
    )


def peers(visit: Visit) -> Response:
    """The page of this site's peers, and of the origins that it serves."""
    with Look(visit.home) as look:
        facts, concerns = page_facts(look), look.standing.concerns
    # A preserver that has only just fallen behind is shown as copying.
    troubles = {
        one.subject: one.detail
        for one in concerns
        if one.code == "peer_failing" or (one.code, one.level) == ("preserver_behind", "warning")
    }
    listed = [(peer, troubles.get(peer.name, "")) for peer in facts.peers]
    return visit.page("peers.html", facts=facts, catalog=facts.catalog, peers=listed)


def _headline(standing: Standing, facts: PageFacts, coverage: Coverage | None) -> str:
    """A site that has audited nothing is not told that no damage was found."""
    if standing.needs_attention:
        return standing.headline
    if not coverage or not coverage.copies:
        return "This site serves its peers" if facts.held else "No packages yet"
    return standing.headline if coverage.results.get("ok") else "Waiting for the first audit"


def _figures(look: Look) -> dict[str, object]:
    coverage, audit_log = look.coverage, look.audit_log
    today = datetime.fromtimestamp(look.now, UTC).date()
    checks = audit_log.checks_by_day(look.now - charts.ACTIVITY_DAYS * DAY)
    stores = [(store, charts.by_tone(_up_to_date(store))) for store in coverage.stores]
    return {
        "intact": sum(tones["good"] for _, tones in stores),
        "faulty": sum(tones["bad"] for _, tones in stores),
        "stores": [(store, tones, charts.stacked(tones)) for store, tones in stores],
        "activity": charts.activity(checks, today),
        "growth": charts.growth(audit_log.growth(), today),
    }


def _up_to_date(store: StoreCoverage) -> dict[str, int]:
    """The store's results, with each overdue pass counted as overdue and not as intact."""
    results = dict(store.results)
    for result in ("ok", "never"):
        late = store.overdue_results.get(result, 0)
        results[result] = results.get(result, 0) - late
        results["overdue"] = results.get("overdue", 0) + late
    return results


VIEWS = [View("GET", "/", overview, Needs.LOGIN), View("GET", "/peers", peers, Needs.LOGIN)]
