"""This site's own catalog: find it in the home, seal it and verify it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from icat_plugin.base.errors import NotFoundError, TamperedError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.buckets.settings import Bucket, buckets_file, load_buckets
from icat_plugin.catalog_folder import finish_swap, holds_catalog, start_catalog
from icat_plugin.concerns import end_concern
from icat_plugin.damage import (
    CATALOG_DAMAGED,
    end_contradictions,
    keeping_contradiction,
    keeping_damage,
)
from icat_plugin.peers.identity.roster import Roster, load_roster, roster_file
from icat_plugin.peers.identity.site import set_up_site
from icat_plugin.peers.protocol.environment import REAL, Environment
from icat_plugin.peers.protocol.notes import (
    DatedNote,
    dated_notes,
    losses,
    noted_peers,
    notes_to_record,
)
from icat_plugin.peers.witnessing.outcomes import Sealing, Verification
from icat_plugin.pin import (
    Pin,
    check_pinned,
    configuration_concern,
    configuration_warnings,
    load_pin,
    pin_file,
    replay_since,
)
from icat_plugin.treappad import History, Pad, Token, TreeEntry
from icat_plugin.treappad.checks import SnapshotProgress, check_deep, check_expected, check_recent
from icat_plugin.treappad.format.entries import ChangeFields
from icat_plugin.treappad.format.hashing import SALT_SIZE
from icat_plugin.treappad.format.layout import DEFAULT_SKIP
from icat_plugin.treappad.pad import first_record

if TYPE_CHECKING:
    from icat_plugin.buckets.round import BucketRound
    from icat_plugin.peers.witnessing.sealing import Witnessing

__all__ = ["CatalogExistsError", "Origin", "Sealing", "Verification"]

_UNWITNESSED = (
    "No verifier is set up and no token was given, so the catalog vouches only for itself. "
    "Run `icat pin`, keep the token somewhere else and pass it with --expect, or add peers."
)


class Origin:
    """This site's own catalog, as the packages above `icat_plugin` see it.

    They read and write through these methods and leave `pad` alone. Every read is verified against
    `token`; only `verify` shows that the token itself is the true one.
    """

    def __init__(self, home: Home, pad: Pad, environment: Environment = REAL) -> None:
        self.home = home
        self.pad = pad
        self._environment = environment
        # Also mends a crash just after the catalog was made. A read-only home can do without.
        with suppress(OSError):
            if not home.files.exists(home.started_mark):
                home.files.open(home.started_mark, write=True).close()
                home.files.sync_folder(home.path)

    @classmethod
    def create(
        cls,
        home: Home,
        skip: int = DEFAULT_SKIP,
        environment: Environment = REAL,
        partitions: int | None = None,
    ) -> Self:
        """Start the home's catalog and open it. Raises `CatalogExistsError` if it has one.

        By default it has as many partitions as `icat init` was told.
        """
        if not _has_catalog(home):
            salt = environment.random(SALT_SIZE)
            site = set_up_site(home, random=environment.random)
            trees = site.partitions if partitions is None else partitions
            first = first_record(site.name, salt, environment.clock(), partitions=trees)
            with suppress(FileExistsError):
                start_catalog(home, first, salt, skip)
                return cls.open(home, environment)
        raise CatalogExistsError(f"{home.path} has a catalog already.", "Open it instead.")

    @classmethod
    def open(cls, home: Home, environment: Environment = REAL) -> Self:
        """Open the home's catalog. Raises `NotFoundError` if it has none."""
        if not _has_catalog(home):
            raise NotFoundError(
                f"{home.path} has no catalog yet.",
                "Start one with `icat register PATH`, get it back with `icat recover`, or name "
                "another home with --home.",
            )
        return cls(home, Pad(home.files, home.catalog, home.catalog_lock), environment)

    @classmethod
    def open_kept(cls, home: Home, folder: Path) -> Self:
        """Open, only to read it, a catalog that a recovery has set aside."""
        return cls(home, Pad(home.files, folder))

    @classmethod
    def open_or_create(cls, home: Home, environment: Environment = REAL) -> Self:
        """Open the home's catalog, starting one first if the home is new."""
        try:
            return cls.create(home, environment=environment)
        except CatalogExistsError:
            return cls.open(home, environment)

    @property
    def token(self) -> Token:
        """The newest snapshot that this handle has seen."""
        return self.pad.token

    @property
    def pending(self) -> int:
        """The number of parts that wait for a seal."""
        return self.pad.pending

    @property
    def history(self) -> History:
        """The record and the token of each snapshot."""
        return self.pad.history

    @property
    def sealed_at(self) -> int:
        """When the newest snapshot was sealed, by this site's clock."""
        return self.history.record(self.token.number).time

    def notes(self) -> list[DatedNote]:
        """The losses, forks, new keys and changes of peers on record, oldest first."""
        return dated_notes(self.history)

    def scan(self, low: bytes, high: bytes, snapshot: int | None = None) -> Iterator[TreeEntry]:
        """The entries from `low` up to `high`: those of a snapshot, or all with pending ones."""
        if snapshot is None:
            return self.pad.scan_current(low, high)
        return self.pad.tree(snapshot).scan(low, high)

    def keys_changed_after(self, snapshot: int) -> Iterator[bytes]:
        """The keys that gained a part after that snapshot. Only a replay proves it complete."""
        yield from self.pad.pending_keys()
        for number in range(snapshot + 1, self.token.number + 1):
            if not self.history.is_void(number):
                yield from (change[0] for change in self.pad.changes(number))

    def has(self, key: bytes) -> bool:
        """Whether the key is in the catalog, sealed or not."""
        return self.pad.current(key) is not None

    def prove(self, low: bytes, high: bytes, snapshot: int | None = None) -> bytes:
        """A proof of the entries from `low` up to `high`, by default in the newest snapshot."""
        return self.pad.tree(snapshot).prove_members(low, high)

    def lock(self) -> AbstractContextManager[None]:
        """Be the only writer, with a current view. What is written is durable when it ends."""
        return self.pad.lock()

    def write(self, changes: Iterable[ChangeFields]) -> None:
        """Add all the changes to the open epoch, or none."""
        self.pad.write(changes)

    def flush(self) -> None:
        """Make what was written durable."""
        self.pad.flush()

    def refresh(self) -> None:
        """Take in what other processes have written or sealed."""
        self.pad.refresh()

    def check_recent(self) -> None:
        """Check the newest bytes, asking no peer. Its cost does not grow with the catalog."""
        check_recent(self.pad)

    def verify(
        self,
        deep: bool = False,
        expect: Token | None = None,
        progress: SnapshotProgress | None = None,
        *,
        against_pin: bool = True,
        buckets: Sequence[Bucket] | None = None,
    ) -> Verification:
        """Check the catalog against the pin, the peers, the buckets and `expect`.

        `deep` reads every byte, and `buckets` stands in for those that are enrolled. What it finds
        wrong is kept as a concern. Only a deep check sees all that others can, so only it may call
        a damaged catalog sound again.
        """
        with keeping_damage(self.home):
            pin = load_pin(self.home) if against_pin else None
            in_buckets = self._bucket_round(pin, buckets, deep=deep)
            if (roster := load_roster(self.home)).peers:
                with self._witnessing(roster) as witnessing:
                    found = witnessing.verify(deep, progress)
            else:
                found = self._verify_alone(deep, bool(expect or in_buckets), pin, progress)
            if pin:
                check_pinned(self.home, self.history, pin)
                if not deep:  # A deep check has just replayed every snapshot.
                    replay_since(self.pad, pin, progress)
            if in_buckets:
                found = in_buckets.verified(found, progress)
            if expect:
                with keeping_contradiction(self.home, expect):
                    check_expected(self.pad, expect, progress)
        if deep and found.result != "inconclusive":
            end_concern(self.home, CATALOG_DAMAGED)
        end_contradictions(self.home, self.history, is_accepted=deep and expect == self.token)
        return replace(found, warnings=(*found.warnings, *losses(self.pad.history).values()))

    def ask_peers(self) -> None:
        """Ask the peers what they hold, and keep that. It replays nothing, and so is quick."""
        with keeping_damage(self.home), self._witnessing(load_roster(self.home)) as witnessing:
            witnessing.ask()

    def ask_buckets(self) -> None:
        """List the buckets, and keep what they show. It replays nothing, and so is quick."""
        with keeping_damage(self.home):
            self._bucket_round(load_pin(self.home))

    def seal(self) -> Sealing:
        """Take a snapshot of what is pending, and send it to the peers and buckets, if any."""
        if pin := load_pin(self.home):
            with keeping_damage(self.home):
                self.pad.refresh()
                check_pinned(self.home, self.history, pin)
                replay_since(self.pad, pin)
        with keeping_damage(self.home):
            if not (in_buckets := self._bucket_round(pin)):
                return self._seal(pin)
            in_buckets.replay()
            return in_buckets.sealed(self._seal(None))

    def _seal(self, only_pin: Pin | None) -> Sealing:
        if (roster := load_roster(self.home)).peers:
            with self._witnessing(roster) as witnessing:
                return witnessing.seal()
        with self.pad.lock():
            check_recent(self.pad)
            before = self.pad.token
            notes = notes_to_record(self.pad.history, roster, None)
            token = self.pad.seal(self._environment.clock(), notes)
        return Sealing(
            token, token != before, warnings=self._limits_of(only_pin) if only_pin else ()
        )

    def close(self) -> None:
        """Make what was written durable, without sealing it, and release the files."""
        self.pad.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _verify_alone(
        self, deep: bool, has_more: bool, pin: Pin | None, progress: SnapshotProgress | None
    ) -> Verification:
        """Verify with no peer. `has_more` says that the caller also checks a token or a bucket."""
        self.pad.refresh()
        check_recent(self.pad)
        if deep:
            check_deep(self.pad, progress)
        warnings = [] if has_more else [*self._limits_of(pin)] if pin else [_UNWITNESSED]
        if noted_peers(self.pad.history.noted_records()):
            warnings.append(f"This catalog has had peers, but {roster_file(self.home)} names none.")
        # A pin in the home can be rewritten together with the catalog, and so confirms nothing.
        is_vouched = has_more or (pin and not configuration_concern(self.home))
        result: Literal["ok", "unwitnessed"] = "ok" if is_vouched else "unwitnessed"
        return Verification(result, self.pad.token, warnings=tuple(warnings))

    def _limits_of(self, pin: Pin) -> tuple[str, ...]:
        """What a site that has only this pin should be told."""
        limit = pin.limit(self.token)
        return configuration_warnings(self.home) or ((limit,) if limit else ())

    def _bucket_round(
        self, pin: Pin | None, buckets: Sequence[Bucket] | None = None, *, deep: bool = False
    ) -> "BucketRound | None":
        if not (buckets := load_buckets(self.home) if buckets is None else buckets):
            return None
        from icat_plugin.buckets.round import BucketRound

        return BucketRound(self.home, self.pad, buckets, self._environment, pin, deep=deep)

    @contextmanager
    def _witnessing(self, roster: Roster) -> Iterator["Witnessing"]:
        # Imported late, so that a site without peers never loads cryptography or HTTP.
        from icat_plugin.peers.protocol.client import connect
        from icat_plugin.peers.witnessing.sealing import Witnessing

        with connect(self.home, self._environment) as client:
            yield Witnessing(self.home, self.pad, roster, client)


class CatalogExistsError(UsageError):
    """The home has a catalog, so no other is started there."""


def _has_catalog(home: Home) -> bool:
    """Raises if the home once had one and now has none."""
    # In this order, since another process may be starting the catalog right now.
    was_started = home.files.exists(home.started_mark)
    finish_swap(home)
    if holds_catalog(home):
        return True
    if was_started:
        raise TamperedError(
            f"The catalog is gone: {home.path} had one, and {home.catalog} is missing or empty.",
            "Run `icat recover`, or restore it from a backup.",
        )
    if home.files.exists(pin_file(home)):
        raise TamperedError(
            f"The catalog is gone: {pin_file(home)} pins one, and {home.catalog} is missing or "
            "empty.",
            "Check --home. Then run `icat recover`, or restore a backup. To start a new catalog "
            "instead, delete the pin.",
        )
    if load_buckets(home):
        raise TamperedError(
            f"The catalog is gone: {buckets_file(home)} names a bucket that holds one, and "
            f"{home.catalog} is missing or empty.",
            "Check --home. Then run `icat recover`, or restore a backup.",
        )
    return False
