"""The next step for a concern, as a page gives it.

A concern's own hint is for a terminal. Where a page does the job, these words take its place.
"""

from typing import NamedTuple

from icat_admin.web.pages import words
from icat_plugin.concerns import Concern


class Advice(NamedTuple):
    """A next step, the page where it is taken, and the address and words of a button for it."""

    hint: str
    page: str = ""
    button: tuple[str, str] | None = None

    @property
    def link(self) -> str:
        """The words of the link to the page."""
        return words.page_link(self.page)


_AUDIT_ALL, _AUDIT_DUE = ("/audit?all=1", "Audit everything now"), ("/audit", "Audit what is due")
_SEAL = "/seal", "Seal now"
_MEND = Advice("Repair it from other copies or a backup. If it was meant, accept or withdraw it.")
_ADVICE = {
    "no_catalog": Advice("", "/setup"),
    "alerts_off": Advice("", "/setup#alerts"),
    "not_witnessed": Advice("Set a pin, or add a locked bucket or a peer.", "/setup#outside"),
    "not_preserved": Advice("Add a bucket or a peer as a preserver.", "/setup#outside"),
    "only_pinned": Advice(
        "Renew the pin after you register packages. For more, add a locked bucket or a peer.",
        "/setup#outside",
    ),
    "catalog_damaged": Advice("Recover it, or restore a backup and check the catalog."),
    "catalog_contradicted": Advice("Recover it from those that hold the right one."),
    "package_damaged": _MEND,
    "package_missing": _MEND,
    "package_review": Advice("Look at the change, and accept it if it was meant."),
    "package_unchecked": Advice("Check the mount and the permissions, then audit again."),
    "package_overdue": Advice(
        "To audit a copy in an offline store, mount its volume first.", button=_AUDIT_DUE
    ),
    "package_not_audited": Advice("", button=_AUDIT_DUE),
    "results_lost": Advice("Put back the newest audit log, or audit again.", button=_AUDIT_ALL),
    "results_unknown": Advice("", button=_AUDIT_ALL),
    "short_of_copies": Advice("Register a further copy, or repair a bad one."),
    "volumes_due": Advice("", "/volumes"),
    "bag_unregistered": Advice("", "/unregistered"),
    "snapshot_not_witnessed": Advice("", button=_SEAL),
    "preserver_behind": Advice("If a seal does not help, tell its administrator.", button=_SEAL),
    "bucket_behind": Advice("", "/peers", _SEAL),
    "bucket_incomplete": Advice("A seal stores what it lacks.", "/peers", _SEAL),
    "later_addition": Advice(
        "Check that each was meant: a forged one looks like an honest one.",
        "/reports",
    ),
    "job_failed": Advice("Mend the cause, and then try again or dismiss it."),
    "alert_undelivered": Advice(
        "ICAT keeps trying. Check the settings, and send a test.", "/setup#alerts"
    ),
}


def advice_for(concern: Concern) -> Advice:
    """What a page says and offers for a concern."""
    advice = _ADVICE.get(concern.code, Advice(concern.hint))
    return advice._replace(page=advice.page or concern.page)
