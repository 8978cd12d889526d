"""Turn an audit's results into faults: what counts as the same one, and how it reads."""

from collections import defaultdict
from collections.abc import Sequence

from bagit_hooks.audit_log.results import Check
from bagit_hooks.packages.verdict import FAULTS, RESULT_WORDS
from icat_plugin.base.errors import IcatError
from icat_plugin.base.text import counted, visible
from icat_plugin.concerns import Concern, some_of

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
    for key, group in unchecked.items():
        # A further key at each power of two, so that it is announced again.
        keys = [f"{key} {doubling}" for doubling in range(len(group).bit_length())]
        faults |= dict.fromkeys(keys, "") | {keys[-1]: _describe_unchecked(group)}
    return faults


def unsaved_concern(error: IcatError, checks: Sequence[Check]) -> Concern:
    """The audit log takes no results, which must not keep quiet the damage that they show."""
    failed = {(one.id, one.place): one for one in checks if one.result != "ok"}
    faulty = [one.id for one in failed.values() if one.result in FAULTS]
    found = f" The audit found damage: see {some_of(faulty, len(faulty))}." if faulty else ""
    return Concern(
        "results_not_saved",
        "damage" if faulty else "warning",
        "Audit results cannot be saved",
        error.message + found,
        error.hint,
        items={"": "", **describe_faults([*failed.values()])},
    )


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
