"""Why a check came out as it did: a code with fields, and the words for each code.

Code decides by `Cause.code`, never by the words. Codes are stored and appear in JSON, so one that
has been released keeps its spelling and its fields. docs/audits.md lists them.
"""

from collections.abc import Iterable
from typing import Literal, NamedTuple

import msgspec

from icat_plugin.base.errors import IcatError, InconclusiveError

Medium = Literal["terminal", "browser"]


class Wording(NamedTuple):
    """What happened, and what to do about it. A page says `page_hint` instead, if there is one."""

    message: str
    hint: str = ""
    page_hint: str = ""


WORDINGS = {
    # The copy was not found, or could not be read.
    "absent": Wording("The package is not there."),
    "unknown-to-store": Wording("{message}"),
    "store-absent": Wording(
        "The store {root} is not there.",
        "Mount it, or run `icat move` if it has moved.",
        "Mount it. If it has moved, an administrator must record its new place on the server.",
    ),
    "store-empty": Wording(
        "None of the packages in {root} is there.", "Check that the store is mounted."
    ),
    "volume-absent": Wording(
        "None of the packages of the volume {volume} is in {root}.", "Mount that volume."
    ),
    "other-volume": Wording(
        "What is mounted at {root} looks like the volume {other}, not {volume}.",
        "Mount {volume}.",
    ),
    "link-target-absent": Wording(
        "It is a link into {folder}, which is absent or empty.", "Check the mount."
    ),
    "offline": Wording(
        "The package is offline: the Storage Service does not have it at hand.",
        "Ask your storage administrator to recall it, then try again.",
    ),
    "download-failed": Wording(
        "The download failed with HTTP {status}.",
        "Check the storage behind the Storage Service, and read its log.",
    ),
    "download-server-error": Wording(
        "The download failed with HTTP 500, which is also the Storage Service's answer "
        "when a package's bytes are gone.",
        "Look for the package in its store, and read the service's log.",
    ),
    "download-cut-short": Wording(
        "The download failed: it was cut short, as {why}.",
        "Try again. If it repeats, look at the time limits of the service and any proxy.",
    ),
    "download-timed-out": Wording(
        "The download failed: the Storage Service did not answer within {waited}.",
        "If it needs longer to prepare large packages, raise archivematica.timeout.",
    ),
    "download-empty": Wording(
        "The download had no bytes, which is the Storage Service's answer when a package is gone "
        "from S3.",
        "Look for the package in its store.",
    ),
    "download-incomplete": Wording(
        "The tar that the Storage Service made of the package's folder is incomplete, so not "
        "every file was checked.",
        "Check the free space in the service's internal location.",
    ),
    "s3-away": Wording(
        "The object store of {place} cannot be reached: {reason}.",
        "Check the store's endpoint and the network, and that the server is running.",
    ),
    "s3-busy": Wording(
        "The object store of {place} stayed too busy: {reason}.",
        "Try again later, or lower stores.parallel.",
    ),
    "s3-no-credentials": Wording(
        "The object store of {place} needs credentials, and {reason}.",
        "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the store a profile.",
    ),
    "s3-refused": Wording(
        "The object store refused access to {place}: {reason}.",
        "Check the credentials, their rights and this machine's clock.",
    ),
    "s3-no-bucket": Wording(
        "The object store has no bucket {bucket}.",
        "Check the store's path and endpoint. If they are right, the bucket has been deleted.",
    ),
    "s3-cold": Wording(
        "Some or all of {place} is in cold storage.",
        "Restore it with your provider's tools, and try again. ICAT never starts a restore.",
    ),
    "s3-changed": Wording(
        "{place} changed during the read.", "Try again when nothing is writing to it."
    ),
    "s3-no-library": Wording(
        "{place} cannot be read without boto3.",
        "Run `pip install boto3` where ICAT is installed.",
        "An administrator must install boto3 on the server.",
    ),
    "s3-settings": Wording(
        "The object store of {place} cannot be used: {reason}.",
        "Check the store's endpoint and profile, and the AWS_* variables.",
    ),
    "s3-failed": Wording(
        "A request about {place} failed: {reason}.",
        "Check the store's endpoint, and read the server's log.",
    ),
    "place-unreadable": Wording("{place} could not be read: {reason}.", "{hint}"),
    "read-failed": Wording("{message}", "{hint}"),
    "file-unreadable": Wording("{message}"),
    "read-ended-early": Wording("The read ended early."),
    "files-not-read": Wording("The files were not read."),
    "digests-not-computed": Wording("Not every recorded digest was computed."),
    "read-stalled": Wording(
        "The read made no progress for {time}, and was abandoned.",
        "Check the mount and the disk. If the store is only slow, raise its timeout.",
    ),
    "store-stalled": Wording(
        "It was not read, since the store {store} has stopped answering.", "Check the mount."
    ),
    "reader-died": Wording(
        "The process that read it ended {how}.",
        "Look in the system's log for a lack of memory. If it repeats, please report it.",
    ),
    "never-finished": Wording(
        "Its audit was started {times} times, and the worker ended each time before it was done.",
        "Run `icat audit` on this package by hand, and see how it ends.",
        "An administrator should audit it by hand on the server, and see how that ends.",
    ),
    "newer-format": Wording("A later release has added to this package's record.", "Upgrade ICAT."),
    # The copy differs from its record.
    "malformed": Wording("{message}"),
    "earlier-version": Wording(
        "This copy holds version {held}, and the current version is {current}."
    ),
    "entries-planted": Wording(
        "Entries were added to this version in the catalog after it was recorded, "
        "which ICAT never does: somebody else has written there."
    ),
    "payload-folder-missing": Wording("The bag's empty data/ folder is gone.", "Make it again."),
    "link-to-other-copy": Wording(
        "It is now only a link to the copy at {other}.",
        "Put a real copy in its place, or withdraw this one.",
    ),
    "archive-changed": Wording(
        "The archive file has changed since it was recorded, though the bag's files in it still "
        "match. Unless somebody repacked it, the storage has damaged it."
    ),
    "archive-unpacked": Wording(
        "It was recorded as an archive file and is now a folder, though its files still match."
    ),
    "archive-replaced": Wording(
        "It is not the archive that was recorded, and its files cannot be shown to be intact."
    ),
    "file-mended": Wording(
        "{path} now matches the bag's own manifest, as it did not when it was recorded."
    ),
    "more-files-mended": Wording("The same holds for {files}."),
    "now-valid": Wording("This copy is now a valid bag, by the manifests that were recorded."),
    # The store reports a change.
    "reported-deletion": Wording("Archivematica reports that {what} was deleted."),
    "reported-reingest": Wording("Archivematica reports a reingest."),
    "reingest-started": Wording(
        "Archivematica writes processingMCP.xml into the stored bag when it starts a reingest.",
        "Accept the change once the reingest has ended. If it was given up, remove that file.",
    ),
    "mets-events": Wording("The latest PREMIS events in its METS file: {events}."),
    "mets-no-events": Wording("Its METS file has no PREMIS event of a reingest or a deletion."),
    "mets-not-fetched": Wording(
        "Caution: its METS file could not be fetched to look for PREMIS events."
    ),
    "mets-malformed": Wording("Caution: its METS file {problem}."),
    "mets-substituted": Wording(
        "Caution: the METS file that the service sent is not the one in the package."
    ),
    "objects-changed": Wording(
        "Caution: a reingest does not alter objects, yet {objects} changed."
    ),
    "originals-missing": Wording(
        "Caution: a reingest does not remove originals, yet {objects} went missing."
    ),
}
FAILED_DOWNLOADS = frozenset(code for code in WORDINGS if code.startswith("download-"))
# The copy itself kept a reader or a worker from getting through it.
READER_LOST = frozenset({"read-stalled", "reader-died", "never-finished"})
# These are no news of an offline store.
AWAY = frozenset({"store-absent", "store-empty", "volume-absent", "other-volume"})
# These speak against accepting a change that the store reports.
DOUBTS = frozenset(
    {"mets-malformed", "mets-not-fetched", "mets-substituted"}
    | {"objects-changed", "originals-missing", "reingest-started", "download-incomplete"}
)
# These fields tell kinds of failure apart. The others name a path or an amount.
_KIND_FIELDS = ("hint", "reason")


