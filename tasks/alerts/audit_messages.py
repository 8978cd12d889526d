"""Turn an audit's results into faults: what counts as the same one, and how it reads."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence

from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages.verdict import RESULT_WORDS
from icat_plugin.base.text import counted, visible

_MOST_FILES = 20
_MOST_EXAMPLES = 5
_IF_MEANT = "Use `icat accept` or `withdraw` if the change was meant."


def describe_faults(checks: Sequence[Check]) -> dict[str, str]:
    """A fault for each bad copy, then one for each store and cause that kept copies unchecked."""
    faults, unchecked = {}, defaultdict(list)
    for check in checks:
        if check.verdict.result == "unchecked":
            unchecked[_key(check)].append(check)
        else:
            faults[_key(check)] = _describe_copy(check)
    return faults | {key: _describe_unchecked(group) for key, group in unchecked.items()}


def subject_for(checks: Sequence[Check], known: Collection[str]) -> str:
    """As in "Audit: 2 packages damaged, 1 package missing"."""
    new = Counter(check.result for check in checks if _key(check) not in known)
    parts = [_count(result, new[result]) for result in RESULT_WORDS if new[result]]
    return f"Audit: {', '.join(parts)}"


def _count(result: str, number: int) -> str:
    packages, words = counted(number, "package"), RESULT_WORDS[result]
    return f"{words} {packages}" if result == "unchecked" else f"{packages} {words}"


def _key(check: Check) -> str:
    """One package that stays offline must not make its whole store's absence old news."""
    if check.result != "unchecked" or check.verdict.differences:
        return check.fingerprint
    kinds = ", ".join(cause.kind for cause in check.verdict.causes)
    return visible(f"unchecked in {check.store}: {kinds}")


def _describe_copy(check: Check) -> str:
    verdict = check.verdict
    shown = verdict.differences[:_MOST_FILES]
    lines = [
        f"{check.id} is {RESULT_WORDS[verdict.result]}. {verdict.summary()}",
        f"  at {check.place}",
    ]
    lines += [f"  {difference.kind}: {difference.path}" for difference in shown]
    if (more := sum(verdict.counts.values()) - len(shown)) > 0:
        lines.append(f"  and {more:,} more")
    mend = check.repair_command and f"`{check.repair_command}` mends it from other copies. "
    lines.append(f"  {check.caution or mend + _IF_MEANT}")
    return "\n".join(map(visible, lines))


def _describe_unchecked(checks: Sequence[Check]) -> str:
    lines = [f"{counted(len(checks), 'package')} in {checks[0].store} could not be checked."]
    lines += [f"  {check.id}: {check.verdict.summary()}" for check in checks[:_MOST_EXAMPLES]]
    return "\n".join(map(visible, lines))
