"""The last good settings of a running service, which a mistake in the file must not stop.

They are kept in memory only. A copy in the home would hold secrets, and would let whoever can
write there choose the settings.
"""

import logging
import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from icat_plugin.base.errors import IcatError, UsageError, storage_failure
from icat_plugin.base.settings import TEXT, read_settings_text
from icat_plugin.base.text import visible

log = logging.getLogger(__name__)

Loaded = dict[object, Any]
_FRESH_SECONDS = 1.0  # The files that hold secrets are read again this often.


class GoodSettings:
    """Follows the settings file for as long as it is sound. Any thread may use it.

    `check` loads every section into the dictionary that it is given, and raises at a mistake.
    `earlier` is text that another process found sound, in case the file no longer is.
    """

    def __init__(
        self, file: Path, check: Callable[[Loaded], None], earlier: str | None = None
    ) -> None:
        self._file = file
        self._check = check
        self._lock = threading.Lock()
        self._read_at = time.monotonic()
        self._text = read_settings_text(file) if earlier is None else earlier
        self._current = self._fallback = self._checked(self._text)
        self._mistake: IcatError | None = None

    def current(self) -> Loaded:
        """The settings in force: the file's, or the last good ones."""
        with self._lock:
            self._follow()
            return self._current

    def mistake(self) -> IcatError | None:
        """What is wrong with the file now, if anything is."""
        with self._lock:
            self._follow()
            return self._mistake

    def _follow(self) -> None:
        try:
            text = read_settings_text(self._file)
            is_same = text == self._text
            if is_same and time.monotonic() - self._read_at < _FRESH_SECONDS:
                return
            self._text, self._read_at = text, time.monotonic()
            if self._fallback[TEXT] and not os.path.lexists(self._file):
                raise UsageError(
                    f"The settings file {self._file} is gone.",
                    "Put it back, or restart ICAT to go on with the default settings.",
                )
            self._current, self._mistake = self._checked(text), None
            # Only what has lasted: a file that an editor has half written may be sound too.
            if is_same:
                self._fallback = self._current
        except (IcatError, OSError) as failure:
            error = storage_failure(failure) if isinstance(failure, OSError) else failure
            if str(self._mistake) != str(error):
                log.error("The last good settings stay in force. %s", visible(str(error)))
            self._current, self._mistake = self._fallback, error

    def _checked(self, text: str) -> Loaded:
        loaded: Loaded = {TEXT: text}
        self._check(loaded)
        return loaded
