"""The concerns that commands, jobs and pages have run into, and kept."""

from icat_plugin.concerns import Concern, kept_concerns
from tasks.alerts.look import Look, Topic


def gather(look: Look) -> list[Concern]:
    """Read the kept concerns."""
    return kept_concerns(look.home)


def concerns(facts: list[Concern], now: float) -> list[Concern]:
    """Each is a concern as it was kept."""
    return facts


TOPICS = [Topic("kept", gather, concerns)]
