"""One request for a page, and the guard that every view stands behind.

Every action keeps three rules. The guard sees to the first, and `Visit` offers the others.

1. It is safe to repeat. A form that is sent twice acts once, and leads to the same page.
2. It applies only to what was shown. The form carries a `fingerprint`, for `require_shown`.
3. It is on record. It ends with `done`, which notes who did it.
"""

import logging
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import RedirectResponse, Response
from starlette.routing import Route

from icat_admin.web import access
from icat_admin.web.access import Visitor
from icat_admin.web.bodies import body_of
from icat_admin.web.guessing import TooManyGuessesError
from icat_admin.web.pages import forms
from icat_admin.web.pages.facts import package_names
from icat_admin.web.pages.rendering import HEADERS, link, render
from icat_admin.web.tokens import unauthorized
from icat_plugin.base.errors import (
    IcatError,
    InconclusiveError,
    NotFoundError,
    TamperedError,
    UsageError,
)
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.jobs.actions import record_action
from icat_plugin.peers.identity.site import load_site
from tasks.alerts.look import as_icat_error

log = logging.getLogger(__name__)

_LARGEST_FORM = 256 << 10
_MOST_DIGITS = 15
# One of our own pages. Browsers read "//host" and "/\host" as another site.
OWN_PAGE = re.compile(r"/([a-z][a-z/-]*)?(\?[!-~]*)?")


class ForbiddenError(UsageError):
    """The visitor may not do this."""


class OutdatedError(UsageError):
    """What a form applies to has changed since its page was shown."""


_FAILURES: list[tuple[type[IcatError], int, str]] = [
    (ForbiddenError, 403, "That is not allowed"),
    (TooManyGuessesError, 429, "Please wait"),
    (OutdatedError, 409, "That page was out of date"),
    (NotFoundError, 404, "Not found"),
    (TamperedError, 409, "Damage stands in the way"),
    (InconclusiveError, 503, "That cannot be done just now"),
    (IcatError, 400, "That cannot be done"),
]


class Needs(Enum):
    """Who may use a view."""

    NOTHING = auto()
    LOGIN = auto()
    ADMINISTRATOR = auto()


@dataclass(frozen=True)
class Visit:
    """One request for a page: who asks, and with what query and form."""

    home: Home
    request: Request
    query: dict[str, str]
    fields: forms.Fields = field(default_factory=list)
    admitted: Visitor | None = None

    @property
    def form(self) -> dict[str, str]:
        """The form's fields by name. Of several with one name, `fields` has them all."""
        return dict(self.fields)

    @property
    def visitor(self) -> Visitor:
        """Who is logged in. A view that is open to strangers must not ask."""
        assert self.admitted, "only the login is open to strangers"
        return self.admitted

    def number(self, name: str, default: int = 0) -> int:
        """A whole number from the query."""
        given = self.query.get(name) or str(default)
        if not (given.isascii() and given.isdigit() and len(given) <= _MOST_DIGITS):
            raise UsageError(f"The {name} in this address is not a number.", "Check the link.")
        return int(given)

    def require_shown(self, *state: object) -> None:
        """Raise unless this is the state that the form was shown with. A script is shown none."""
        if self.form.get("shown") not in (None, forms.fingerprint(*state)):
            raise OutdatedError(
                "Something has changed since that page was shown, so nothing was done.",
                "Look at how things stand now, and then decide again.",
            )

    def record(self, what: str, job: int | None = None) -> None:
        """Note what the visitor has done. If the disk refuses, the server's log has it."""
        try:
            record_action(self.home, self.visitor.name, what, job)
        except (IcatError, OSError) as error:
            said = f"{self.visitor.name}: {what}. That could not be recorded: {error}"
            log.warning("%s", visible(said))

    def done(self, what: str, path: str, /, **query: object) -> Response:
        """End an action: note it, as in "Added a login", and send the browser on."""
        self.record(what)
        return go_to(path, **query)

    def page(self, template: str, status: int = 200, **values: object) -> Response:
        """Render a template for this visitor."""
        site = _site_name(self.home) if self.admitted else ""
        with package_names(self.home) as names:
            return render(template, status, visitor=self.admitted, site=site, names=names, **values)


class View(NamedTuple):
    """A page or an action: its address, the function that answers, and who may use it."""

    method: str
    path: str
    answer: Callable[[Visit], Response]
    needs: Needs

    def route(self, home: Home) -> Route:
        """The Starlette route that checks access, answers and adds the security headers."""

        async def endpoint(request: Request) -> Response:
            response = await run_in_threadpool(
                _answer, self, home, request, await body_of(request, _LARGEST_FORM)
            )
            response.headers.update(HEADERS)
            return response

        return Route(self.path, endpoint, methods=[self.method], name=self.answer.__name__)


