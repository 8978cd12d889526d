"""The pages, each behind a login."""

from collections.abc import Iterator

from starlette.routing import BaseRoute

from icat_admin.web.logins import load_logins
from icat_admin.web.pages import downloads, exports, lists, overview, package, packages, peers
from icat_admin.web.pages.actions import accounts, decisions, jobs, recovery, repair, selection
from icat_admin.web.pages.setup import outside, settings, steps
from icat_admin.web.settings import TokenSettings
from icat_admin.web.tokens import admin_token_file
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.settings import load_section

_SHOWING = (overview, packages, package, lists, peers, downloads, exports)
_ACTING = (accounts, decisions, jobs, recovery, repair, selection)
_SETTING_UP = (steps, settings, outside)


def routes(home: Home) -> list[BaseRoute]:
    """One route for each page and action."""
    return [
        view.route(home)
        for subject in (*_SHOWING, *_ACTING, *_SETTING_UP)
        for view in subject.VIEWS
    ]


def greeting(home: Home, url: str) -> Iterator[str]:
    """How to log in for the first time, while the site has no logins."""
    try:
        if load_logins(home):
            return
        yield "The web pages have no logins yet."
    except IcatError as error:
        yield f"Warning: {error}"
    is_set = load_section(home, "admin", TokenSettings).token
    where = "that you have set" if is_set else f"in {admin_token_file(home)}"
    yield f"  Open {url}/login, and give your name and, as the password, the admin token {where}"
    yield "  Or run: icat login add NAME --role administrator"
