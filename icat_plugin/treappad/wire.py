"""Take fields from bytes that nobody vouches for."""

import struct
from typing import Any

from icat_plugin.errors import TamperedError, newer_format
from icat_plugin.treappad.hashing import FORMAT_VERSION


class Cursor:
    """Reads `data` from the front. `what` names it in errors, as in "The proof"."""

    def __init__(self, data: bytes, what: str) -> None:
        self._data = data
        self._what = what
        self._position = 0

    def take(self, size: int) -> bytes:
        field = self._data[self._position : self._position + size]
        if len(field) < size:
            raise self.invalid("it is cut short")
        self._position += size
        return field

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        return layout.unpack(self.take(layout.size))

    def take_version(self) -> None:
        (version,) = self.take(1)
        if version > FORMAT_VERSION:
            raise newer_format(self._what, version, FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise self.invalid("it has no format version")

    def finish(self) -> None:
        if self._position != len(self._data):
            raise self.invalid("bytes follow its end")

    def invalid(self, cause: str) -> TamperedError:
        return TamperedError(f"{self._what} is not valid: {cause}.", "Do not rely on it.")
