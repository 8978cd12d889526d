"""Prove that a bucket's lock works, on an empty object that is put there for the purpose."""

from collections.abc import Callable
from io import BytesIO

from icat_plugin.base.errors import UsageError
from icat_plugin.base.s3 import Failure, S3Error
from icat_plugin.base.times import DAY, HOUR, MINUTE
from icat_plugin.peers.protocol.environment import BucketStore, Environment

_NEEDED = "Create a bucket with Object Lock, and give it a default retention in COMPLIANCE mode."
_REFUSALS = (Failure.REFUSED, Failure.UNSUPPORTED)


def prove_lock(address: str, store: BucketStore, environment: Environment) -> tuple[int, list[str]]:
    """The seconds for which the bucket locks a new object, and what could not be shown.

    Raises UsageError unless it refuses to delete the object. Some servers report a lock that they
    do not enforce, so nothing less is believed.
    """

    def turned_down(reason: str, hint: str = _NEEDED) -> UsageError:
        return UsageError(f"The bucket {address} is not used, since {reason}.", hint)

    name, now = f"probe/{environment.random(16).hex()}", environment.clock()
    probe = store.put(name, BytesIO())
    try:
        until = store.locked_until(probe)
    except S3Error as error:
        if error.kind is not Failure.UNSUPPORTED:
            raise
        until = 0
    if not _is_refused(lambda: store.delete(probe)) or probe not in list(store.versions(name)):
        raise turned_down("it let a new object be deleted, and so has no lock that works")
    if until < now + DAY - HOUR:
        raise turned_down("it does not lock a new object in COMPLIANCE mode for a day or more")
    # A delete marker is never locked, so removing one shows that the refusal came from the lock.
    if _is_refused(lambda: store.delete(store.hide(name))):
        raise turned_down(
            "these credentials may delete nothing, so a refused delete does not prove its lock",
            "For this one command, use credentials that may delete versions of objects.",
        )
    may_set_locks = not _is_refused(lambda: store.lock(probe, until + MINUTE))
    _is_refused(lambda: store.lock(probe, now + HOUR))
    if store.locked_until(probe) < int(until):
        raise turned_down("it let a lock be shortened")
    untested = (
        "These credentials may not set a lock, so it was not tested that the bucket refuses to "
        "shorten one. `icat bucket extend` needs that right."
    )
    return round((until - now) / DAY) * int(DAY), [] if may_set_locks else [untested]


def _is_refused(request: Callable[[], None]) -> bool:
    """Make the request, and say whether the server refused it. Silence is no refusal."""
    try:
        request()
    except S3Error as error:
        if error.kind not in _REFUSALS and error.status not in (400, 409):
            raise
        return True
    return False
