"""Bags that the catalog lacks: those never registered, and those that a recovery dropped."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from bagit_hooks.operations.unregistered import DROPPED, still_dropped, still_unregistered
from icat_plugin.base.text import counted
from icat_plugin.concerns import Concern, notes_file, some_of
from icat_plugin.damage import keeping_damage
from tasks.alerts.look import Look


@dataclass(frozen=True)
class UnregisteredFacts:
    """The first places of unregistered bags and their number, and each dropped package's places."""

    places: Sequence[str] = ()
    count: int = 0
    dropped: Mapping[str, Sequence[str]] = field(default_factory=dict)
    dropped_file: str = ""


def gather(look: Look) -> UnregisteredFacts:
    """Read what audits and recoveries have kept, less what was registered since."""
    if not look.origin:
        return UnregisteredFacts()
    with keeping_damage(look.home):
        places, count = still_unregistered(look.origin)
        dropped = still_dropped(look.origin)
    return UnregisteredFacts(places, count, dropped, str(notes_file(look.home, DROPPED)))


def concerns(facts: UnregisteredFacts, now: float) -> Iterator[Concern]:
    """A bag may be waiting its turn, so it is a notice. A dropped package was relied on."""
    if dropped := facts.dropped:
        yield Concern(
            "package_dropped",
            "warning",
            f"A recovery dropped {counted(len(dropped), 'package')}",
            f"No peer had witnessed the registration of {some_of(list(dropped), len(dropped))}.",
            f"Check each, and run `icat register` on it. To give them up, delete "
            f"{facts.dropped_file}.",
            items={name: f"{name} at {', '.join(places)}" for name, places in dropped.items()},
        )
    if facts.count:
        yield Concern(
            "bag_unregistered",
            "notice",
            f"{counted(facts.count, 'bag is', 'bags are')} not registered",
            f"Nothing protects {some_of(facts.places, facts.count)}.",
            "Run `icat register` on each. If you move one away instead, run `icat audit`.",
        )
