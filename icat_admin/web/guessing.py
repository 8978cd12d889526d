"""Limit wrong guesses at a password or the admin token. No I/O.

The tightest limit is on one name from one address, so a stranger who guesses at a name does not
easily lock its owner out.
"""

import ipaddress
import math
import threading
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

from icat_plugin.base.errors import UsageError
from icat_plugin.base.units import format_duration

WINDOW_SECONDS = 15 * 60
PER_NAME_AND_ADDRESS = 5
PER_ADDRESS = 30
PER_NAME = 50
# Beyond this many in the window, everyone waits. It bounds both guessing and memory.
IN_ALL = 5000


class TooManyGuessesError(UsageError):
    """A login was refused untried, because too many attempts have failed."""

    def __init__(self, seconds: float) -> None:
        self.seconds = math.ceil(seconds)
        wait = format_duration(max(self.seconds, 60))
        super().__init__("There have been too many wrong attempts.", f"Try again in {wait}.")


class Guess(NamedTuple):
    """One attempt to log in: when, under which name, and from which network."""

    time: float
    name: str
    network: str


class Guesses:
    """The recent attempts to log in, kept in order to slow the guessing of passwords."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._recent: deque[Guess] = deque()
        self._lock = threading.Lock()

    def admit(self, name: str, address: str) -> Guess:
        """Count a guess as wrong before it is checked, so that parallel ones gain nothing."""
        with self._lock:
            guess = Guess(self._clock(), name, _network(address))
            while self._recent and self._recent[0].time <= guess.time - WINDOW_SECONDS:
                self._recent.popleft()
            if wait := self._wait(guess):
                raise TooManyGuessesError(wait)
            self._recent.append(guess)
            return guess

    def forgive(self, right: Guess) -> None:
        """Forget the slips that led up to it, but no guess at another name or from elsewhere."""
        with self._lock:
            self._recent = deque(guess for guess in self._recent if guess[1:] != right[1:])

    def _wait(self, guess: Guess) -> float:
        at_name = [other for other in self._recent if other.name == guess.name]
        limited = [
            ([other for other in at_name if other.network == guess.network], PER_NAME_AND_ADDRESS),
            ([other for other in self._recent if other.network == guess.network], PER_ADDRESS),
            (at_name, PER_NAME),
            (list(self._recent), IN_ALL),
        ]
        oldest = [counted[-limit].time for counted, limit in limited if len(counted) >= limit]
        return max(oldest) + WINDOW_SECONDS - guess.time if oldest else 0


def _network(address: str) -> str:
    """One IPv6 subscriber has a whole /64 to choose from."""
    try:
        parsed = ipaddress.IPv6Address(address)
    except ValueError:
        return address
    return str(parsed.ipv4_mapped or parsed.packed[:8].hex())
