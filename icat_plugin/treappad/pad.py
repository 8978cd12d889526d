"""The TreapPAD: sealed snapshots, an open epoch, and one writer at a time."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Self

from icat_plugin.base.errors import TamperedError, UsageError
from icat_plugin.base.files import Files
from icat_plugin.treappad import epoch as journal
from icat_plugin.treappad.epoch import Epoch
from icat_plugin.treappad.format.entries import AFTER_ALL_KEYS, ChangeFields, TreeEntry, key_after
from icat_plugin.treappad.format.hashing import EMPTY_TREE, HASH_SUITE, damaged, salt_hash
from icat_plugin.treappad.format.layout import DEFAULT_SKIP, MAX_SKIP
from icat_plugin.treappad.format.partitions import check_partitions, format_version
from icat_plugin.treappad.format.records import Note, Record, SiteNote, Token, base_snapshot
from icat_plugin.treappad.head import Head, JournalEnd, write_head
from icat_plugin.treappad.history import History
from icat_plugin.treappad.snapshots import (
    Placement,
    Snapshots,
    append_placements,
    check_outcome,
    check_salt,
)


def _lock_beside(folder: Path) -> Path:
    """The writer's lock. It lies beside the folder, to guard creating and replacing that too."""
    return folder.with_name(folder.name + ".lock")


def first_record(
    site: str, salt: bytes, time: float, notes: Sequence[Note] = (), partitions: int = 1
) -> Record:
    """The record of snapshot 0, which names the site and has an empty tree for each partition."""
    site_note = SiteNote(site, HASH_SUITE, salt_hash(salt))
    return Record.build(
        None, time, EMPTY_TREE * check_partitions(partitions), 0, [site_note, *notes]
    )


