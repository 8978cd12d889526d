"""The overview: how the site stands."""

from datetime import UTC, datetime

from starlette.responses import Response

from bagit_hooks.audit_log.index import Coverage
from bagit_hooks.operations.unregistered import unregistered_by_store
from bagit_hooks.packages.verdict import FAULTS
from icat_admin.web.pages import charts
from icat_admin.web.pages.advice import advice_for
from icat_admin.web.pages.facts import PageFacts, page_facts
from icat_admin.web.pages.lists import registrable_stores
from icat_admin.web.pages.setup.steps import steps_of
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import IcatError
from icat_plugin.base.times import DAY
from tasks.alerts.look import Look
from tasks.alerts.standing import Standing
from tasks.alerts.topics.packages import by_state


def overview(visit: Visit) -> Response:
    """The front page: the site's standing, its concerns and its figures."""
    with Look(visit.home) as look:
        facts = page_facts(look)
        coverage = figures = steps = None
        try:
            coverage = look.coverage
            figures = _figures(look) if coverage.copies else None
            steps = steps_of(look)
        except (IcatError, OSError) as error:
            look.note_failure(error)
        standing = look.standing
    return visit.page(
        "overview.html",
        facts=facts,
        catalog=facts.catalog,
        coverage=coverage,
        standing=standing,
        concerns=[(concern, advice_for(concern)) for concern in standing.concerns],
        headline=_headline(standing, facts, coverage),
        figures=figures,
        steps=steps,
    )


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
    stores = [(store, charts.by_tone(by_state(store))) for store in coverage.stores]
    states = by_state(*coverage.stores)
    tiles = {
        "intact": states["ok"],
        "faulty": sum(states[fault] for fault in FAULTS),
        "late": states["overdue"],
    }
    is_sound = look.facts.of("catalog").state == "sound"
    return {
        "tiles": tiles | {"unknown": coverage.copies - sum(tiles.values())},
        "states": states,
        "stores": [(store, tones, charts.stacked(tones)) for store, tones in stores],
        "unregistered": unregistered_by_store(look.origin) if look.origin and is_sound else [],
        "allowed": registrable_stores(look.home),
        "activity": charts.activity(checks, today),
        "growth": charts.growth(audit_log.growth(), today),
    }


VIEWS = [View("GET", "/", overview, Needs.LOGIN)]
