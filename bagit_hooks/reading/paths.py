"""Paths as this machine spells them, and whether a folder is mounted."""

import os
import unicodedata
from collections.abc import Iterable


def is_under(place: str, folder: str) -> bool:
    """Whether a place is the folder or lies in it, going by their spelling alone."""
    return place == folder or place.startswith(folder.rstrip("/") + "/")


def unicode_forms(path: str) -> Iterable[str]:
    """The path, and then each other way in which a file system may store its letters."""
    if path.isascii():
        return (path,)
    return dict.fromkeys([path, *(unicodedata.normalize(form, path) for form in ("NFC", "NFD"))])


def locate(path: str) -> str:
    """The path as this system spells it now, which may be another Unicode form of it."""
    if path.isascii() or os.path.lexists(path):
        return path
    parent, name = os.path.split(path)
    parent = locate(parent) if parent != path else parent
    spellings = [os.path.join(parent, form) for form in unicode_forms(name)]
    return next(filter(os.path.lexists, spellings), path)


def is_mounted(folder: "str | os.PathLike[str]") -> bool:
    """Whether a folder holds anything. A mount point with nothing mounted on it is empty."""
    try:
        with os.scandir(folder) as entries:
            return any(entries)
    except (FileNotFoundError, NotADirectoryError):
        return False
