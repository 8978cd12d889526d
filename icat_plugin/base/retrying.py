"""Try again after a failure, with pauses that grow."""

from collections.abc import Iterator
from dataclasses import dataclass
from time import sleep

_MOST_STEPS = 64  # Past any longest pause, and far short of overflowing a float.


@dataclass(frozen=True)
class BackOff:
    """How long to pause, in seconds, between the attempts at something."""

    first: float
    longest: float
    growth: float = 2.0

    def pause_after(self, failures: int) -> float:
        """The pause that follows this many failures in a row, counted from one."""
        return min(self.first * self.growth ** min(failures - 1, _MOST_STEPS), self.longest)

    def attempts(self, most: int) -> Iterator[int]:
        """Count the attempts from one, and sleep between them. Leave the loop on success."""
        for number in range(1, most + 1):
            if number > 1:
                sleep(self.pause_after(number - 1))
            yield number
