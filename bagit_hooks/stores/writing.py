"""What a backend offers if `icat repair` may write in its kind of storage."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

# As a path in a copy: the copy itself, such as an archive file.
WHOLE = ""


class Writer(ABC):
    """Mends one copy: first `check`, then `stage` each file, then `commit`, and last `clean_up`.

    Whichever call fails or is cut off, each file holds its old bytes or its staged ones, and no
    old byte is lost. A failure is an OSError or an IcatError. Making a writer changes nothing.
    """

    @abstractmethod
    def check(self) -> None:
        """Raise UsageError if it is not safe to write at the place. It writes nothing."""

    @abstractmethod
    def stage(self, path: str, chunks: Iterable[bytes]) -> None:
        """Store a file's new bytes where no reader of the copy sees them.

        `chunks` raises, perhaps only at its end, if the bytes are wrong. Nothing is staged then.
        """

    @abstractmethod
    def commit(self, set_aside: Sequence[str], *, whole: bool) -> str:
        """Put all that is staged in the copy, and take the files `set_aside` out of it.

        With `whole`, what is staged takes the place of the entire copy. Returns where the old
        bytes are kept, or nothing if there were none.
        """

    @abstractmethod
    def clean_up(self, *, is_recorded: bool) -> None:
        """Drop what is still staged. Once the repair `is_recorded`, it is no longer unfinished."""

    def stage_folder(self, path: str) -> None:  # noqa: B027
        """Stage an empty folder, if the storage has such things."""

    def free_bytes(self) -> int | None:
        """How much more the storage can take, or None if it sets no limit."""
        return None

    def is_unfinished(self) -> bool:
        """Whether an earlier repair of this copy began to commit, and was never recorded."""
        return False

    def sync_unfinished(self) -> None:  # noqa: B027
        """Make durable whatever such a repair did, so that this one can build on it."""

    def is_marked_present(self) -> bool:
        """Whether a mark shows the store to be mounted, though no package is there."""
        return False
