"""Tell a package that is probably lost from a service that is unwell."""

from itertools import takewhile

from bagit_hooks.archivematica.records import DOWNLOAD_FAILED
from bagit_hooks.audit.ledger import Ledger
from bagit_hooks.audit.results import Check
from bagit_hooks.places.paths import is_path

_FAILURES_IN_A_ROW = 2


def failing_downloads(ledger: Ledger) -> list[Check]:
    """The copies whose download keeps failing, though others have been read in the meantime.

    The service answers for lost bytes as for any fault of its own, so this is the only sign.
    """
    failing = [(check, _failures(ledger, check)) for check in filter(_failed, ledger.faults())]
    since = [(check, run[-1].time) for check, run in failing if len(run) >= _FAILURES_IN_A_ROW]
    if not since:
        return []
    later = ledger.checks(since=min(time for _, time in since))
    last_read = max((check.time for check in later if _was_read(check)), default=0)
    return [check for check, time in since if time < last_read]


def _failures(ledger: Ledger, latest: Check) -> list[Check]:
    """The copy's unbroken run of failures, the latest first."""
    own = [check for check in ledger.checks(id=latest.id) if check.place == latest.place]
    return list(takewhile(_failed, reversed(own)))


def _failed(check: Check) -> bool:
    return check.result == "unchecked" and check.verdict.cause.startswith(DOWNLOAD_FAILED)


def _was_read(check: Check) -> bool:
    return check.result in ("ok", "damaged") and not is_path(check.place)
