"""What a reader is asked for and what it answers, in a form that can travel between machines."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, Self

import msgspec

from bagit_hooks.causes import Cause, because, cause_of, in_words
from bagit_hooks.reading.results import Row
from icat_plugin.base.errors import IcatError

if TYPE_CHECKING:
    from bagit_hooks.reading.extraction import Content

OnBytes = Callable[[int], None]


class ReadOrder(msgspec.Struct, frozen=True):
    """What to do in reading one copy.

    `validate` checks the manifests too. An archive that matches `archive` is not unpacked.
    With `is_folder`, a folder that has no bagit.txt is checked against its checksum lists instead,
    except for the files that match `ignore`.
    """

    place: str
    algorithms: tuple[str, ...] = ()
    validate: bool = False
    archive: dict[str, str] = {}
    is_folder: bool = False
    ignore: tuple[str, ...] = ()


@dataclass(frozen=True)
class Fetched:
    """A package's bytes, on the machine that reads them.

    A tar that is generated on request differs each time, so it gets no whole-file digest. The
    bytes of a spooled download have been counted already.
    """

    content: "Content"
    is_generated: bool = False
    is_spooled: bool = False


class ReadFacts(msgspec.Struct, frozen=True):
    """All that a read tells but the file list. "whole" means that only `archive` was computed."""

    outcome: Literal["listed", "whole", "absent", "failed"]
    cause: str = ""
    algorithms: tuple[str, ...] = ()
    archive: dict[str, str] = {}
    is_validated: bool = False
    is_complete: bool = True
    faults: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    # From each path to a sentence about it.
    irregular: dict[str, str] = {}
    unreadable: dict[str, str] = {}
    aip_uuid: str = ""
    disagreements: tuple[str, ...] = ()
    # The path that each fault is about, which is empty for the whole bag.
    fault_paths: tuple[str, ...] = ()
    coded_cause: Cause | None = None
    lacks_payload_folder: bool = False
    identifiers: tuple[str, ...] = ()
    # It was checked as a plain folder, and not as a bag.
    is_folder: bool = False
    # The patterns by which clutter was left out, and a sentence if any that are new took effect.
    ignore: tuple[str, ...] = ()
    newly_ignored: str = ""

    @classmethod
    def failed(cls, error: IcatError) -> Self:
        """The facts of a read that this error ended."""
        return cls("failed", str(error), coded_cause=cause_of(error))

    def cut_short(self, cause: Cause) -> Self:
        """These facts, where the early end is the fault of the sender and not of the package."""
        unreadable = {"": in_words([cause]), **self.unreadable}
        return msgspec.structs.replace(
            self, faults=(), fault_paths=(), warnings=(), unreadable=unreadable, coded_cause=cause
        )

    @property
    def why(self) -> Cause | None:
        """Why the package was absent or the read failed, even if the reader gave only words."""
        if self.coded_cause and self.coded_cause.has_words:
            return self.coded_cause
        if not self.cause:
            return None
        code = "unknown-to-store" if self.outcome == "absent" else "read-failed"
        return because(code, message=self.cause, hint="")


@dataclass(frozen=True)
class Reading:
    """The result of reading one copy: its facts and its files.

    `files()` gives rows in the order of their paths, with digests in `facts.algorithms`.
    """

    facts: ReadFacts
    files: Callable[[], Iterator[Row]] = lambda: iter(())
    close: Callable[[], None] = lambda: None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


Reader = Callable[[ReadOrder, OnBytes], Reading]
