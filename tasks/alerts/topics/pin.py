"""The pin: how old it is, and whether it lies where an intruder in the home cannot reach it.

A catalog that contradicts the pin is the catalog topic's concern.
"""

from collections.abc import Iterator
from dataclasses import dataclass

from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.concerns import Concern
from icat_plugin.pin import Pin, configuration_concern, load_pin
from tasks.alerts.look import Look
from tasks.alerts.standing import HeldOutside


@dataclass(frozen=True)
class PinFacts:
    """The pin, its age in seconds, and the number of snapshots that were sealed after it."""

    pin: Pin | None = None
    age: float = 0
    uncovered: int = 0
    exposed: Concern | None = None

    @property
    def sentence(self) -> str:
        """The pin's age and extent in words, or nothing if there is no pin."""
        if not self.pin:
            return ""
        since = f", and not the {counted(self.uncovered, 'snapshot')} since"
        return (
            f"The pin is {format_duration(self.age)} old. It covers what was sealed up to snapshot "
            f"{self.pin.token.number:,}{since if self.uncovered else ''}."
        )

    @property
    def held_outside(self) -> HeldOutside:
        """A pin neither witnesses new snapshots nor restores any."""
        return HeldOutside(pin=self.sentence)


def gather(look: Look) -> PinFacts:
    """Read the pin."""
    if not (pin := load_pin(look.home)):
        return PinFacts()
    uncovered = look.origin.token.number - pin.token.number if look.origin else 0
    age = look.now - pin.time
    return PinFacts(pin, max(0, age), max(0, uncovered), configuration_concern(look.home))


def concerns(facts: PinFacts, now: float) -> Iterator[Concern]:
    """The pin lies in the home."""
    if facts.exposed:
        yield facts.exposed
