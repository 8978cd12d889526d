"""What a site needs to run by itself: sound settings, a schedule and a clock."""

from collections.abc import Iterator
from dataclasses import dataclass

from icat_plugin.base.errors import IcatError, UsageError
from icat_plugin.base.times import format_readable
from icat_plugin.concerns import Concern
from icat_plugin.jobs.table import CLOCK_SLACK
from tasks.alerts.look import Look, Topic
from tasks.settings import ScheduleSettings, check_settings, schedule_settings

_JOBS = {"audit": "audits", "seal": "seals", "deep_verify": "deep verifies"}


@dataclass(frozen=True)
class RunningFacts:
    """The schedule in force, any mistake in the settings file, and the newest snapshot's time."""

    schedule: ScheduleSettings
    mistake: IcatError | None = None
    sealed: float = 0


def gather(look: Look) -> RunningFacts:
    """Check the settings. A running service has done so, and has its last good ones."""
    try:
        check_settings(look.home)
    except UsageError as mistake:
        return RunningFacts(ScheduleSettings(), mistake)
    good = look.home.good_settings
    sealed = look.origin.sealed_at if look.origin else 0
    return RunningFacts(schedule_settings(look.home), good.mistake() if good else None, sealed)


def concerns(facts: RunningFacts, now: float) -> Iterator[Concern]:
    """What was switched off on purpose is a notice, and a mistake is a warning."""
    if facts.mistake:
        yield Concern(
            "settings_mistake",
            "warning",
            "The settings file cannot be used",
            f"{facts.mistake.message} A running `icat serve` keeps the last good settings.",
            facts.mistake.hint or "Correct the file.",
        )
    yield from _switched_off(facts.schedule)
    if facts.sealed > now + CLOCK_SLACK:
        yield Concern(
            "clock_wrong",
            "notice",
            "The clock is behind, or was ahead",
            f"The newest snapshot is dated {format_readable(facts.sealed)}, in the future.",
            "Check the clock. If it is right now, audits and seals go on as usual.",
        )


def _switched_off(schedule: ScheduleSettings) -> Iterator[Concern]:
    off = [name for name in _JOBS if not getattr(schedule, name)]
    if not schedule.enabled:
        title, settings = "The schedule is switched off", "schedule.enabled"
    elif off:
        title = f"Scheduled {' and '.join(_JOBS[name] for name in off)} are switched off"
        settings = " and ".join(f"schedule.{name}" for name in off)
    else:
        return
    has_audits = schedule.enabled and schedule.audit
    what = "They run only when" if has_audits else "Nothing is audited unless"
    detail = f"{what} somebody asks."
    hint = f"Remove {settings} from the settings, or run those commands yourself."
    yield Concern("schedule_off", "notice", title, detail, hint)


TOPICS = [Topic("running", gather, concerns)]
