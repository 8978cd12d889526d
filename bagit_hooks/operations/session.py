"""What every operation that writes to packages does: open, verify, record under the lock, seal."""

import getpass
import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, count

import msgspec
from msgspec.structs import replace

from bagit_hooks.audit_log.log import AuditLog
from bagit_hooks.packages import keys, records
from bagit_hooks.packages.holdings import Holdings
from bagit_hooks.packages.matching import list_digest, totals_of
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Description, Event, FileList, Version
from bagit_hooks.packages.verdict import exit_code
from bagit_hooks.reading.orders import Reading
from bagit_hooks.stores.backends import backend_for
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.origin import Origin
from icat_plugin.treappad.format.entries import ChangeFields

MAX_REASON = 2000
_MAX_WHO = 200
_MOST_ALIKE = 3
_MAX_NAME = 255
_MAX_IDENTIFIERS = 10


class SealResult(msgspec.Struct, frozen=True, kw_only=True):
    """How the catalog stood when an operation ended. `inconclusive` is about the peers."""

    token: str
    pending: int = 0
    inconclusive: bool = False
    warnings: tuple[str, ...] = ()

    def exit_code_with(self, failures: Iterable[str]) -> int:
        """The exit status, given the result of each package that has errors."""
        results = set(failures)
        return exit_code(
            has_fault=bool(results - {"unchecked"}),
            is_inconclusive=self.inconclusive or "unchecked" in results,
        )