def unknown_address(home: Home, request: Request, status: int) -> Response:
    """The page for an address that has none, or that only takes a form."""
    visit = Visit(home, request, {})
    with suppress(IcatError, OSError):
        visit = replace(visit, admitted=access.authenticator_of(home).visitor(request))
    error = NotFoundError("There is no page at this address.", "Check it, or start again.")
    response = visit.page("failure.html", status, title="Not found", error=error, back=None)
    response.headers.update(HEADERS)
    return response


def go_to(path: str, **query: object) -> Response:
    """Send the browser on to another page."""
    return RedirectResponse(link(path, **query), 303)


def _answer(view: View, home: Home, request: Request, body: bytes | None) -> Response:
    fields = forms.form_fields(body or b"", request.headers.get("content-type", ""))
    fields = forms.unpacked(fields) + fields
    visit = Visit(home, request, dict(forms.decoded(request.scope["query_string"])), fields)
    if view.method != "POST" or "ticket" not in visit.form or access.is_from_elsewhere(request):
        return _guarded(view, visit, body is not None)
    # Before the session is looked up, since the first sending may have ended or replaced it.
    sender = [
        request.cookies.get(access.cookie_name(request)),
        request.headers.get("authorization"),
    ]
    return forms.once([sender, view.path, visit.query, fields], lambda: _guarded(view, visit, True))


def _guarded(view: View, visit: Visit, is_whole: bool) -> Response:
    home, request = visit.home, visit.request
    try:
        if view.needs is not Needs.NOTHING:
            visit = replace(visit, admitted=access.authenticator_of(home).visitor(request))
            if not visit.admitted:
                kept = _kept(view, visit)
                return _login_with(visit, kept) if kept else _to_login(request)
            if not _has_key(visit) and (kept := _kept(view, visit)):
                return visit.page("resend.html", 403, kept=kept)
        if not is_whole:
            raise UsageError("The form is too long, or was cut short.", "Nothing was changed.")
        _check_permission(view, visit)
        return view.answer(visit)
    except (IcatError, OSError) as error:
        return _failure(visit, as_icat_error(error))


def _has_key(visit: Visit) -> bool:
    return not visit.admitted or access.has_form_key(visit.admitted, visit.form.get("form_key", ""))


def _kept(view: View, visit: Visit) -> forms.KeptForm | None:
    """A form from one of our pages whose session has ended, so that it can be sent again."""
    is_ours = visit.form.get("form_key") and access.is_from_here(visit.request)
    if view.method != "POST" or view.needs is not Needs.ADMINISTRATOR or not is_ours:
        return None
    return forms.KeptForm.of(link(view.path, **visit.query), visit.fields)


def _login_with(visit: Visit, kept: forms.KeptForm) -> Response:
    return visit.page("login.html", error_text="", name="", next="/", kept=kept, has_ended=True)


def _check_permission(view: View, visit: Visit) -> None:
    if view.method == "POST" and (access.is_from_elsewhere(visit.request) or not _has_key(visit)):
        raise ForbiddenError(
            "The form is out of date, or came from another site.",
            "Nothing was changed. Go back, reload the page and try again.",
        )
    if view.needs is Needs.ADMINISTRATOR and not visit.visitor.is_administrator:
        raise ForbiddenError("Your login is read-only.", "Ask an administrator to do this.")


def _to_login(request: Request) -> Response:
    if "text/html" not in request.headers.get("accept", ""):
        return unauthorized()
    wanted = f"{request.scope['path']}?{request.scope['query_string'].decode('latin-1')}"
    if request.method == "POST" and request.scope["path"] != "/logout":
        return go_to("/login", next=_came_from(request), ended=1)
    is_worth_returning = request.method == "GET" and wanted != "/?"
    return go_to("/login", next=wanted.removesuffix("?") if is_worth_returning else None)


def _came_from(request: Request) -> str | None:
    """The page of ours on which a form was sent, if the browser says."""
    _, found, page = request.headers.get("referer", "").partition(
        f"//{request.headers.get('host')}"
    )
    return page if found and request.method == "POST" and OWN_PAGE.fullmatch(page) else None


def _failure(visit: Visit, error: IcatError) -> Response:
    if not visit.admitted and not isinstance(error, ForbiddenError | TooManyGuessesError):
        # The cause may name paths or settings, which are not for strangers.
        error = InconclusiveError(
            "Logging in does not work just now.",
            "If it lasts, an administrator can run `icat doctor` to see why.",
        )
    back = _came_from(visit.request) if visit.admitted else None
    _, status, title = next(failure for failure in _FAILURES if isinstance(error, failure[0]))
    return visit.page("failure.html", status, title=title, error=error, back=back)


def _site_name(home: Home) -> str:
    try:
        return load_site(home).name
    except (IcatError, OSError):
        return ""