class Cause(msgspec.Struct, frozen=True, omit_defaults=True):
    """One reason for a result: a code from `WORDINGS`, and the values that its words need."""

    code: str
    fields: dict[str, str] = {}

    @property
    def kind(self) -> str:
        """A name that is equal for the same failure, whichever package met it."""
        return " ".join([self.code, *filter(None, map(self.fields.get, _KIND_FIELDS))])

    @property
    def has_words(self) -> bool:
        """Whether this release can word it. A later release's code, for one, it cannot."""
        try:
            self.words()
        except KeyError:
            return False
        return True

    def words(self, medium: Medium = "terminal") -> tuple[str, str]:
        """What happened, and what to do about it."""
        message, hint, page_hint = WORDINGS[self.code]
        if medium == "browser":
            hint = page_hint or hint
        return message.format_map(self.fields), hint.format_map(self.fields)


def because(code: str, **fields: object) -> Cause:
    """Make a cause, with its fields as text."""
    return Cause(code, {name: str(value) for name, value in fields.items()})


def in_words(causes: Iterable[Cause], medium: Medium = "terminal") -> str:
    """The causes as sentences on one line."""
    return " ".join(part for cause in causes for part in cause.words(medium) if part)


class CodedError(InconclusiveError):
    """A failure to read a package, which carries its cause."""

    def __init__(self, cause: Cause) -> None:
        super().__init__(*cause.words())
        self.args = (cause,)
        self.cause = cause


def cause_of(error: IcatError) -> Cause:
    """The cause that an error carries, or else "read-failed" with the error's own words."""
    if isinstance(error, CodedError):
        return error.cause
    return because("read-failed", message=error.message, hint=error.hint)
