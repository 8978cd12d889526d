"""The copies: packages that are short of them, volumes that are due, and one package twice."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from bagit_hooks.audit_log.policy import Volume
from icat_plugin.base.text import counted, visible
from icat_plugin.concerns import Concern, some_of
from tasks.alerts.look import Look, Topic

_MOST_NAMED = 3


@dataclass(frozen=True)
class CopyFacts:
    """How the packages stand against `copies.minimum`. The lists of ids may be cut short.

    `has_bad_results` tells that the concerns about results name a package that has no good copy.
    """

    minimum: int
    short: int
    short_ids: list[str]
    has_bad_results: bool
    volumes_due: list[Volume]
    twin_groups: int
    twins: list[list[str]]
    short_names: Sequence[str] = ()


def gather(look: Look) -> CopyFacts:
    """Read the counts that the audit log keeps."""
    policy = look.audit_log.policy
    return CopyFacts(
        policy.minimum,
        policy.count_short(),
        policy.short(-1 if look.is_for_alerts else _MOST_NAMED),
        bool(look.coverage.results.keys() - {"ok", "never"}),
        [volume for volume in policy.volumes() if volume.is_due],
        *policy.twins(_MOST_NAMED),
        list(map(look.audit_log.called, policy.short(_MOST_NAMED))),
    )


def concerns(facts: CopyFacts, now: float) -> Iterator[Concern]:
    """A concern for each of the three."""
    if facts.short and (facts.minimum > 1 or not facts.has_bad_results):
        wanted = counted(facts.minimum, "good copy", "good copies")
        named = some_of(facts.short_names or facts.short_ids, facts.short)
        yield Concern(
            "short_of_copies",
            "warning",
            f"{counted(facts.short, 'package is', 'packages are')} short of good copies",
            f"Each should have {wanted}. See {named}.",
            "`icat list --short-of-copies` says why. Register a further copy, or repair a bad one.",
            page="/packages?result=short",
            items={one: visible(one) for one in facts.short_ids},
        )
    for store in dict.fromkeys(volume.store for volume in facts.volumes_due):
        yield _volumes_due(store, [one for one in facts.volumes_due if one.store == store])
    if facts.twin_groups:
        groups = "; ".join(some_of(ids[:_MOST_NAMED], len(ids)) for ids in facts.twins)
        yield Concern(
            "package_registered_twice",
            "notice",
            f"{counted(facts.twin_groups, 'package is', 'packages are')} registered under more "
            "than one id",
            f"These have the same files, and do not count as copies of each other: {groups}.",
            "`icat list` names them all. To join two, `icat withdraw` one id, then run "
            "`icat register PLACE --id OTHER`.",
        )


def _volumes_due(store: str, volumes: list[Volume]) -> Concern:
    labels = [volume.label for volume in volumes if volume.label]
    title = f"The offline store {store} is due for an audit"
    if labels:
        title = f"{counted(len(labels), 'volume is', 'volumes are')} due for an audit in {store}"
    return Concern(
        "volumes_due",
        "notice",
        title,
        f"Fetch {', '.join(labels)}." if labels else "",
        f"Mount it, then run `icat audit --store {store}{' --volume LABEL' * bool(labels)}`.",
        subject=store,
        items=dict.fromkeys(labels, ""),
    )


TOPICS = [Topic("copies", gather, concerns)]
