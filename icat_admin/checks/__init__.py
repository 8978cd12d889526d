"""What `icat doctor` looks at: one module for each feature, which defines `check(home)`."""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from icat_plugin.base.discovery import modules_in
from icat_plugin.base.errors import EXIT_DAMAGE, EXIT_OK, IcatError, storage_failure
from icat_plugin.base.home import Home
from icat_plugin.concerns import Concern


@dataclass(frozen=True)
class Diagnosis:
    """One line of `icat doctor`: what was looked at, how it stands, and what to do."""

    topic: str
    result: Literal["ok", "warning", "problem"]
    message: str
    hint: str = ""
    exit_code: int = EXIT_OK


def good(topic: str, message: str) -> Diagnosis:
    """A diagnosis that needs no action."""
    return Diagnosis(topic, "ok", message)


def warning(topic: str, message: str, hint: str) -> Diagnosis:
    """A diagnosis that deserves a look, but leaves the exit code at 0."""
    return Diagnosis(topic, "warning", message, hint)


def problem(topic: str, error: IcatError) -> Diagnosis:
    """A diagnosis that fails `icat doctor`, with the error's exit code."""
    return Diagnosis(topic, "problem", error.message, error.hint, error.exit_code)


def graded(concern: Concern) -> Diagnosis:
    """A warning or damage as a diagnosis. A notice is none, and leaves the result as it is."""
    if concern.level == "damage":
        return Diagnosis("standing", "problem", concern.message, concern.hint, EXIT_DAMAGE)
    return warning("standing", concern.message, concern.hint)


def examine(home: Home) -> Iterator[Diagnosis]:
    """Every module's diagnoses, the settings' first. An error ends only its own module's checks."""
    modules = modules_in(sys.modules[__name__])
    for module in sorted(modules, key=lambda module: not module.__name__.endswith(".settings")):
        topic = module.__name__.rpartition(".")[2]
        try:
            yield from module.check(home)
        except IcatError as error:
            yield problem(topic, error)
        except OSError as error:
            yield problem(topic, storage_failure(error))
