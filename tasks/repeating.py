"""Keep a step of a service going for as long as the service runs."""

import logging
import threading
from collections.abc import Callable

from icat_plugin.base.errors import IcatError
from icat_plugin.base.text import visible

log = logging.getLogger(__name__)


def logging_failure(step: Callable[..., object], *arguments: object) -> None:
    """Call `step`, and log a failure such as a full disk in one line. A later call tries again."""
    try:
        step(*arguments)
    except (IcatError, OSError) as error:
        log.error("%s", visible(str(error)))


def repeat(step: Callable[[], object], seconds: float, stopping: threading.Event) -> None:
    """Call `step` again and again. It outlasts any failure, and logs a lasting one only once."""
    last_failure = ""
    while not stopping.is_set():
        try:
            step()
            last_failure = ""
        except Exception as error:
            if repr(error) != last_failure:
                is_bug = not isinstance(error, IcatError | OSError)
                log.error("%s", visible(str(error)), exc_info=is_bug)
            last_failure = repr(error)
        stopping.wait(seconds)
