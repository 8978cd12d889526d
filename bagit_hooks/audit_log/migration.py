"""Give codes to the results that release 0.1 stored, which have only a sentence.

The catalog holds a digest of each stored line, so a result is migrated as it is read and the line
stays as it is. The phrases below are those of 0.1, and do not follow later changes of wording.
"""

from msgspec.structs import replace

from bagit_hooks.audit_log.results import Check
from bagit_hooks.causes import Cause

# Only the causes that something is decided by.
_OPENINGS = {
    "The download failed with HTTP 500": "download-server-error",
    "The download failed: it was cut short": "download-cut-short",
    "The download failed": "download-failed",
    "The store ": "store-absent",
    "None of the packages in ": "store-empty",
    "It is a link into ": "link-target-absent",
    "The package is offline": "offline",
    "Archivematica reports a reingest": "reported-reingest",
    "Archivematica reports that ": "reported-deletion",
}
_CAUTIONS = {
    "Caution: its METS file": "mets-malformed",
    "Caution: the METS file": "mets-substituted",
    "Its METS file could not be fetched": "mets-not-fetched",
    "Caution: a reingest does not alter": "objects-changed",
    "Caution: a reingest does not remove": "originals-missing",
}


def with_codes(check: Check) -> Check:
    """The check with a code for its cause, which is "uncoded" if the sentence is not known."""
    verdict = check.verdict
    if verdict.causes or not verdict.cause:
        return check
    openings = (code for phrase, code in _OPENINGS.items() if verdict.cause.startswith(phrase))
    codes = [next(openings, "uncoded")]
    codes += [code for phrase, code in _CAUTIONS.items() if phrase in verdict.cause]
    return replace(check, verdict=replace(verdict, causes=tuple(map(Cause, codes))))
