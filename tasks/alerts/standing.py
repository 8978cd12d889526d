"""Decide the site's standing from facts. This is the only place that does, and it does no I/O.

The rules:

1. Each topic turns its facts into concerns. `tasks.alerts.topics` says how to add one.
2. A topic whose facts could not be gathered is a warning, so no failure makes a site look better.
3. A concern with a time limit is a notice until the limit has passed. One whose start is unknown,
   or lies ahead as after a wrong clock, does not wait.
4. A catalog that nothing outside the site holds is a notice, and so is one that nothing outside
   could restore. A pin alone is no more than that, since it covers no later snapshot.
5. The standing is the level of the worst concern. It is "ok" only if there is none.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from msgspec.structs import replace

from icat_plugin.base.errors import IcatError, TamperedError
from icat_plugin.base.times import MINUTE
from icat_plugin.concerns import LEVELS, Concern, Level
from icat_plugin.damage import CATALOG_DAMAGED
from tasks.settings import PatienceSettings

ALL_IS_WELL = "All is well"


@dataclass(frozen=True)
class HeldOutside:
    """What one topic has set up outside the site. Its own concerns say if that is failing."""

    is_witnessed: bool = False
    is_restorable: bool = False
    pin: str = ""  # The pin's age and extent, in words.


@dataclass(frozen=True)
class TopicFacts:
    """What was gathered for one topic, and the rule that turns it into concerns."""

    name: str
    facts: Any
    rule: Callable[[Any, float], Iterable[Concern]]


@dataclass(frozen=True)
class SiteFacts:
    """All that is known of a site at one moment.

    `unreadable` has each error that kept facts from being gathered.
    """

    now: float
    patience: PatienceSettings
    has_catalog: bool = False
    topics: Sequence[TopicFacts] = ()
    unreadable: Sequence[IcatError] = ()

    @property
    def held_outside(self) -> HeldOutside:
        """What all the topics together have set up outside the site."""
        held = [getattr(topic.facts, "held_outside", HeldOutside()) for topic in self.topics]
        return HeldOutside(
            any(one.is_witnessed for one in held),
            any(one.is_restorable for one in held),
            "".join(one.pin for one in held),
        )

    def of(self, topic: str) -> Any:
        """The facts of the topic with this name, or None if they could not be gathered."""
        return next((one.facts for one in self.topics if one.name == topic), None)


@dataclass(frozen=True)
class Standing:
    """How a site is doing, and its concerns, worst first, each at the level that it has now."""

    level: Level
    concerns: Sequence[Concern]

    @property
    def needs_attention(self) -> bool:
        """Whether there is a warning or damage."""
        return self.level in ("warning", "damage")

    @property
    def headline(self) -> str:
        """The standing in one line."""
        if self.needs_attention:
            return self.concerns[0].title
        return "No damage found" if self.concerns else ALL_IS_WELL

    def lines(self) -> list[str]:
        """The standing and each concern with its next step, as plain text."""
        lines = [f"Standing: {self.level}. {self.headline}."]
        for one in self.concerns:
            lines += [f"{one.level.capitalize()} ({one.code}): {one.message}", f"    {one.hint}"]
        return lines

    def as_json(self) -> dict[str, Any]:
        """The fields `standing` and `concerns`."""
        fields = ("code", "level", "subject", "message", "hint", "since")
        concerns = [{name: getattr(one, name) for name in fields} for one in self.concerns]
        return {"standing": self.level, "concerns": concerns}


def standing(facts: SiteFacts) -> Standing:
    """The site's standing and its concerns."""
    found = [concern for topic in facts.topics for concern in topic.rule(topic.facts, facts.now)]
    is_damaged = any(one.code == CATALOG_DAMAGED for one in found)
    errors = [
        one for one in facts.unreadable if not (is_damaged and isinstance(one, TamperedError))
    ]
    found += [*map(unreadable_concern, errors), *_not_held_outside(facts)]
    # Reversed, so that of two about the same thing the one from the earlier topic stands.
    distinct = {(one.code, one.subject): one for one in reversed(found)}
    concerns = [_as_of_now(one, facts) for one in found if distinct[one.code, one.subject] is one]
    concerns.sort(key=lambda concern: -LEVELS.index(concern.level))
    return Standing(concerns[0].level if concerns else "ok", concerns)


def unreadable_concern(error: IcatError) -> Concern:
    """The concern about facts that an error kept from being gathered."""
    title = "Part of this site's state could not be read"
    message, step = error.message, error.hint or "Run `icat doctor`."
    return Concern("state_unreadable", "warning", title, message, step, subject=message)


def _as_of_now(concern: Concern, facts: SiteFacts) -> Concern:
    if concern.patience is None or concern.since is None:
        return concern
    is_waiting = -MINUTE < facts.now - concern.since < getattr(facts.patience, concern.patience)
    return replace(concern, level="notice") if is_waiting else concern


def _not_held_outside(facts: SiteFacts) -> Iterator[Concern]:
    if not facts.has_catalog:
        return
    held = facts.held_outside
    if not held.is_witnessed and held.pin:
        yield Concern(
            "only_pinned",
            "notice",
            "Only a pin protects the catalog",
            f"{held.pin} It cannot restore the catalog.",
            "Run `icat pin` after you register packages. For more, add a locked bucket or a peer.",
            page="/peers",
        )
    elif not held.is_witnessed:
        yield Concern(
            "not_witnessed",
            "notice",
            "No other site witnesses the catalog",
            "The catalog vouches only for itself, and cannot be recovered from elsewhere.",
            "Run `icat pin`, which needs no server. Add a locked bucket with `icat bucket add`, "
            "or enrol a peer with `icat peer add`.",
            page="/peers",
        )
    elif not held.is_restorable:
        yield Concern(
            "not_preserved",
            "notice",
            "Nothing outside this site holds a copy of the catalog",
            "It can be recovered only from a backup.",
            "Enrol a preserver: give `--role preserver` to `icat peer add` or `icat bucket add`.",
            page="/peers",
        )