class Pad(Snapshots):
    """One thread's handle on a catalog folder.

    The first write takes the writer's lock, and `flush`, `seal` or `close` gives it back.
    """

    def __init__(self, files: Files, folder: Path, lock_file: Path | None = None) -> None:
        super().__init__(files, folder)
        self._lock_file = lock_file or _lock_beside(folder)
        self._epoch: Epoch | None = None
        self._lock: ExitStack | None = None
        self._lock_depth = 0
        self._is_settled = False

    @classmethod
    def create(
        cls, files: Files, folder: Path, first: Record, salt: bytes, skip: int = DEFAULT_SKIP
    ) -> Self:
        """Start a catalog or a copy, whole or not at all. FileExistsError if one is there."""
        if not isinstance(skip, int) or not 0 <= skip <= MAX_SKIP:
            raise UsageError(f"The skip factor is from 0 to {MAX_SKIP}, not {skip!r}.")
        check_salt(first, salt)
        files.ensure_folder(folder.parent)
        draft = folder.with_name(folder.name + ".new")
        with files.lock(_lock_beside(folder)):
            if files.exists(folder) and files.names(folder):
                raise FileExistsError(folder)
            files.ensure_folder(draft)
            with closing(History(files, draft, None)) as history:
                history.append([first])
            append_placements(files, draft, 0, [Placement.without_bytes(True)] * first.partitions)
            assert history.newest
            version = format_version(first.partitions)
            write_head(files, draft, Head(skip, salt, history.newest, version=version))
            files.rename(draft, folder)
            files.sync_folder(folder.parent)
        return cls(files, folder)

    @property
    def pending(self) -> int:
        """The number of parts that wait for a seal."""
        return self._journal_end().parts

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Be the only writer, with a current view. The outermost exit flushes, even on an error."""
        self._acquire()
        self._lock_depth += 1
        try:
            yield
        finally:
            self._lock_depth -= 1
            if not self._lock_depth:
                self.flush()

    def write(self, changes: Iterable[ChangeFields]) -> None:
        """Add all the changes to the open epoch, or none. They are durable after `flush`."""
        self._acquire()
        try:
            self._open_epoch().add(changes, self.tree())
        finally:
            if self._journal_end() == self.head.journal:
                self._release()

    def flush(self) -> None:
        """Make what was written durable. If that fails, it is dropped."""
        if not self._lock:
            return
        try:
            self._settle()
            if self._epoch and self._journal_end() != self.head.journal:
                self._epoch.journal.sync()
                head = replace(self.head, journal=self._epoch.journal.end)
                write_head(self.files, self.folder, head)
                self.head = head
        except BaseException:
            self._is_settled = False
            self._drop_epoch()
            raise
        finally:
            self._release()

    def seal(self, time: float, notes: Sequence[Note] = ()) -> Token:
        """Close the epoch with a durable snapshot. With nothing new there is none."""
        with self.lock():
            if self.pending or notes:
                newest = self.history.record(self.token.number)
                self._append(
                    self.tree(base_snapshot(newest.number + 1, notes)),
                    self._open_epoch().runs(),
                    lambda tree: Record.build(newest, time, tree.root, tree.count, notes),
                    keys=self.pending,
                )
            return self.token

    def replay(self, record: Record, changes: Iterable[ChangeFields] | None) -> Token:
        """Add another copy's next snapshot, which must come out as its record says.

        Without changes only the record is kept, as for a snapshot that was lost.
        """
        with self.lock():
            if self.pending:
                raise UsageError("A catalog with unsealed entries cannot replay a snapshot.")
            self.history.token_after([record])
            if changes is None:
                ends = self._checked_ends()
                self._commit(record, [Placement.without_bytes(False, end) for end in ends])
            else:
                base = self.tree(record.base)
                runs = base.runs(changes, record.number)
                self._append(base, runs, lambda tree: check_outcome(record, tree))
            return self.token

    def current(self, key: bytes) -> TreeEntry | None:
        """A key's sealed and pending parts."""
        return next(self.scan_current(key, key_after(key)), None)

    def scan_current(self, low: bytes = b"", high: bytes = AFTER_ALL_KEYS) -> Iterator[TreeEntry]:
        """Like `Forest.scan`, with pending parts too. Their snapshot is past `token.number`."""
        if not self.pending:
            return self.tree().scan(low, high)
        # The epoch first, since opening it may move on to a newer snapshot.
        pending = self._open_epoch().scan(low, high)
        first, sealed = next(pending, None), self.tree().scan(low, high)
        return _joined(sealed, chain([first], pending)) if first else sealed

    def pending_keys(self) -> list[bytes]:
        """The keys of the parts that wait for a seal."""
        return [change[0] for change in self._open_epoch().changes()] if self.pending else []

    def check_journal(self) -> None:
        """Read the pending entries from disk anew, unless some are still this handle's alone."""
        if self.head.journal.size and self._journal_end() == self.head.journal:
            self._drop_epoch()
            self._open_epoch()

    def check_pending(self) -> None:
        """Raise unless the pending entries could be sealed."""
        if self.pending:
            # The epoch first, since opening it may move on to a newer snapshot.
            epoch = self._open_epoch()
            self.tree().merge(epoch.changes(), epoch.snapshot)

    def refresh(self) -> None:
        """Take in what other processes have committed. Under the lock there can be nothing."""
        if not self._lock:
            super().refresh()

    def close(self) -> None:
        """Make what was written durable, then release the lock, the files and the cache."""
        try:
            self.flush()
        finally:
            self._drop_epoch()
            self.close_files()
            self.forget()

    def _open_epoch(self) -> Epoch:
        while True:
            number = self.token.number + 1
            if not self._epoch:
                waiting = journal.Journal(self.files, self.folder, number)
                self._epoch = Epoch(waiting, number, self.partitions)
            try:
                self._epoch.catch_up(self.head.journal)
                return self._epoch
            except TamperedError:
                # A reader takes no lock, so the journal may just have been sealed and removed.
                self.refresh()
                if self.token.number < number:
                    raise

    def _journal_end(self) -> JournalEnd:
        is_ahead = self._epoch and self._epoch.journal.end.size > self.head.journal.size
        return self._epoch.journal.end if self._epoch and is_ahead else self.head.journal

    def _acquire(self) -> None:
        if not self._lock:
            lock = ExitStack()
            lock.enter_context(self.files.lock(self._lock_file))
            self._lock, self._is_settled = lock, False
        try:
            self._settle()
        except BaseException:
            self._drop_epoch()
            self._release()
            raise

    def _settle(self) -> None:
        """Learn what is committed, and make it durable before anything is built on it.

        The last commit, here or elsewhere, may have failed after its head was renamed into place.
        """
        if not self._is_settled:
            super().refresh()
            self.files.sync_folder(self.folder)
            self._is_settled = True

    def _release(self) -> None:
        if self._lock and not self._lock_depth:
            if self._epoch:
                self._epoch.journal.close()
            lock, self._lock = self._lock, None
            lock.close()

    def _commit(self, record: Record, placements: Sequence[Placement]) -> None:
        try:
            super()._commit(record, placements)
        except BaseException:
            self._is_settled = False
            raise
        # The snapshot stands whether or not this works, and the next seal tries again.
        with suppress(OSError):
            for name in self.files.names(self.folder):
                if name.startswith(journal.PREFIX):
                    self.files.remove(self.folder / name)

    def _adopt(self, head: Head, history: History) -> None:
        was, now = self.head.journal, head.journal
        is_same_epoch = head.token == self.token and (now == was or now.size > was.size)
        super()._adopt(head, history)
        if not is_same_epoch:
            self._drop_epoch()

    def _drop_epoch(self) -> None:
        if self._epoch:
            self._epoch.journal.close()
            self._epoch = None


def _joined(
    sealed: Iterator[TreeEntry], pending: Iterator[tuple[TreeEntry, bool]]
) -> Iterator[TreeEntry]:
    """Join sealed and pending entries. No token covers the latter, so a seal's rules apply."""
    old = next(sealed, None)
    for new, is_amend in pending:
        while old and old.key < new.key:
            yield old
            old = next(sealed, None)
        is_sealed = old is not None and old.key == new.key
        if is_amend != is_sealed:
            raise damaged("an entry that waits for a seal puts a sealed key, or amends none")
        if old and is_sealed:
            yield TreeEntry(new.key, old.parts + new.parts)
            old = next(sealed, None)
        else:
            yield new
    if old:
        yield old
        yield from sealed
