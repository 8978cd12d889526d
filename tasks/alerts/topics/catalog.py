"""The catalog itself: a quick check of its newest bytes, what fuller checks found, and the pin."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from icat_plugin.base.errors import IcatError, TamperedError
from icat_plugin.base.home import Home
from icat_plugin.base.text import counted
from icat_plugin.base.units import format_duration
from icat_plugin.concerns import Concern, kept_concerns
from icat_plugin.damage import CATALOG_CODES, contradiction_concern, damage_concern
from icat_plugin.origin import Origin
from icat_plugin.peers.identity.roster import load_roster
from icat_plugin.peers.protocol.notes import DatedNote
from icat_plugin.peers.witnessing.known import load_known
from icat_plugin.pin import Pin, configuration_concern, load_pin, pin_contradiction
from icat_plugin.treappad import Token
from tasks.alerts.announce import CATALOG_TAMPERED, known_faults
from tasks.alerts.look import Look, Topic, as_icat_error
from tasks.alerts.standing import HeldOutside, unreadable_concern


@dataclass(frozen=True)
class CatalogFacts:
    """What is known of the catalog. `fault` is the concern, if it is in doubt."""

    state: Literal["none", "sound", "damaged", "unreadable"]
    fault: Concern | None = None
    token: Token | None = None
    sealed_at: float = 0
    pending: int = 0
    notes: tuple[DatedNote, ...] = ()
    serves_others: bool = False

    @property
    def is_in_doubt(self) -> bool:
        """Whether the catalog is damaged or could not be read."""
        return self.fault is not None

    @property
    def problem(self) -> str:
        """Why the catalog is in doubt."""
        return self.fault.detail if self.fault else ""


def gather(look: Look) -> CatalogFacts:
    """Check the newest bytes, and hold the catalog against the pin and what was witnessed."""
    home = look.home
    try:
        witnessed, pin = _witnessed_tokens(home), load_pin(home)
        if not (origin := look.origin):
            if look.catalog_error:
                raise look.catalog_error
            return _without_catalog(look, witnessed)
        origin.refresh()  # After the receipts and the pin were read, since a seal may be under way.
        origin.check_recent()
        unpinned = pin_contradiction(pin, origin.history) if pin else None
        if fault := _kept_fault(home) or _replaced(origin, witnessed) or unpinned:
            return CatalogFacts("damaged", fault)
        notes = tuple(origin.notes())
        return CatalogFacts("sound", None, origin.token, origin.sealed_at, origin.pending, notes)
    except TamperedError as error:
        return CatalogFacts("damaged", damage_concern(error.message))
    except (IcatError, OSError) as error:
        return CatalogFacts("unreadable", unreadable_concern(as_icat_error(error)))


def concerns(facts: CatalogFacts, now: float) -> Iterator[Concern]:
    """The catalog is in doubt, or the site has not begun."""
    if facts.fault:
        yield facts.fault
    elif facts.state == "none" and not facts.serves_others:
        detail = "This site has no catalog, so it protects nothing."
        yield Concern(
            "no_catalog", "notice", "No packages yet", detail, "Run `icat register PATH`."
        )


def _without_catalog(look: Look, witnessed: list[Token]) -> CatalogFacts:
    is_known, serves_others = bool(witnessed), False
    # The topics that need these parts say so if they cannot be read.
    with suppress(IcatError, OSError):
        serves_others = bool(load_roster(look.home).origins)
        is_known = is_known or bool(look.coverage.copies)
    if is_known:
        raise TamperedError("Audits or peers know of a catalog, but this site has none.")
    return CatalogFacts("none", serves_others=serves_others)


def _witnessed_tokens(home: Home) -> list[Token]:
    """What the peers gave for the last snapshot that enough of them agreed on."""
    with suppress(IcatError, OSError):
        known = load_known(home)
        receipts = [heard.receipt for heard in known.peers.values() if heard.receipt]
        return [receipt.token for receipt in receipts if receipt.snapshot == known.witnessed]
    return []


def _replaced(origin: Origin, witnessed: list[Token]) -> Concern | None:
    if witnessed and not any(map(origin.history.extends, witnessed)):
        number = witnessed[0].number
        return contradiction_concern(f"It lacks snapshot {number:,} as the peers witnessed it.")
    return None


def _kept_fault(home: Home) -> Concern | None:
    for concern in kept_concerns(home):
        if concern.code in CATALOG_CODES:
            return concern
    # Release 0.1 kept it in the job table.
    with suppress(IcatError, OSError):
        for fault in known_faults(home):
            if fault.key == CATALOG_TAMPERED:
                return damage_concern((fault.details or [fault.headline])[-1])
    return None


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


def gather_pin(look: Look) -> PinFacts:
    """Read the pin."""
    if not (pin := load_pin(look.home)):
        return PinFacts()
    uncovered = look.origin.token.number - pin.token.number if look.origin else 0
    age = look.now - pin.time
    return PinFacts(pin, max(0, age), max(0, uncovered), configuration_concern(look.home))


def pin_concerns(facts: PinFacts, now: float) -> Iterator[Concern]:
    """The pin lies in the home."""
    if facts.exposed:
        yield facts.exposed


TOPICS = [Topic("catalog", gather, concerns), Topic("pin", gather_pin, pin_concerns)]
