"""A place is an absolute path, or `archivematica:<uuid>` for a package that the service holds."""

import os
import unicodedata

from icat_plugin.base.errors import InconclusiveError, NotFoundError

SERVICE_PREFIX = "archivematica:"


def is_path(place: str) -> bool:
    return not place.startswith(SERVICE_PREFIX)


def as_place(given: "str | os.PathLike[str]") -> str:
    """The one spelling of a place, whichever link or relative path led to it."""
    text = os.fspath(given)
    return os.path.realpath(os.path.expanduser(text)) if is_path(text) else text


def is_under(place: str, folder: str) -> bool:
    return place == folder or place.startswith(folder.rstrip("/") + "/")


def locate(path: str) -> str:
    """The path as this system spells it now, which may be another Unicode form of it."""
    if path.isascii() or os.path.lexists(path):
        return path
    parent, name = os.path.split(path)
    parent = locate(parent) if parent != path else parent
    forms = (name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name))
    spellings = [os.path.join(parent, form) for form in forms]
    return next(filter(os.path.lexists, spellings), path)


def is_present(path: str) -> bool:
    return os.path.exists(locate(path))


def is_mounted(folder: "str | os.PathLike[str]") -> bool:
    """A mount point with nothing mounted on it is an empty folder."""
    try:
        with os.scandir(folder) as entries:
            return any(entries)
    except (FileNotFoundError, NotADirectoryError):
        return False


def existing_place(given: "str | os.PathLike[str]") -> str:
    place = as_place(given)
    try:
        if is_path(place):
            # An empty path, as from a variable that is not set, is not the working directory.
            os.lstat(place if os.fspath(given) else "")
    except (FileNotFoundError, NotADirectoryError):
        raise NotFoundError(f"There is nothing at {os.fspath(given)}.", "Check the path.") from None
    except OSError as error:
        raise InconclusiveError(
            f"{os.fspath(given)} could not be read: {error.strerror}.",
            "Check the permissions, the mount and the disk, then try again.",
        ) from None
    return place
