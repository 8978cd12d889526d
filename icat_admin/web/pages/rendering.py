"""Fill the templates. Whatever they print is made visible and then escaped."""

import base64
import hashlib
import time
from datetime import date
from importlib.resources import files
from urllib.parse import urlencode

import jinja2
from markupsafe import Markup
from starlette.responses import HTMLResponse

from icat_admin.web.pages import forms, words
from icat_plugin.base.text import counted, visible
from icat_plugin.base.times import format_day, format_readable
from icat_plugin.base.units import format_duration, format_size

# Both are inlined and allowed by their hashes, so nothing else can run, and no route is open.
_STYLE = files(__package__).joinpath("style.css").read_text(encoding="utf-8")
_SCRIPT = files(__package__).joinpath("live.js").read_text(encoding="utf-8")


def _source(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


HEADERS = {
    "Content-Security-Policy": (
        f"default-src 'none'; style-src {_source(_STYLE)}; script-src {_source(_SCRIPT)}; "
        "connect-src 'self'; img-src data:; form-action 'self'; base-uri 'none'; "
        "frame-ancestors 'none'"
    ),
    "Cache-Control": "no-store",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}


def render(template: str, status: int, **values: object) -> HTMLResponse:
    """Fill a template, and give it as a response."""
    return HTMLResponse(_TEMPLATES.get_template(template).render(now=time.time(), **values), status)


def link(path: str, **query: object) -> str:
    """The address of a page, with its query.

    Ids go in the query, where slashes, dots and bytes that are not UTF-8 come through whole.
    """
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given, errors='surrogateescape')}" if given else path


def _ago(seconds: float) -> str:
    elapsed = time.time() - seconds
    if abs(elapsed) < 120:
        return "just now"
    return f"{format_duration(elapsed)} ago" if elapsed > 0 else f"on {format_readable(seconds)}"


def _sentence(text: str) -> Markup:
    """Set the `commands` in one of ICAT's messages as code, and shorten its other tokens."""
    parts = visible(text).split("`")
    if len(parts) % 2 == 0:
        return Markup.escape(words.short_tokens(visible(text)))
    forms = (words.short_tokens, Markup("<code>{}</code>").format)
    return Markup().join(forms[number % 2](part) for number, part in enumerate(parts))


def _is_day(text: str) -> bool:
    """Whether a field for a date can hold the text. It would silently drop anything else."""
    try:
        return not text or date.fromisoformat(text).isoformat() == text
    except ValueError:
        return False


def _printable(value: object) -> object:
    return value if isinstance(value, Markup) else visible(str(value))


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    finalize=_printable,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
    auto_reload=False,
)
_TEMPLATES.globals.update(link=link, words=words, style=Markup(_STYLE), script=Markup(_SCRIPT))
_TEMPLATES.globals.update(new_ticket=forms.new_ticket, fingerprint=forms.fingerprint)
_TEMPLATES.globals.update(packed=forms.packed)
_TEMPLATES.tests.update(day=_is_day)
_TEMPLATES.filters.update(
    ago=_ago,
    counted=counted,
    day=format_day,
    duration=format_duration,
    moment=format_readable,
    number="{:,}".format,
    sentence=_sentence,
    size=format_size,
    visible=visible,
)
