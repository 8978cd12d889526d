"""The admin token and the hook token, and whether a request bears one."""

import base64
import hmac
import logging
import secrets
from pathlib import Path

from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse

from icat_admin.web.settings import TokenSettings, hook_settings
from icat_plugin.base.errors import IcatError, InconclusiveError
from icat_plugin.base.home import Home
from icat_plugin.base.settings import load_section
from icat_plugin.base.text import visible

_log = logging.getLogger(__name__)
_LARGEST_TOKEN_FILE = 4096


def admin_token_file(home: Home) -> Path:
    """Where the admin token is kept when the settings give none."""
    return home.path / "admin-token"


def admin_token(home: Home) -> str:
    """The admin token: `ICAT_ADMIN_TOKEN`, else the home's, which is made when first needed."""
    configured = _revealed(load_section(home, "admin", TokenSettings))
    return configured or _stored_token(home) or _new_token(home)


def hook_token(home: Home) -> str:
    """The hook token, or "" if the hooks are closed."""
    return _revealed(hook_settings(home))


def has_admin_token(request: HTTPConnection, home: Home) -> bool:
    """Whether the request carries the admin token as its bearer token."""
    scheme, credentials = _authorization(request)
    return scheme == "bearer" and _matches(credentials, admin_token(home))


def has_hook_token(request: HTTPConnection, home: Home) -> bool:
    """Whether a request has the hook token, as a bearer token or as any user's password."""
    scheme, credentials = _authorization(request)
    if scheme == "basic":
        try:
            credentials = base64.b64decode(credentials, validate=True).partition(b":")[2]
        except ValueError:
            return False
    try:
        return scheme in ("basic", "bearer") and _matches(credentials, hook_token(home))
    except IcatError as error:
        # The sender is not known yet, and the cause names paths and settings.
        _log.warning("No hook can be answered: %s", visible(str(error)))
        raise InconclusiveError("The hooks do not work just now.", "The log says why.") from None


def unauthorized(scheme: str = "Bearer") -> JSONResponse:
    """The 401 answer to a request without the right secret."""
    return JSONResponse(
        {"error": "The admin token or hook token is missing or wrong."},
        status_code=401,
        headers={"WWW-Authenticate": f'{scheme} realm="ICAT"'},
    )


def _authorization(request: HTTPConnection) -> tuple[str, bytes]:
    scheme, _, credentials = request.headers.get("authorization", "").partition(" ")
    return scheme.lower(), credentials.strip(" ").encode("latin-1")


def _matches(given: bytes, token: str) -> bool:
    return bool(token) and hmac.compare_digest(given, token.encode(errors="surrogateescape"))


def _revealed(settings: TokenSettings) -> str:
    return settings.token.reveal().strip() if settings.token else ""


def _stored_token(home: Home) -> str:
    try:
        stored = home.files.read_bytes(admin_token_file(home), _LARGEST_TOKEN_FILE)
    except FileNotFoundError:
        return ""
    return stored.decode(errors="replace").strip()


def _new_token(home: Home) -> str:
    home.files.ensure_folder(home.path)
    with home.files.lock(home.path / "admin-token.lock"):
        if not _stored_token(home):
            token = secrets.token_urlsafe(32) + "\n"
            home.files.replace_bytes(admin_token_file(home), token.encode(), private=True)
    return _stored_token(home)
