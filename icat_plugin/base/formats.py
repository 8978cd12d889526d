"""Every format that ICAT stores or sends, each with versions of its own.

To give a format a new version, add it to `readable` and teach the format's reader. Raise `default`
only if everything should be written that way; otherwise the writer asks for the version. Never
take a released version out of `readable`. The SQLite files count migrations instead: see `sqlite`.

Anyone can write a version number. So a reader first checks the hashes that cover it, and only then
asks whether the data is newer than this release.
"""

from dataclasses import dataclass

from icat_plugin.base.errors import newer_format


@dataclass(eq=False)
class Format:
    """One format: the version that is written unless a writer chooses, and those that are read."""

    name: str
    default: int = 1
    readable: tuple[int, ...] = (1,)

    def choose(self, version: int | None = None) -> int:
        """The version to write. Raises ValueError for one that could not be read back."""
        chosen = self.default if version is None else version
        if chosen not in self.readable:
            raise ValueError(f"The {self.name} format has no version {chosen}.")
        return chosen

    def is_newer(self, found: int) -> bool:
        """Whether only a later release can have written this version."""
        return found > max(self.readable)

    def refuse_newer(self, found: int, what: str) -> None:
        """Raise `UpgradeNeededError`, naming `what`, if the version is of a later release."""
        if self.is_newer(found):
            raise newer_format(what, found, max(self.readable))

    def check(self, found: object, what: str) -> int:
        """Return a version that can be read. Raises as `refuse_newer` does, or else ValueError."""
        if isinstance(found, int):
            self.refuse_newer(found, what)
            if found in self.readable:
                return found
        raise ValueError("it has no format version")


# The catalog.
HEAD = Format("catalog head", readable=(1, 2))
RECORD = Format("snapshot record", readable=(1, 2))
CHANGE_SET = Format("change set")
TREE_PROOF = Format("tree proof")
LIST_PROOF = Format("skip-list proof")

# What is known of packages.
PACKAGE_ENTRY = Format("package entry")
AUDIT_RESULT = Format("audit result")

# Evidence.
EVIDENCE_CHAIN = Format("evidence chain")
EVIDENCE_PACKAGE = Format("evidence package", readable=(1, 2))
EVIDENCE_RECEIPTS = Format("evidence receipts")

# What passes between sites and programs.
PEER_MESSAGE = Format("peer message")
SIGNED_STATEMENT = Format("signed token or receipt")
CARD = Format("card")
BUCKET_SNAPSHOT = Format("snapshot in a bucket")
WORKER_MESSAGE = Format("worker message")
WEBHOOK = Format("webhook")
SPREADSHEET = Format("spreadsheet report")

# Small files in the home.
SETTINGS = Format("settings")
SITE = Format("site identity")
SITE_KEY = Format("site key")
ROSTER = Format("roster")
PIN = Format("pin")
BUCKETS = Format("list of buckets")
BUCKET_STATE = Format("bucket state")
KNOWN_REPLIES = Format("known replies")
VERIFIER_STATE = Format("verifier state")
PRESERVER_STATE = Format("preserver state")
CONCERN = Format("concern")
STANDING_NOTES = Format("standing notes")
LOGINS = Format("logins")
SYNC_NOTES = Format("sync notes")
