"""The steps of a first run. Each is done when the site shows it, and never because of a tick."""

from typing import NamedTuple

from starlette.responses import Response

from bagit_hooks.stores.settings import Stores
from icat_admin.web.pages.lists import registrable_stores
from icat_admin.web.pages.setup.lines import command
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_admin.web.pages.words import Label
from tasks.alerts.look import Look

_DONE, _TO_DO = Label("Done", "good"), Label("To do", "quiet")
_FAILING = Label("Needs a look", "warn")
_OUTSIDE_PAGES = ("/peers", "/recovery")


class Step(NamedTuple):
    """One step: its anchor on the page, its title, and how it stands."""

    name: str
    title: str
    label: Label


def steps_of(look: Look) -> list[Step]:
    """The steps in order."""
    coverage, concerns = look.coverage, look.standing.concerns
    has_store = bool(Stores(look.home).configured or coverage.copies)
    delivery = look.facts.of("delivery")
    alerts = _label(bool(delivery and delivery.channels))
    if any(one.code == "alert_undelivered" for one in concerns):
        alerts = _FAILING
    return [
        Step("store", "Name a store", _label(has_store)),
        Step("register", "Register its packages", _label(coverage.copies > 0)),
        Step("audit", "Run a first audit", _label(coverage.last_checked is not None)),
        Step("alerts", "Set up alerts", alerts),
        Step("outside", "Protect the catalog from outside", _outside(look)),
    ]


def show_steps(visit: Visit) -> Response:
    """The page that leads through the steps."""
    with Look(visit.home) as look:
        facts, delivery = look.facts, look.facts.of("delivery")
        held = {store.name: store.copies for store in look.coverage.stores}
        stores = [
            (store, held.get(store.name, 0), command(visit.home, "register", store.path or ""))
            for store in Stores(look.home).configured
        ]
        return visit.page(
            "setup.html",
            steps=steps_of(look),
            catalog=facts.of("catalog"),
            coverage=look.coverage,
            stores=stores,
            allowed=registrable_stores(look.home),
            channels=delivery.channels if delivery else (),
            outside=look.facts.held_outside,
            has_worker=not any(one.code == "no_worker" for one in look.standing.concerns),
        )


def _label(is_done: bool) -> Label:
    return _DONE if is_done else _TO_DO


def _outside(look: Look) -> Label:
    held = look.facts.held_outside
    if not (held.is_witnessed or held.pin):
        return _TO_DO
    concerns = [one for one in look.standing.concerns if not one.code.startswith("origin_")]
    if any(
        (one.page in _OUTSIDE_PAGES and one.level != "notice")
        or one.code in ("configuration_in_home", "too_few_verifiers")
        or one.code.startswith("bucket_")
        for one in concerns
    ):
        return _FAILING
    return _DONE if held.is_witnessed else Label("Only a pin", "quiet")


VIEWS = [View("GET", "/setup", show_steps, Needs.LOGIN)]
