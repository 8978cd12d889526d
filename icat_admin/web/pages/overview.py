"""The overview and the peers: how the site stands."""

from datetime import UTC, datetime

from starlette.responses import Response

from bagit_hooks.audit_log.index import StoreCoverage
from bagit_hooks.audit_log.log import AuditLog
from icat_admin.web.pages import charts
from icat_admin.web.pages.standing import Facts, peer_concern, standing
from icat_admin.web.pages.survey import noting_failure, open_audit_log, survey
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.times import DAY


def overview(visit: Visit) -> Response:
    """The front page: the site's standing, its concerns and its figures."""
    facts = survey(visit.home)
    figures = None
    with noting_failure(facts), open_audit_log(visit.home, facts.catalog) as audit_log:
        figures = _figures(audit_log, facts)
    return visit.page(
        "overview.html",
        facts=facts,
        catalog=facts.catalog,
        standing=standing(facts),
        figures=figures,
    )


def peers(visit: Visit) -> Response:
    """The page of this site's peers, and of the origins that it serves."""
    facts = survey(visit.home)
    concerns = [peer_concern(peer, facts.now, facts.longest_silence) for peer in facts.peers]
    listed = list(zip(facts.peers, concerns, strict=True))
    return visit.page("peers.html", facts=facts, catalog=facts.catalog, peers=listed)


def _figures(audit_log: AuditLog, facts: Facts) -> dict[str, object] | None:
    coverage = facts.coverage = audit_log.coverage()
    if not coverage.copies:
        return None
    facts.marked = audit_log.copies(result="marked", limit=0).total
    today = datetime.fromtimestamp(facts.now, UTC).date()
    checks = audit_log.checks_by_day(facts.now - charts.ACTIVITY_DAYS * DAY)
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
