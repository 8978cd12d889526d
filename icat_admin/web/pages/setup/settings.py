"""Check what is entered for a store or for alerts, and give the lines for the settings file."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from starlette.responses import Response

from bagit_hooks.reading.orders import OnBytes
from bagit_hooks.reading.paths import is_under
from bagit_hooks.stores.apart import ReaderLostError
from bagit_hooks.stores.backends import backend_for
from bagit_hooks.stores.looking import ask_store
from bagit_hooks.stores.settings import Store, Stores, load_stores
from icat_admin.web.pages.setup.lines import table
from icat_admin.web.pages.visit import Needs, View, Visit
from icat_plugin.base.errors import IcatError, InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.settings import load_section, load_sections, sections_in_use
from icat_plugin.jobs.database import writing
from tasks.alerts.announce import Alert, queue_deliveries
from tasks.alerts.look import as_icat_error
from tasks.broker.connection import wake
from tasks.settings import AlertSettings, alert_settings

_LOOK_SECONDS = 10
_STORE_TICKS = ("watch", "repair", "folders", "offline")
_MAIL = ("to", "sender", "smtp_host", "smtp_port", "smtp_security", "smtp_user")


@dataclass(frozen=True)
class Checked:
    """What an administrator is to copy, and what they should know first."""

    lines: list[str]
    remarks: list[str] = field(default_factory=list)


def checking_page(
    visit: Visit, template: str, check: Callable[[Home, dict[str, str]], Checked], **values: object
) -> Response:
    """Show a form as it was filled in. Once it is sent, show what to copy, or else what is wrong.

    Nothing is changed, so it may be sent any number of times.
    """
    given = {name: text.strip() for name, text in (visit.query | visit.form).items()}
    given["upload"] = visit.form.get("upload", "")  # Any byte of a file may matter.
    checked, refusal = None, ""
    if visit.request.method == "POST":
        try:
            checked = check(visit.home, given)
        except (IcatError, OSError) as error:
            refusal = str(as_icat_error(error))
    values |= {"given": given, "checked": checked, "file": visit.home.settings_file}
    return visit.page(template, 400 if refusal else 200, refusal=refusal, **values)


def store(visit: Visit) -> Response:
    """The form for a new store."""
    return checking_page(visit, "setup_store.html", _check_store)


def alerts(visit: Visit) -> Response:
    """The form for the channels of alerts."""
    channels = alert_settings(visit.home).channels
    return checking_page(visit, "setup_alerts.html", _check_alerts, channels=channels)


def send_test(visit: Visit) -> Response:
    """Queue a test message on each channel that the settings name."""
    if not (channels := alert_settings(visit.home).channels):
        raise UsageError("No channel for alerts is set.", "Add the lines to the settings first.")
    body = f"{visit.visitor.name} asked for this. Alerts will reach you the same way."
    message = Alert.new("Test message", body)
    with writing(visit.home) as database:
        jobs = queue_deliveries(database, message, channels)
    wake(visit.home, jobs)
    if len(jobs) > 1:
        return visit.done("Asked for a test message", "/jobs")
    return visit.done("Asked for a test message", "/job", id=jobs[0].id)


def _check_store(home: Home, given: dict[str, str]) -> Checked:
    if not given.get("path", "").startswith(("/", "s3://")):
        raise UsageError(
            "That is not a full path.", "Start it with a slash, or write s3://bucket/prefix."
        )
    texts = {name: given.get(name) for name in ("name", "path", "endpoint", "interval")}
    lines = table("[[stores]]", texts | {name: name in given for name in _STORE_TICKS})
    trial = _Trial(home, lines)
    [entered] = load_sections(trial, "stores", Store)
    [new] = load_stores(home.with_settings("\n".join(lines)))
    path = backend_for(str(new.path)).spell_store(str(new.path))
    for known in Stores(home).configured:
        if known.path == path or known.name == new.name:
            raise UsageError(f"The settings already have the store {known.name}, at {known.path}.")
    for own in map(os.path.realpath, (home.path, home.catalog, home.audit_log)):
        if is_under(path, own):
            raise UsageError(f"{entered.path} lies in ICAT's own folder.", "Choose another.")
    return Checked(lines, _remarks_on(home, new, path))


def _remarks_on(home: Home, new: Store, path: str) -> list[str]:
    # The server contacts no address that a visitor has typed.
    if new.is_object_store:
        return ["The bucket was not contacted. Credentials come from the usual AWS variables."]
    if new.offline:
        return ["An offline store is not looked at here, since it may be on its shelf."]
    try:
        [is_empty] = ask_store(home, new, partial(_is_empty, home, path), _LOOK_SECONDS)
    except ReaderLostError:
        raise InconclusiveError(f"{path} does not answer.", "Check the mount.") from None
    except OSError as error:
        raise UsageError(
            f"The service cannot list {path}: {error.strerror}.",
            "Give a folder on the server, and check that it is mounted and may be read.",
        ) from None
    found = "It is empty, so check that it is mounted." if is_empty else "It is not empty."
    return [f"The service can list this folder. {found}"]


def _is_empty(home: Home, path: str, on_bytes: OnBytes) -> Iterator[bool]:
    yield backend_for(path).is_empty(home, path)


def _check_alerts(home: Home, given: dict[str, str]) -> Checked:
    values = {name: given.get(name) for name in _MAIL} if given.get("to") else {}
    values["webhook_url"] = given.get("webhook_url")
    if not any(values.values()):
        raise UsageError("Nobody would be told.", "Give an e-mail address or a webhook.")
    remarks = []
    # A stand-in for the password, which no page asks for.
    trial = table("[alerts]", values | {"smtp_password": values.get("smtp_user")})
    load_section(_Trial(home, trial), "alerts", AlertSettings)
    if values.get("smtp_user"):
        secret = values["smtp_password_file"] = str(home.settings_file.with_name("smtp-password"))
        remarks.append(f"First put the password in {secret}, where only the service may read it.")
    if "alerts" in sections_in_use(home):
        remarks.append("Alerts have settings already. These lines are to replace those.")
    return Checked(table("[alerts]", values), remarks)


class _Trial:
    """Settings that are only these lines. An error in them names the form, and not a file."""

    def __init__(self, home: Home, lines: list[str]) -> None:
        self.settings_file = Path("this form")
        self.loaded_settings = home.with_settings("\n".join(lines)).loaded_settings


VIEWS = [
    *(
        View(method, path, answer, Needs.ADMINISTRATOR)
        for path, answer in (("/setup/store", store), ("/setup/alerts", alerts))
        for method in ("GET", "POST")
    ),
    View("POST", "/setup/test-message", send_test, Needs.ADMINISTRATOR),
]
