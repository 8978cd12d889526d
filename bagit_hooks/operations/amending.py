"""What accept, withdraw, move and rehash share.

Each reads with no lock held, adds events that say who and why, and ends with one seal.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Literal

import msgspec

from bagit_hooks.operations import admission
from bagit_hooks.operations.examine import Examiner
from bagit_hooks.operations.session import SealResult, Session, changed_meanwhile, open_session
from bagit_hooks.packages.holdings import copy_place
from bagit_hooks.packages.package import Copy, Package
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.packages.volumes import split_volume
from bagit_hooks.reading.orders import Reader, Reading, ReadOrder
from bagit_hooks.stores.reading import Batch, ReadProgress, ReadTask, local_reader
from bagit_hooks.stores.settings import Stores
from icat_plugin.base.errors import InconclusiveError, UsageError
from icat_plugin.base.home import Home

AmendResult = Literal[
    "accepted",
    "withdrawn",
    "moved",
    "rehashed",
    "unchanged",
    "review",
    "refused",
    "unchecked",
    "explained",
]


class Amended(msgspec.Struct, frozen=True):
    """What an operation did with one package.

    `verdict` tells how what was read differs from the record as it stood before.

    "review" is the result of a dry run, whose `code` names the change that it found.
    With `needs_as_found`, the first of the errors advises accepting an invalid bag as found.
    """

    id: str
    place: str
    result: AmendResult
    verdict: Verdict | None = None
    errors: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    code: str = ""
    needs_as_found: bool = False

    def as_json(self) -> dict[str, object]:
        """The result as `--json` prints it."""
        fields = {"id": self.id, "place": self.place, "result": self.result}
        fields |= {"code": self.code} if self.code else {}
        differences = (self.verdict or Verdict("ok")).as_json()
        return {**fields, **differences, "errors": self.errors, "warnings": self.warnings}


class Amendment(SealResult, frozen=True, kw_only=True):
    """The result for each package of one request, and how the catalog stood afterwards."""

    packages: list[Amended]

    @property
    def exit_code(self) -> int:
        """The command's exit status. A change that a dry run found counts as a fault."""
        return self.exit_code_with(one.result for one in self.packages if one.errors or one.code)


class Amender:
    """A session, with the means to read and judge copies."""

    def __init__(
        self, session: Session, read: Reader | None, progress: ReadProgress | None
    ) -> None:
        home = session.origin.home
        self.session = session
        self.holdings = session.holdings
        self.stores = Stores(home)
        self.examiner = Examiner(home, self.holdings, self.stores)
        self._batch = Batch(read or local_reader(home), progress=progress)

    def packages(self, ids: Iterable[str]) -> list[Package]:
        """Load the packages with these ids.

        All of them, before anything is changed: one unknown id fails the whole request.
        """
        return [self.holdings.get(package_id) for package_id in dict.fromkeys(ids)]

    def expect_to_read(self, size: int) -> None:
        """Add bytes to the total against which progress is shown."""
        self._batch.total += size

    def read(self, package: Package, order: ReadOrder) -> Reading:
        """Read one copy of the package, and show the progress."""
        folders = self.examiner.folders
        task = ReadTask(None, folders.order(order, package), package.version.bytes)
        return folders.own_files(package, order.place, self._batch.read(task))

    def not_intact(self, package: Package, copy: Copy, verdict: Verdict) -> Amended:
        """The refusal of a copy that was read without its manifests."""
        read = partial(self.read, package)
        verdict = self.examiner.look_for_mending(package, copy, verdict, read)
        return not_intact(package, copy.place, verdict)

    @contextmanager
    def writing(self, package: Package) -> Iterator[Package]:
        """Take the lock, provided that the package is still as it was when it was judged."""
        with self.session.writing():
            newest = self.holdings.get(package.id)
            if len(newest.events) != len(package.events):
                raise changed_meanwhile(package)
            yield newest

    def finish(self, results: Iterable[Amended], *, seal: bool = True) -> Amendment:
        """Make the changes that `results` yields, seal, and gather what happened."""
        packages = list(results)
        return Amendment(packages=packages, **msgspec.structs.asdict(self.session.finish(seal)))


@contextmanager
def amending(
    home: Home, who: str, read: Reader | None = None, progress: ReadProgress | None = None
) -> Iterator[Amender]:
    """Open and verify the catalog for changes to registered packages."""
    with open_session(home, who) as session:
        yield Amender(session, read, progress)


def place_meant(package: Package, place: str) -> str | None:
    """The place of the copy that a user names. A path will do if just one volume has it."""
    if known := copy_place(package, place):
        return known
    places = [copy.place for copy in package.copies if split_volume(copy.place)[1] == place]
    if len(places) > 1:
        raise UsageError(
            f"Several volumes have {package.id} there.", f"Name one of: {', '.join(places)}"
        )
    return next(iter(places), None)


def attempt(package_id: str, place: str, change: Callable[[], Amended]) -> Amended:
    """Make one package's change. An error becomes its result, and does not stop the rest."""
    try:
        return change()
    except UsageError as error:
        return Amended(package_id, place, "refused", errors=(str(error),))
    except InconclusiveError as error:
        return Amended(package_id, place, "unchecked", errors=(str(error),))


def not_intact(package: Package, place: str, verdict: Verdict) -> Amended:
    """The result for a copy that differs or that could not be checked."""
    result: AmendResult = "unchecked" if verdict.result == "unchecked" else "refused"
    errors = tuple(admission.describe_differences(verdict))
    return Amended(package.id, place, result, verdict, errors)
