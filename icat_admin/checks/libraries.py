"""What Python takes from the system: SQLite, the decompressors, and control of the page cache."""

import ctypes
import importlib
import sqlite3
from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good, problem, warning
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home

_TOPIC = "libraries"
# ICAT's queries use iif(), which came with this version.
_SQLITE_NEEDED = (3, 32)
# RHEL 9 ships these two, and the tests run against them.
_SQLITE_TESTED = (3, 34)
_LIBLZMA_TESTED = (5, 2, 5)
_UPGRADE = "Upgrade it, or run ICAT with a Python that brings a newer one."


def check(home: Home) -> Iterator[Diagnosis]:
    """Whether each library is there, and new enough."""
    yield _against_tested("SQLite", sqlite3.sqlite_version_info, _SQLITE_TESTED, _SQLITE_NEEDED)
    if missing := [name for name in ("bz2", "lzma") if not _can_import(name)]:
        message = f"This Python was built without {' and '.join(missing)}, so it reads no archive."
        yield problem(_TOPIC, UsageError(message, "Run ICAT with a complete Python."))
    elif version := _liblzma_version():
        yield _against_tested("liblzma", version, _LIBLZMA_TESTED)
    else:
        yield good(_TOPIC, "liblzma is built into this Python, which does not tell its version.")

    from bagit_hooks.reading.small_files import CAN_EVICT

    if not CAN_EVICT:
        message = "This system cannot evict a file from its cache, so an audit may miss the disk."
        yield warning(_TOPIC, message, "Audit from Linux, or mount the store anew before an audit.")


def _against_tested(
    name: str, version: tuple[int, ...], tested: tuple[int, ...], needed: tuple[int, ...] = ()
) -> Diagnosis:
    found = f"{name} is version {_dotted(version)}"
    if version < needed:
        return problem(_TOPIC, UsageError(f"{found}, and ICAT needs {_dotted(needed)}.", _UPGRADE))
    if version < tested:
        return warning(_TOPIC, f"{found}. ICAT is tested from {_dotted(tested)} on.", _UPGRADE)
    return good(_TOPIC, f"{found}.")


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


def _can_import(module: str) -> bool:
    try:
        importlib.import_module(module)
    except ImportError:
        return False
    return True


def _liblzma_version() -> tuple[int, ...] | None:
    """Python does not say, so ask the library that its lzma module has loaded."""
    try:
        module = getattr(importlib.import_module("_lzma"), "__file__", None)
        number: int = ctypes.CDLL(module).lzma_version_number()
    except (ImportError, OSError, AttributeError):
        return None
    return number // 10**7, number // 10**4 % 1000, number // 10 % 1000
