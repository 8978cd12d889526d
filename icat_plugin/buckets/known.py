"""What was last seen of each bucket. Reading it needs no network and no catalog.

An attacker can rewrite all of this. It feeds the standing and spares work, but no verify passes
because of it.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from icat_plugin.base import formats, stored
from icat_plugin.base.home import Home
from icat_plugin.buckets.settings import Bucket


class BucketState(stored.Versioned, frozen=True):
    """The newest snapshot whose token is `held`, and up to which the catalog is `restorable`.

    `failure` says why the bucket last could not vouch, and `refusal` why it last took nothing.
    `contradictions` are the names of tokens, which are kept in case they leave the bucket.
    """

    FORMAT = formats.BUCKET_STATE

    address: str
    series: str
    heard_at: float | None = None
    held: int | None = None
    held_until: float | None = None
    restorable: int | None = None
    restorable_until: float | None = None
    failure: str = ""
    failing_since: float | None = None
    refusal: str = ""
    meddling: int = 0
    contradictions: tuple[str, ...] = ()

    @property
    def first_lacking(self) -> int:
        """The first snapshot that the bucket is not known to be able to restore."""
        return 0 if self.restorable is None else max(self.restorable + 1, 0)


def load_state(home: Home, bucket: Bucket) -> BucketState:
    """What is known of a bucket. A missing or damaged file counts as nothing."""
    state = _load(home, _file(home, bucket.address))
    is_current = state and state.series == bucket.series
    return state if state and is_current else BucketState(bucket.address, bucket.series)


def change_state(home: Home, bucket: Bucket, change: Callable[[BucketState], BucketState]) -> None:
    """Apply `change` under a lock. A read-only home does without."""
    path = _file(home, bucket.address)
    with suppress(OSError):
        home.files.ensure_folder(path.parent)
        with home.files.lock(path.parent / "lock"):
            stored.save(home.files, path, change(load_state(home, bucket)))


def known_addresses(home: Home) -> Iterator[str]:
    """The buckets that have been in use, and that no administrator has removed."""
    for name in stored.names_in(home.files, _folder(home)):
        if name.endswith(".json") and (state := _load(home, _folder(home) / name)):
            yield state.address


def forget(home: Home, address: str) -> None:
    """Drop what is known of a bucket."""
    stored.remove_tree(home.files, _file(home, address))


def _load(home: Home, path: Path) -> BucketState | None:
    return stored.load_if_sound(home.files, path, BucketState)


def _folder(home: Home) -> Path:
    return home.path / "buckets"


def _file(home: Home, address: str) -> Path:
    return _folder(home) / f"{stored.file_name_for(address)}.json"
