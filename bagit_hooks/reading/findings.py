"""Collect a bag's faults and warnings."""

from collections import Counter

from bagit_hooks.reading.results import Problem

# More than anyone reads, and few enough to hold in memory.
MOST_FAULTS = 100_000
_MOST_CHARACTERS = 30_000_000
_LONGEST_MESSAGE = 500


class Findings:
    """Faults are listed one by one. A slip that recurs makes one warning, with a count."""

    def __init__(self) -> None:
        self._faults: list[Problem] = []
        self._characters = 0
        self._faults_left_out = 0
        self._slips: Counter[Problem] = Counter()
        self._examples: dict[Problem, str] = {}

    def fault(self, path: str, message: str) -> None:
        if len(self._faults) < MOST_FAULTS and self._characters < _MOST_CHARACTERS:
            self._faults.append(Problem(path, _shortened(message)))
            self._characters += sum(map(len, self._faults[-1]))
        else:
            self._faults_left_out += 1

    def warn(self, path: str, message: str, example: str = "") -> None:
        slip = Problem(path, message)
        self._slips[slip] += 1
        self._examples.setdefault(slip, _shortened(example))

    @property
    def faults(self) -> list[Problem]:
        if not self._faults_left_out:
            return self._faults
        return [*self._faults, Problem("", f"There are {self._faults_left_out:,} more faults")]

    @property
    def warnings(self) -> list[Problem]:
        return [self._with_example(slip, count) for slip, count in self._slips.items()]

    def _with_example(self, slip: Problem, count: int) -> Problem:
        if not self._examples[slip]:
            return slip
        others = f" and {count - 1:,} more" if count > 1 else ""
        return Problem(slip.path, f"{slip.message}: {self._examples[slip]}{others}")


def _shortened(text: str) -> str:
    """A message may quote a manifest line, which can be very long."""
    if len(text) <= _LONGEST_MESSAGE:
        return text
    return f"{text[: _LONGEST_MESSAGE // 2]}...{text[-_LONGEST_MESSAGE // 2 :]}"
