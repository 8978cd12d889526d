"""Reports and evidence. Each is written whole before it is sent, so none arrives cut short."""

import re
import tempfile
import time
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import BinaryIO
from urllib.parse import quote

from starlette.responses import Response, StreamingResponse

from bagit_hooks.audit_log.words import fold
from icat_admin.web.pages import words
from icat_admin.web.pages.facts import catalog_facts, open_audit_log, package_names, store_meant
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import IcatError, NotFoundError, UsageError
from icat_plugin.base.times import format_utc
from icat_plugin.damage import keeping_damage
from icat_plugin.peers.identity.site import load_site

_CHUNK_SIZE = 1 << 18
_MOST_NAME_BYTES = 180  # File systems take 255, and a browser may add a number.


def report_form(visit: Visit) -> Response:
    """The page on which to choose a report's period, store and format."""
    return _form(visit)


def report(visit: Visit) -> Response:
    """Send the chosen report. After a wrong choice, show the form as it was filled in."""
    try:
        return _report(visit)
    except (UsageError, NotFoundError) as error:
        return _form(visit, str(error))


def _form(visit: Visit, refusal: str = "") -> Response:
    catalog = catalog_facts(visit.home)
    with open_audit_log(visit.home, catalog) as audit_log:
        stores, former = audit_log.store_names(), audit_log.former_stores()
    return visit.page(
        "reports.html",
        400 if refusal else 200,
        catalog=catalog,
        stores=stores,
        retired=[name for name in former if name not in stores],
        given={name: visit.query.get(name, "") for name in ("since", "until", "store", "format")},
        refusal=refusal,
    )


def _report(visit: Visit) -> Response:
    from bagit_hooks.reports.making import FORMATS, write_report
    from bagit_hooks.reports.scope import parse_scope

    name = visit.query.get("format", "html")
    if name not in FORMATS:
        raise UsageError(f"There is no report format {name}.", f"Choose {', '.join(FORMATS)}.")
    since, until, store = (visit.query.get(field, "") for field in ("since", "until", "store"))
    with open_audit_log(visit.home, catalog_facts(visit.home)) as audit_log:
        store = store_meant(audit_log, store) or ""
    scope, who = parse_scope(since, until, store), visit.visitor.name
    period = [f"from {since}"] * bool(since) + [f"until {until}"] * bool(until)
    # The one view that waits for peers: a report that had not asked them would be inconclusive.
    with keeping_damage(visit.home):
        return attachment(
            file_name(visit, ["fixity report", store, *period], FORMATS[name].suffix),
            FORMATS[name].media_type,
            lambda file: write_report(visit.home, name, file, scope, who=who),
        )


def evidence(visit: Visit) -> Response:
    """Send a package's evidence, as a zip."""
    from bagit_hooks.evidence.export import write_zip

    package_id, version = visit.query.get("id", ""), visit.number("version") or None
    with package_names(visit.home) as name_of:
        names = dict.fromkeys([words.title_of(package_id, name_of(package_id)), package_id])
    about = ["evidence", *names, f"version {version}" if version else ""]
    with keeping_damage(visit.home):
        return attachment(
            file_name(visit, about, ".zip"),
            "application/zip",
            lambda file: write_zip(visit.home, package_id, file, version=version, ask_peers=False),
        )


def file_name(visit: Visit, about: Iterable[str], suffix: str) -> str:
    """A download's name: what it is about, the site, and when it was made. Accents are kept."""
    with suppress(IcatError, OSError):
        about = [*about, load_site(visit.home).name]
    parts = [part for part in map(_in_file_name, about) if part]
    stem = "-".join(parts).encode()[:_MOST_NAME_BYTES].decode(errors="ignore")
    return f"{stem}-{format_utc(time.time(), '%Y-%m-%d-%H%M%S')}{suffix}"


def _in_file_name(text: str) -> str:
    """Letters, their marks and digits, which every file system takes. The rest become hyphens."""
    composed = unicodedata.normalize("NFC", text)
    kept = (one if unicodedata.category(one)[0] in "LMN" else " " for one in composed)
    return "-".join("".join(kept).split())


def attachment(name: str, media_type: str, write: Callable[[BinaryIO], object]) -> Response:
    """Send what `write` writes, as a file of that name."""
    with ExitStack() as until_written:
        file = until_written.enter_context(tempfile.TemporaryFile())
        write(file)
        size = file.seek(0, 2)
        until_written.pop_all()
    # Browsers take the second name (RFC 6266). The first is for programs that know only ASCII.
    plain = re.sub(r"[^a-z0-9.-]+", "_", fold(name))
    disposition = f"attachment; filename=\"{plain}\"; filename*=UTF-8''{quote(name)}"
    headers = {"Content-Disposition": disposition, "Content-Length": str(size)}
    return StreamingResponse(_chunks(file), headers=headers, media_type=media_type)


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while chunk := file.read(_CHUNK_SIZE):
            yield chunk


VIEWS = [
    View("GET", "/reports", report_form, Needs.LOGIN),
    View("GET", "/reports/download", report, Needs.LOGIN),
    View("GET", "/package/evidence", evidence, Needs.LOGIN),
]
