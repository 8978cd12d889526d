"""Record why a package's mark is harmless."""

from collections.abc import Sequence
from functools import partial

from bagit_hooks.operations.amending import Amended, Amender, Amendment, amending, attempt
from bagit_hooks.operations.session import checked_reason
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.records import Event
from icat_plugin.base.errors import UsageError
from icat_plugin.base.home import Home


def explain(home: Home, ids: Sequence[str], *, who: str, mark: str, reason: str) -> Amendment:
    """Explain the marks of one kind that each package has now. They stay, and are no concern."""
    reason = checked_reason(reason)
    with amending(home, who) as amender:
        packages = amender.packages(ids)
        for package in packages:
            if not any(one.kind == mark for one in package.marks):
                raise UsageError(
                    f"{package.id} has no mark of the kind {mark}.",
                    "`icat history ID --json` shows its marks.",
                )
        return amender.finish(
            attempt(package.id, "", partial(_explain, amender, package, mark, reason))
            for package in packages
        )


def _explain(amender: Amender, package: Package, kind: str, reason: str) -> Amended:
    unexplained = [one for one in package.marks if one.kind == kind and not one.explanation]
    if not unexplained:
        amender.session.leave_unchanged(package)
        return Amended(package.id, "", "unchanged", warnings=("It was explained already.",))
    with amender.writing(package) as newest:
        amender.session.record(newest, Event("explained", reason=reason, explains=kind))
    return Amended(package.id, "", "explained")
