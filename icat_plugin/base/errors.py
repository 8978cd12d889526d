"""The few kinds of failure, each with the exit code that scripts rely on."""

import functools
from collections.abc import Callable
from typing import ClassVar, ParamSpec, TypeVar

EXIT_OK = 0
EXIT_DAMAGE = 1
EXIT_USAGE = 2
EXIT_INCONCLUSIVE = 3

_Result = TypeVar("_Result")
_Arguments = ParamSpec("_Arguments")


class IcatError(Exception):
    """Base of every error that ICAT raises. `hint` tells the reader what to do next."""

    exit_code: ClassVar[int] = EXIT_USAGE

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message} {self.hint}".rstrip()


class UsageError(IcatError):
    """The request or a setting is wrong; nothing was changed."""


class NotFoundError(UsageError):
    """The named key, package, snapshot or path does not exist."""


class KeyExistsError(UsageError):
    """The key is in the catalog already, and nothing is ever overwritten."""


class UpgradeNeededError(UsageError):
    """The data is of a later release, so this one can call it neither intact nor damaged."""

    def __init__(self, message: str, hint: str = "Upgrade ICAT. Nothing was changed.") -> None:
        super().__init__(message, hint)


class TamperedError(IcatError):
    """Stored or received data was shown to be damaged or forged."""

    exit_code = EXIT_DAMAGE


class ContradictedError(TamperedError):
    """The catalog may be sound in itself, but is not the one that is held outside the site."""


class InconclusiveError(IcatError):
    """Storage, a service or too many peers could not be reached, or the disk is full."""

    exit_code = EXIT_INCONCLUSIVE


def newer_format(what: str, found: int, known: int) -> UpgradeNeededError:
    """The error for data that a later release wrote."""
    return UpgradeNeededError(
        f"{what} has format version {found}, but this release reads only up to version {known}."
    )


def storage_failure(error: OSError) -> InconclusiveError:
    """The error for a file operation that the system refused."""
    where = f" at {error.filename}" if error.filename else ""
    return InconclusiveError(
        f"Storage failed{where}: {error.strerror or error}.",
        "Check the free space, the permissions and the mount, then try again.",
    )


def naming_storage_failures(call: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Wrap a public function, so that an `OSError` leaves it as an `InconclusiveError`."""

    @functools.wraps(call)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return call(*args, **kwargs)
        except OSError as error:
            raise storage_failure(error) from error

    return guarded
