"""What the `icat archivematica` commands print."""

import shlex
import socket
from collections.abc import Iterator
from itertools import chain
from typing import Any
from urllib.parse import urlsplit

import msgspec

from bagit_hooks.archivematica.client import connect
from bagit_hooks.archivematica.settings import load_settings
from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import DOUBTS
from bagit_hooks.operations.session import local_user
from bagit_hooks.operations.sync import sync
from icat_admin.checks.archivematica import diagnose
from icat_admin.output import Outcome
from icat_admin.progress import byte_progress
from icat_admin.summaries import headline, registration_outcome, verdict_lines, warning_lines
from icat_admin.web.settings import web_settings
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.network import is_loopback, is_plain_address
from icat_plugin.base.text import counted
from icat_plugin.peers.identity.site import is_set_up, load_site
from tasks.engine.queueing import enqueue
from tasks.kinds.archivematica import SYNC

_EVENTS = {"post_store_aip": "Post-store AIP", "post_store_aic": "Post-store AIC"}
_TOKEN = "<the value of ICAT_HOOK_TOKEN>"
_TOKEN_IS_SEEN = (
    "Every account there, even a reader's, can see the hook token on a callback's page. "
    "Use it for nothing else. It can queue registrations and audits, and cannot accept a change."
)
_EVERY_INTERFACE = ("0.0.0.0", "::")


def setup_outcome(home: Home, url: str | None) -> Outcome:
    """Try the Storage Service, and say how to make it call this site."""
    address = _own_address(home, url)
    connection, *concerns = diagnose(home)
    warnings = [f"{concern.message} {concern.hint}" for concern in concerns]
    if is_loopback(urlsplit(address).hostname or ""):
        warnings.append(
            f"Only this machine can reach {address}. If the service runs on another, or in a "
            "container, run `icat serve --host 0.0.0.0` and give its address with --url."
        )
    callbacks = [_callback(event, address) for event in _EVENTS]
    fixity = {"REPORT_URL": f"{address}/hooks", "REPORT_USERNAME": "fixity"}
    fixity["REPORT_PASSWORD"] = _TOKEN
    lines = [
        connection.message,
        "",
        "As a manager there, open Administration, Service callbacks, and create these two:",
        *(line for callback in callbacks for line in _form(callback)),
        "",
        _TOKEN_IS_SEEN,
        "",
        "To have each scan by the `fixity` command start an audit here, give it:",
        "",
        *(f"  {name}={value}" for name, value in fixity.items()),
        "",
        *warning_lines(warnings),
        "Then run `icat serve`, which also registers the packages that are stored already.",
    ]
    data = {"callbacks": callbacks, "fixity": fixity, "caution": _TOKEN_IS_SEEN}
    return Outcome(data | {"warnings": warnings}, lines)


def sync_outcome(home: Home, *, keep_hours: bool) -> Outcome:
    """Sync with the Storage Service now, and say what was registered and audited."""
    with byte_progress("Syncing") as progress:
        done = sync(home, who=local_user(), keep_hours=keep_hours, progress=progress)
    registered = registration_outcome(done.registration)
    data = registered.data | {
        "stuck": msgspec.to_builtins(done.stuck),
        "postponed": done.postponed,
        "audited": [check.as_json() for check in done.checks],
        "faults": [check.as_json() for check in done.faults],
    }
    lines = []
    if done.postponed:
        left = counted(done.postponed, "copy", "copies")
        lines.append(f"Left until the store's hours: {left}. --now reads them at once.")
    if done.checks:
        audited = counted(len({check.id for check in done.checks}), "package")
        intact = "" if done.faults else " All is intact."
        lines.append(f"Audited {audited} for which the service reports a change.{intact}")
    for check in done.faults:
        lines += [headline(check.result, check.id, check.place), *verdict_lines(check.verdict)]
        lines += [f"    {check.caution}"] if check.caution else []
    lines += [*_how_to_restore(done.faults), *_how_to_accept(done.faults)]
    return Outcome(data, chain(registered.lines, lines), done.exit_code)


def queue_outcome(home: Home) -> Outcome:
    """Leave the sync to a worker, and name its job."""
    connect(load_settings(home))
    job = enqueue(home, SYNC.name, asked_by=local_user())
    return Outcome({"jobs": [job.id]}, [f"Queued as job {job.id}. `icat jobs` shows its progress."])


def _own_address(home: Home, given: str | None) -> str:
    address = given or (load_site(home).url if is_set_up(home) else None)
    if address is None:
        web = web_settings(home)
        host = socket.gethostname() if web.host in _EVERY_INTERFACE else web.host
        host = f"[{host}]" if ":" in host else host
        return f"{'https' if web.tls_certificate else 'http'}://{host}:{web.port}"
    # A callback saved without a scheme makes the service fail every store.
    if not is_plain_address(address):
        raise UsageError(
            f"{address} is not a whole address.", "Give one like http://icat.example.org:8470."
        )
    return address.rstrip("/")


def _callback(event: str, address: str) -> dict[str, Any]:
    return {
        "event": event,
        "uri": f"{address}/hooks/archivematica/<package_uuid>",
        "method": "POST",
        "headers": {"Authorization": f"Bearer {_TOKEN}"},
        "body": "",
        "expected_status": 200,
        "enabled": True,
    }


def _form(callback: dict[str, Any]) -> Iterator[str]:
    fields = {
        "Event": f"{_EVENTS[callback['event']]} ({callback['event']})",
        "URI": callback["uri"],
        "Method": callback["method"],
        "Header key": "Authorization",
        "Header value": callback["headers"]["Authorization"],
        "Body": "(leave empty)",
        "Expected status": callback["expected_status"],
        "Enabled": "yes",
    }
    yield ""
    yield from (f"  {name:<16} {value}" for name, value in fields.items())


def _how_to_restore(faults: list[Check]) -> list[str]:
    ids = sorted({check.id for check in faults if check.result in ("damaged", "missing")})
    command = f"  icat repair {shlex.join(ids)}"
    return ["For the steps that restore what is damaged or missing, run:", command] if ids else []


def _how_to_accept(faults: list[Check]) -> list[str]:
    """One command for all that awaits review, but for the packages that give cause for doubt."""
    doubtful = {one.id for one in faults if one.result != "review" or one.verdict.has_cause(DOUBTS)}
    ids = sorted({check.id for check in faults} - doubtful)
    command = f"  icat accept {shlex.join(ids)} --reason ..."
    return ["If these changes were meant, accept them with:", command] if ids else []
