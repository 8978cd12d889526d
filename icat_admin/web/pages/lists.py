"""The volumes of offline stores, and the bags that nobody has registered."""

from starlette.responses import Response

from bagit_hooks.audit_log.policy import Volume
from bagit_hooks.operations.unregistered import Unregistered, unregistered_by_store
from bagit_hooks.stores.settings import Store, Stores
from icat_admin.web.pages.actions.jobs import start_job
from icat_admin.web.pages.facts import catalog_facts, open_audit_log, reading_catalog
from icat_admin.web.pages.forms import fingerprint
from icat_admin.web.pages.setup.lines import command
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.jobs.adding import REGISTER_IN_BULK


def volumes(visit: Visit) -> Response:
    """The page of tapes and shelved disks, with those that are due first."""
    catalog = catalog_facts(visit.home)
    with open_audit_log(visit.home, catalog) as audit_log:
        listed = [(one, _audit_command(visit.home, one)) for one in audit_log.policy.volumes()]
    return visit.page("volumes.html", catalog=catalog, volumes=listed)


def unregistered(visit: Visit) -> Response:
    """The page of the bags that audits came across, and that are not in the catalog."""
    catalog, allowed = catalog_facts(visit.home), registrable_stores(visit.home)
    found = unregistered_bags(visit.home) if catalog.state == "sound" else []
    return visit.page("unregistered.html", catalog=catalog, found=found, allowed=allowed)


def register_store(visit: Visit) -> Response:
    """Queue the registration of all that is new in one of the configured stores."""
    name = visit.query.get("store", "")
    store = next((one for one in _online_stores(visit.home) if one.name == name), None)
    if store is None:
        raise UsageError(
            f"The settings have no online store called {name}.",
            "The pages register only in those. Add it under Set-up.",
        )
    visit.require_shown(store)
    # The job checks again that each bag lies in a store, and brings back nothing withdrawn.
    return start_job(visit, REGISTER_IN_BULK.name, {"paths": [store.path], "is_posted": True})


def unregistered_bags(home: Home) -> list[Unregistered]:
    """What audits have found in each store. The catalog must be sound."""
    with reading_catalog(home) as origin:
        return unregistered_by_store(origin)


def registrable_stores(home: Home) -> dict[str, str]:
    """The name of each store in which a page may register, with the fingerprint for its form."""
    return {store.name: fingerprint(store) for store in _online_stores(home)}


def _online_stores(home: Home) -> list[Store]:
    return [store for store in Stores(home).configured if store.path and not store.offline]


def _audit_command(home: Home, volume: Volume) -> str:
    label = [f"--volume={volume.label}"] if volume.label else []
    return command(home, "audit", f"--store={volume.store}", *label)


VIEWS = [
    View("GET", "/volumes", volumes, Needs.LOGIN),
    View("GET", "/unregistered", unregistered, Needs.LOGIN),
    View("POST", "/register", register_store, Needs.ADMINISTRATOR),
]
