"""Whether the web pages can tell who is logging in."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good
from icat_admin.web.logins import load_logins
from icat_admin.web.tokens import admin_token, admin_token_file
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether the admin token and the logins can be read."""
    if home.files.exists(admin_token_file(home)):
        admin_token(home)
    if logins := load_logins(home):
        yield good("logins", f"The web pages have {counted(len(logins), 'login')}.")