class Session:
    """A verified catalog and its audit log, open for one user's changes to packages."""

    def __init__(
        self, origin: Origin, audit_log: AuditLog, who: str, clock: Callable[[], float] = time.time
    ) -> None:
        self.origin = origin
        self.holdings = Holdings(origin)
        self.clock = clock
        self._has_news = False
        self._audit_log = audit_log
        self._who = who[:_MAX_WHO]
        self._written: set[str] = set()
        # The versions that are written and not yet indexed: their ids, by totals and list digest.
        self._fresh: dict[tuple[int, int], dict[str, str]] = {}
        self.policy = audit_log.policy
        self._search = audit_log.search(origin)
        self._verification = origin.verify()
        audit_log.ensure_indexed(origin)

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Be the only writer. What was recorded is durable, with one sync, when the block ends."""
        with self.origin.lock():
            yield
            written = [self.holdings.load(package_id) for package_id in self._written]
            self._written.clear()
            self.origin.flush()
            self._audit_log.index(written)
            self._fresh.clear()
        self._search.list_files(written)

    def packages_like(self, reading: Reading) -> list[Package]:
        """The packages that may have a version with the files that were read. Compare to know."""
        totals = totals_of(reading)
        ids = self._search.with_content_of(reading, totals)
        if fresh := self._fresh.get(totals[:2]):
            same = fresh.get(list_digest(reading, reading.facts.algorithms) or "")
            ids += [same] if same else [] if totals.is_ascii else [*fresh.values()][-_MOST_ALIKE:]
        return list(filter(None, map(self.holdings.find, dict.fromkeys(ids))))

    def record(self, package: Package, event: Event, changes: Iterable[ChangeFields] = ()) -> None:
        """Add an event and the entries that go with it, all or nothing."""
        package.require_known_format()
        key = keys.event_key(package.id, package.next_event_number(self.clock()))
        folder = backend_for(event.place).folder_identity(self.origin.home, event.place)
        event = replace(event, who=self._who, folder_identity=event.place and folder)
        own = [(key, records.encode(event), False)]
        index = keys.place_key(event.place, package.id)
        if event.place and not self.origin.has(index):
            own.append((index, b"", False))
        self.origin.write(chain(changes, own))
        self._written.add(package.id)
        self._has_news = True

    def record_version(self, package: Package, event: Event, reading: Reading) -> int:
        """Record what was read as the package's next version, whose number is returned."""
        number = next(
            number
            for number in count(max(package.versions, default=0) + 1)
            if keys.version_key(package.id, number) not in package.taken
            and not self.holdings.has(keys.files_range(package.id, number))
        )
        event = replace(event, version=number, same_archive=bool(reading.facts.archive))
        self.record(package, event, self._version_entries(package, number, reading))
        return number

    def describe(self, package: Package, description: Description) -> bool:
        """Give a package a name or identifiers, within `writing`. False if that adds nothing.

        It is no event, since no check depends on it. A package that was given a name keeps it.
        """
        identifiers = (one[:_MAX_NAME] for one in description.identifiers[:_MAX_IDENTIFIERS])
        description = Description(description.name[:_MAX_NAME], tuple(identifiers))
        if package.description.joined(description) == package.description:
            return False
        package.require_known_format()
        key = keys.description_key(package.id)
        is_amendment = self.origin.has(key)
        self.origin.write([(key, b"\n" * is_amendment + records.encode(description), is_amendment)])
        self._written.add(package.id)
        self._has_news = True
        return True

    def leave_unchanged(self, package: Package) -> None:
        """Note a package that needs no new event.

        An earlier run recorded it, but may have ended before it could seal or index it.
        """
        self._has_news |= package.is_pending
        self._audit_log.index_if_absent(package)

    def finish(self, seal: bool = True) -> SealResult:
        """Seal, unless there is nothing to seal or publish: repeating a command changes nothing."""
        verified = self._verification
        token, warnings = verified.token, verified.warnings
        is_inconclusive = verified.result == "inconclusive"
        is_unpublished = verified.result != "unwitnessed" and verified.witnessed != token.number
        if seal and (self._has_news or is_unpublished):
            sealing = self.origin.seal()
            token, is_inconclusive = sealing.token, sealing.inconclusive
            is_outdated = verified.result != "unwitnessed"
            warnings = (*(() if is_outdated else warnings), *sealing.warnings)
        warnings += (*self.holdings.warnings(), *self._audit_log.warnings)
        return SealResult(
            token=str(token),
            pending=self.origin.pending,
            inconclusive=is_inconclusive,
            warnings=tuple(dict.fromkeys(warnings)),
        )

    def _version_entries(
        self, package: Package, number: int, reading: Reading
    ) -> Iterator[ChangeFields]:
        prefix = keys.files_range(package.id, number)[0]
        listed, total, pack_size = FileList(), 0, records.SIZE.pack
        for path, size, digests in reading.files():
            value = pack_size(size) + digests
            listed.add(path, value)
            total += size
            yield prefix + path, value, False
        facts = reading.facts
        # Only digests that were asked for by name: an archive's md5 would slow every audit.
        kept = {records.FIRST_ALGORITHM}
        for earlier in package.versions.values():
            kept.update(earlier.rehashed)
        archive = {name: digest for name, digest in sorted(facts.archive.items()) if name in kept}
        version = Version(
            listed.files,
            total,
            facts.algorithms,
            listed.digest,
            archive,
            facts.is_folder,
            facts.ignore,
        )
        self._fresh.setdefault((listed.files, total), {})[listed.digest] = package.id
        yield keys.version_key(package.id, number), records.encode(version), False


@contextmanager
def open_session(home: Home, who: str, *, may_create: bool = False) -> Iterator[Session]:
    """Open and verify the catalog. With `may_create`, a home with none gets one."""
    with (
        Origin.open_or_create(home) if may_create else Origin.open(home) as origin,
        AuditLog(home, is_optional=True) as audit_log,
    ):
        yield Session(origin, audit_log, who)


def changed_meanwhile(package: Package) -> InconclusiveError:
    """The error for a package that got a new event while an operation was reading it."""
    return InconclusiveError(
        f"Somebody else changed the record of {package.id} meanwhile.",
        "Look at its history, and try again.",
    )


def local_user() -> str:
    """Who runs this process: the person behind sudo, if there is one."""
    try:
        user = getpass.getuser()
    except (KeyError, OSError):
        user = f"uid {os.getuid()}"
    person = os.environ.get("SUDO_USER", user)
    return user if person == user else f"{person} (as {user})"


def checked_reason(reason: str) -> str:
    """The reason without outer spaces. Raises UsageError if it is empty or too long."""
    if not reason.strip():
        raise UsageError("The reason is empty.", "Say why: it stays in the package's history.")
    if len(reason) > MAX_REASON:
        raise UsageError(f"The reason is over {MAX_REASON:,} characters long.", "Shorten it.")
    return reason.strip()
