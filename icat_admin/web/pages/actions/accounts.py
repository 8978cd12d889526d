"""Logging in and out, and managing the logins."""

from dataclasses import replace

from starlette.responses import RedirectResponse, Response

from icat_admin.web import access, logins
from icat_admin.web.guessing import TooManyGuessesError
from icat_admin.web.pages.forms import KeptForm, fingerprint
from icat_admin.web.pages.visit import OWN_PAGE, Needs, View, Visit, go_to
from icat_plugin.base.errors import UsageError

_DONE = {
    "added": "The login was added.",
    "removed": "The login was removed.",
    "password": "The password was changed.",
}


def login_form(visit: Visit) -> Response:
    """The page that asks for a name and a password."""
    return _login_page(visit)


def log_in(visit: Visit) -> Response:
    """Check the name and the password, and start a session if they are right."""
    name, password = visit.form.get("name", ""), visit.form.get("password", "")
    authenticator = access.authenticator_of(visit.home)
    try:
        credential = authenticator.check(name, password, access.address_of(visit.request))
    except TooManyGuessesError as error:
        response = _login_page(visit, 429, str(error))
        response.headers["Retry-After"] = str(error.seconds)
        return response
    if not credential:
        return _login_page(visit, 403, "The name or the password is wrong.")
    if kept := _kept(visit):
        cookie, visitor = _new_session(visit, name, credential)
        page = replace(visit, admitted=visitor).page("resend.html", kept=kept)
        return _with_cookie(visit, page, cookie)
    return _admitted(visit, RedirectResponse(_next_page(visit), 303), name, credential)


def log_out(visit: Visit) -> Response:
    """End the session, and clear its cookie."""
    access.authenticator_of(visit.home).end_session(visit.request)
    return _with_cookie(visit, go_to("/login"), "")


def list_logins(visit: Visit) -> Response:
    """The page of logins."""
    return _logins_page(visit)


def add(visit: Visit) -> Response:
    """Add the login that the form describes."""
    role: logins.Role = (
        "administrator" if visit.form.get("role") == "administrator" else "read-only"
    )
    try:
        logins.add_login(visit.home, visit.form.get("name", ""), role, _new_password(visit))
    except UsageError as error:
        return _logins_page(visit, 400, str(error))
    return visit.done(f"Added the {role} login {visit.form['name']}", "/logins", done="added")


def removal_form(visit: Visit) -> Response:
    """The page that asks before a login is removed."""
    name = visit.query.get("name", "")
    return visit.page("remove_login.html", name=name, shown=fingerprint(_login(visit, name)))


def remove(visit: Visit) -> Response:
    """Remove a login other than the visitor's own."""
    name, own = visit.query.get("name", ""), visit.visitor.login
    if own and logins.folded(own.name) == logins.folded(name):
        raise UsageError("You cannot remove your own login.", "Ask another administrator.")
    visit.require_shown(_login(visit, name))
    logins.remove_login(visit.home, name)
    return visit.done(f"Removed the login {name}", "/logins", done="removed")


def change_password(visit: Visit) -> Response:
    """Change the visitor's password, if they give the present one."""
    own, address = visit.visitor.login, access.address_of(visit.request)
    try:
        old = visit.form.get("old_password", "")
        if not own or not access.authenticator_of(visit.home).check(own.name, old, address):
            raise UsageError("Your present password is wrong.", "Nothing was changed.")
        changed = logins.set_password(visit.home, own.name, _new_password(visit))
    except UsageError as error:
        return _logins_page(visit, 400, str(error))
    response = visit.done("Changed their password", "/logins", done="password")
    return _admitted(visit, response, own.name, changed)


def _login_page(visit: Visit, status: int = 200, error_text: str = "") -> Response:
    name = visit.form.get("name", "")
    return visit.page(
        "login.html",
        status,
        error_text=error_text,
        name=name,
        next=_next_page(visit),
        kept=_kept(visit),
        has_ended="ended" in visit.query,
    )


def _kept(visit: Visit) -> KeptForm | None:
    address = visit.form.get("kept_address", "")
    return KeptForm(address, visit.form.get("kept", "")) if OWN_PAGE.fullmatch(address) else None


def _logins_page(visit: Visit, status: int = 200, error_text: str = "") -> Response:
    listed = logins.load_logins(visit.home).values() if visit.visitor.is_administrator else []
    return visit.page(
        "logins.html",
        status,
        logins=list(listed),
        error_text=error_text,
        done=_DONE.get(visit.query.get("done", "")),
        typed=visit.form,
        shortest=logins.MIN_PASSWORD_LENGTH,
    )


def _login(visit: Visit, name: str) -> object:
    """What tells a login from a later one of the same name."""
    login = logins.load_logins(visit.home).get(logins.folded(name))
    return login and (login.role, login.salt)


def _next_page(visit: Visit) -> str:
    wanted = visit.query.get("next", "")
    return wanted if OWN_PAGE.fullmatch(wanted) else "/"


def _new_password(visit: Visit) -> str:
    if visit.form.get("password") != visit.form.get("again"):
        raise UsageError("The two passwords differ.", "Nothing was changed.")
    return visit.form.get("password", "")


def _admitted(
    visit: Visit, response: Response, name: str, credential: logins.Login | str
) -> Response:
    return _with_cookie(visit, response, _new_session(visit, name, credential)[0])


def _new_session(
    visit: Visit, name: str, credential: logins.Login | str
) -> tuple[str, access.Visitor]:
    authenticator = access.authenticator_of(visit.home)
    authenticator.end_session(visit.request)
    return authenticator.start_session(name, credential)


def _with_cookie(visit: Visit, response: Response, cookie: str) -> Response:
    """Lax, so that a link in an alert opens its page. No GET changes anything."""
    response.set_cookie(
        access.cookie_name(visit.request),
        cookie,
        max_age=None if cookie else 0,
        secure=access.is_secure(visit.request),
        httponly=True,
        samesite="lax",
    )
    return response


VIEWS = [
    View("GET", "/login", login_form, Needs.NOTHING),
    View("POST", "/login", log_in, Needs.NOTHING),
    View("POST", "/logout", log_out, Needs.LOGIN),
    View("GET", "/logins", list_logins, Needs.LOGIN),
    View("POST", "/logins/password", change_password, Needs.LOGIN),
    View("POST", "/logins/add", add, Needs.ADMINISTRATOR),
    View("GET", "/logins/remove", removal_form, Needs.ADMINISTRATOR),
    View("POST", "/logins/remove", remove, Needs.ADMINISTRATOR),
]
