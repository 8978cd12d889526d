"""The list of packages."""

from starlette.responses import Response

from icat_admin.web.pages.survey import catalog_facts, open_audit_log
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.text import visible

PAGE_SIZE = 50
_LONGEST_SEARCH = 200


def list_packages(visit: Visit) -> Response:
    """The page that lists packages, by search, store and result."""
    catalog = catalog_facts(visit.home)
    search, result = visit.query.get("search", "")[:_LONGEST_SEARCH], visit.query.get("result", "")
    with open_audit_log(visit.home, catalog) as audit_log:
        # A form can send back only the visible spelling of a name.
        stores = {visible(name): name for name in audit_log.store_names()}
        store = visible(visit.query.get("store", ""))
        chosen = (search, result, stores.get(store, store) or None)
        number = max(visit.number("page", 1), 1)
        found = audit_log.copies(*chosen, (number - 1) * PAGE_SIZE, PAGE_SIZE)
        last = max(-(-found.total // PAGE_SIZE), 1)
        if number > last:
            number, found = last, audit_log.copies(*chosen, (last - 1) * PAGE_SIZE, PAGE_SIZE)
    return visit.page(
        "packages.html",
        catalog=catalog,
        found=found,
        filters={"search": search, "result": result, "store": store},
        stores=stores,
        number=number,
        last=last,
        skipped=(number - 1) * PAGE_SIZE,
    )


VIEWS = [View("GET", "/packages", list_packages, Needs.LOGIN)]
