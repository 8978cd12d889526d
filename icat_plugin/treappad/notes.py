"""The typed body of a snapshot record: what must outlive the tree."""

from typing import Annotated, TypeAlias

import msgspec


class _Note(msgspec.Struct, frozen=True, forbid_unknown_fields=True, tag_field="kind"):
    """An unknown kind or field is refused, since a reader that skips one could be misled."""


class SiteNote(_Note, frozen=True, tag="site"):
    """The first record's first note, and no other's."""

    name: str
    hash_suite: str
    salt_hash: bytes


class LossNote(_Note, frozen=True, tag="loss"):
    """The tree goes on from `resume_from`. The snapshots between that and this one are void."""

    resume_from: Annotated[int, msgspec.Meta(ge=0)]
    reason: str = ""


Note: TypeAlias = SiteNote | LossNote
