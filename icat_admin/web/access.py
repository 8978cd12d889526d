"""Who is asking: sessions, the admin token, and whether a form came from our own pages.

Sessions are kept in memory, so that logging in needs no free disk, and a restart ends them all.
"""

import functools
import hashlib
import hmac
import secrets
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import urlsplit

from starlette.requests import HTTPConnection

from icat_admin.web.guessing import Guesses
from icat_admin.web.logins import MAX_NAME_LENGTH, Login, authenticate, folded, load_logins
from icat_admin.web.tokens import admin_token, has_admin_token
from icat_plugin.base.errors import IcatError
from icat_plugin.base.home import Home
from icat_plugin.base.text import visible
from icat_plugin.base.times import HOUR

SESSION_SECONDS = 12 * HOUR
_MOST_SESSIONS = 10_000
_BY_TOKEN = "(admin token)"


@dataclass(frozen=True)
class Visitor:
    """Someone who has logged in, or has given the admin token.

    `login` is None for one who gave the admin token. A script has no `form_key`.
    """

    name: str
    login: Login | None = None
    form_key: str = ""

    @property
    def is_administrator(self) -> bool:
        """Whether the visitor has the admin token or an administrator's login."""
        return self.login is None or self.login.role == "administrator"


@dataclass(frozen=True)
class _BrowserSession:
    """What the server remembers of one browser that has logged in."""

    visitor: Visitor
    credential: Login | str
    ends: float


class Authenticator:
    """Checks passwords, and keeps the sessions of those who have logged in."""

    def __init__(self, home: Home, clock: Callable[[], float] = time.time) -> None:
        self._home = home
        self._clock = clock
        self._guesses = Guesses(clock)
        self._sessions: dict[bytes, _BrowserSession] = {}
        self._lock = threading.Lock()

    def check(self, name: str, password: str, address: str) -> Login | str | None:
        """The login or admin token that the password proves. Raises TooManyGuessesError."""
        guess = self._guesses.admit(folded(name)[:MAX_NAME_LENGTH], address)
        token = admin_token(self._home)
        is_token = _is_same(password.strip(), token)
        credential = token if is_token else authenticate(self._home, name, password)
        if credential:
            self._guesses.forgive(guess)
        return credential

    def start_session(self, name: str, credential: Login | str) -> tuple[str, Visitor]:
        """Start a session, and return its cookie and its visitor.

        With the admin token a name is only claimed, and the record says so.
        """
        cookie, form_key = secrets.token_urlsafe(32), secrets.token_urlsafe(32)
        if isinstance(credential, Login):
            visitor = Visitor(credential.name, credential, form_key)
        else:
            claimed = visible(name.strip()[:MAX_NAME_LENGTH])
            visitor = Visitor(f"{claimed} {_BY_TOKEN}".strip(), None, form_key)
        ends = self._clock() + SESSION_SECONDS
        with self._lock:
            if len(self._sessions) >= _MOST_SESSIONS:
                del self._sessions[next(iter(self._sessions))]
            self._sessions[_digest(cookie)] = _BrowserSession(visitor, credential, ends)
        return cookie, visitor

    def end_session(self, request: HTTPConnection) -> None:
        """Forget the session that the request's cookie names."""
        with self._lock:
            self._sessions.pop(_digest(request.cookies.get(cookie_name(request), "")), None)

    def visitor(self, request: HTTPConnection) -> Visitor | None:
        """Who sent a request, if known. Raises TooManyGuessesError after many wrong secrets."""
        session = self._sessions.get(_digest(request.cookies.get(cookie_name(request), "")))
        if session and self._clock() < session.ends and self._still_holds(session.credential):
            return session.visitor
        if request.headers.get("authorization", "").lower().startswith("bearer "):
            # The check is instant, so scripts that ask in parallel can take turns.
            with self._lock:
                guess = self._guesses.admit(_BY_TOKEN, address_of(request))
                if has_admin_token(request, self._home):
                    self._guesses.forgive(guess)
                    return Visitor(_BY_TOKEN)
        return None

    def _still_holds(self, credential: Login | str) -> bool:
        """A new password, a new admin token or a removed login ends its sessions at once."""
        try:
            if isinstance(credential, Login):
                return credential in load_logins(self._home).values()
            return credential == admin_token(self._home)
        except (IcatError, OSError):
            return False


@functools.cache
def authenticator_of(home: Home) -> Authenticator:
    """The authenticator that all requests for a home share."""
    return Authenticator(home)


def may_read(request: HTTPConnection, home: Home) -> bool:
    """Whether the request has a login or the admin token."""
    try:
        return authenticator_of(home).visitor(request) is not None
    except (IcatError, OSError):
        return False


def cookie_name(request: HTTPConnection) -> str:
    """The name of the session cookie for this site.

    Browsers share cookies between ports, and one host may serve several sites.
    """
    port = request.headers.get("host", "").rpartition(":")[2]
    prefix = "__Host-" if is_secure(request) else ""
    return f"{prefix}icat{port if port.isascii() and port.isdigit() else ''}"


def is_secure(request: HTTPConnection) -> bool:
    """Whether the request came over HTTPS."""
    return bool(request.scope["scheme"] == "https")


def address_of(request: HTTPConnection) -> str:
    """The client's network address, or "" if it is unknown."""
    return request.client.host if request.client else ""


def is_from_elsewhere(request: HTTPConnection) -> bool:
    """Whether a browser says that another site sent this. It also guards the login form."""
    if site := request.headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = request.headers.get("origin")
    try:
        return origin is not None and urlsplit(origin).netloc != request.headers.get("host")
    except ValueError:
        return True


def is_from_here(request: HTTPConnection) -> bool:
    """Whether a browser says that one of our own pages sent this."""
    has_said = "sec-fetch-site" in request.headers or "origin" in request.headers
    return has_said and not is_from_elsewhere(request)


def has_form_key(visitor: Visitor, given: str) -> bool:
    """Whether a form carries its session's key.

    A bearer token needs none, since no browser sends one unasked.
    """
    return not visitor.form_key or _is_same(given, visitor.form_key)


def _is_same(given: str, secret: str) -> bool:
    return hmac.compare_digest(_digest(given), _digest(secret))


def _digest(secret: str) -> bytes:
    return hashlib.sha256(secret.encode(errors="surrogateescape")).digest()
