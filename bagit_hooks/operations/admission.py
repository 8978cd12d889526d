"""Whether a reading may be recorded, and with which marks. No I/O."""

from bagit_hooks.packages.records import Mark
from bagit_hooks.packages.verdict import Verdict
from bagit_hooks.stores.orders import ReadFacts
from icat_plugin.base.text import counted

# A mark must fit in its event's entry, even when each character takes twelve bytes.
_MAX_DETAIL = 600
_MAX_NAMED = 20


def why_unchecked(facts: ReadFacts) -> list[str]:
    """What kept the package from being read in full, through no fault that it was shown to have."""
    if facts.outcome != "listed":
        return [facts.cause or "It is not there."]
    return list(facts.unreadable.values())


def why_refused(facts: ReadFacts, as_found: bool) -> list[str]:
    """Even as found, each file must have one content that a later audit can compare."""
    if not facts.is_complete:
        return list(facts.faults)
    return list(facts.irregular.values() if as_found else facts.faults)


def marks_for(facts: ReadFacts) -> tuple[Mark, ...]:
    """For a reading that is recorded: any faults that it has were accepted as found."""
    marks = []
    if facts.faults:
        marks.append(Mark("as-found", _abridged(facts.faults)))
    if facts.disagreements:
        marks.append(Mark("mets", _abridged(facts.disagreements)))
    return tuple(marks)


def describe_differences(verdict: Verdict) -> list[str]:
    """A sentence for each of the first files that differ."""
    named = verdict.differences[:_MAX_NAMED]
    lines = [difference.note or f"{difference.path} is {difference.kind}." for difference in named]
    if rest := sum(verdict.counts.values()) - len(named):
        lines.append(f"And {counted(rest, 'more file')}.")
    return [*lines, verdict.cause] if verdict.cause not in ("", *lines) else lines


def _abridged(sentences: tuple[str, ...]) -> str:
    text = " ".join(sentences[:_MAX_NAMED])
    if len(text) <= _MAX_DETAIL and len(sentences) <= _MAX_NAMED:
        return text
    return f"{text[:_MAX_DETAIL]}... ({len(sentences):,} in all)"
