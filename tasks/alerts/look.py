"""Gather the facts about a site, in the one way that every command, page and job uses."""

import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

from bagit_hooks.audit_log.index import Coverage
from bagit_hooks.audit_log.log import AuditLog
from icat_plugin.base.discovery import modules_in
from icat_plugin.base.errors import IcatError, NotFoundError, storage_failure
from icat_plugin.base.home import Home
from icat_plugin.concerns import Concern
from icat_plugin.damage import keeping_damage
from icat_plugin.origin import Origin
from tasks.alerts import topics
from tasks.alerts.standing import SiteFacts, Standing, TopicFacts, standing
from tasks.settings import PatienceSettings, patience_settings


class Topic(NamedTuple):
    """One subject of the standing. `tasks.alerts.topics` says what each function must do."""

    name: str
    gather: Callable[["Look"], Any]
    concerns: Callable[[Any, float], Iterable[Concern]]
    watch: Callable[[Home], None] | None = None


class Look:
    """One look at a site. It holds what several topics need, so that each is read only once.

    A thorough look, such as the summary's, recomputes what a quick one takes from stored results.
    Only a look for alerts needs each concern's `items`, which may be many.
    """

    def __init__(
        self,
        home: Home,
        now: float | None = None,
        *,
        is_thorough: bool = False,
        is_for_alerts: bool = False,
    ) -> None:
        self.home = home if home.loaded_settings is not None else home.for_operation()
        self.now = time.time() if now is None else now
        self.is_thorough, self.is_for_alerts = is_thorough, is_for_alerts
        self._given_now = now
        self.catalog_error: IcatError | None = None
        self._open = ExitStack()

    @cached_property
    def origin(self) -> Origin | None:
        """The catalog. None if the site has none, or if `catalog_error` kept it from opening."""
        try:
            return self._open.enter_context(Origin.open(self.home))
        except NotFoundError:
            return None
        except (IcatError, OSError) as error:
            self.catalog_error = as_icat_error(error)
            return None

    @cached_property
    def audit_log(self) -> AuditLog:
        """The audit log. One that was deleted is filled again, or the site would seem empty."""
        # Not `now`, or a result that an audit saves meanwhile would seem to lie in the future.
        opened = AuditLog(self.home, clock=lambda: self._given_now or time.time())
        audit_log = self._open.enter_context(opened)
        if self.origin:
            with keeping_damage(self.home):
                audit_log.ensure_indexed(self.origin)
        return audit_log

    @cached_property
    def coverage(self) -> Coverage:
        """How much is held, and how its audits stand."""
        return self.audit_log.coverage()

    @cached_property
    def facts(self) -> SiteFacts:
        """Every topic's facts. No peer is asked, and one broken part does not hide the rest."""
        gathered, unreadable = [], list[IcatError]()
        patience = PatienceSettings()
        with _noting_failure(unreadable):
            patience = patience_settings(self.home)
        for topic in all_topics():
            with _noting_failure(unreadable):
                gathered.append(TopicFacts(topic.name, topic.gather(self), topic.concerns))
        return SiteFacts(self.now, patience, self.origin is not None, gathered, unreadable)

    @cached_property
    def standing(self) -> Standing:
        """The site's standing and its concerns."""
        return standing(self.facts)

    def note_failure(self, error: IcatError | OSError) -> None:
        """Something else could not be read, so the standing must not be "all is well" either."""
        unreadable = [*self.facts.unreadable, as_icat_error(error)]
        self.facts = replace(self.facts, unreadable=unreadable)
        self.standing = standing(self.facts)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()


def site_standing(home: Home, now: float | None = None) -> Standing:
    """Take a quick look at the site, and give its standing."""
    with Look(home, now) as look:
        return look.standing


def all_topics() -> list[Topic]:
    """Every topic, in the order of their names.

    The audit log's comes first, since it may correct the results that others count.
    """
    every = [topic for module in modules_in(topics) for topic in module.TOPICS]
    return sorted(every, key=lambda topic: (topic.name != "audit_log", topic.name))


@contextmanager
def _noting_failure(unreadable: list[IcatError]) -> Iterator[None]:
    try:
        yield
    except (IcatError, OSError) as error:
        unreadable.append(as_icat_error(error))


def as_icat_error(error: IcatError | OSError) -> IcatError:
    """A failure as an IcatError, with a message fit to show."""
    return error if isinstance(error, IcatError) else storage_failure(error)
