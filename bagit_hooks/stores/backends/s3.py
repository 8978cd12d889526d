"""Packages in an S3 object store. A place is `s3://bucket/key`, of a prefix or of an archive."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from bagit_hooks.reading.orders import Fetched, OnBytes
from bagit_hooks.reading.remote import Listing, RemoteFile
from bagit_hooks.stores.backends import Backend, OnUnlisted
from bagit_hooks.stores.objects.bucket import Bucket
from bagit_hooks.stores.objects.contents import Archive, Prefix, content_of
from bagit_hooks.stores.objects.searching import find_packages
from bagit_hooks.stores.objects.writer import ObjectWriter
from bagit_hooks.stores.settings import load_stores
from bagit_hooks.stores.writing import Writer
from icat_plugin.base.errors import IcatError, NotFoundError, UsageError
from icat_plugin.base.home import Home
from icat_plugin.base.s3 import split_address

# No server is quick enough to be asked one thing at a time, and measuring it would cost requests.
_CALL_SECONDS = 0.02


class S3Backend(Backend):
    """Storage that is read with S3 requests. Nothing is copied to this machine."""

    can_share_storage = False

    def spell_setting(self, given: str, settings_folder: Path) -> str:
        """The address, which must be well formed."""
        return self.require(given)

    def require(self, given: str) -> str:
        """Spell an address, and raise UsageError unless it is well formed."""
        key = split_address(given)[1]
        if key and {"", ".", ".."} & set(key.split("/")):
            raise UsageError(
                f'{given} has "//", "." or ".." in it, which servers read in different ways.',
                "Write it as s3://bucket/prefix.",
            )
        return self.spell(given)

    def default_store(self, place: str, root: str) -> tuple[str, str | None]:
        """The prefix around it, or the bucket if that is the place."""
        return super().default_store(place, root or (place if place.count("/") == 2 else ""))

    def find(self, home: Home, root: str, on_unlisted: OnUnlisted) -> Iterable[str]:
        """List the prefix for bags, archives of bags, and the folders of `stores.folders`."""
        return find_packages(Bucket(home, root), _folder_stores(home))

    def search(
        self, home: Home, root: str, on_unlisted: OnUnlisted, on_skipped: OnUnlisted
    ) -> Iterable[str]:
        """As `find`, and tell what is passed over."""
        return find_packages(Bucket(home, root), _folder_stores(home), on_skipped)

    def find_others(
        self, home: Home, root: str, on_unlisted: OnUnlisted, is_known: Callable[[str], bool]
    ) -> Iterable[str]:
        """As `find`, with no request for a known package."""
        return find_packages(Bucket(home, root), _folder_stores(home), is_known=is_known)

    def expected_bytes(self, home: Home, place: str) -> int:
        """The sizes that the server lists."""
        with suppress(IcatError):
            content = content_of(Bucket(home, place))
            if isinstance(content, Prefix):
                return sum(file.size for file in content.listing())
            return content.size if content else 0
        return 0

    def file_states(self, home: Home, place: str, on_bytes: OnBytes) -> Iterator[RemoteFile]:
        """Each object's key, size and ETag."""
        content = content_of(Bucket(home, place))
        if isinstance(content, Prefix):
            with closing(Listing(content, on_bytes)) as listing:
                yield from listing
        elif content:
            yield from content.parts

    def is_empty(self, home: Home, root: str) -> bool:
        """Whether no object lies under the prefix."""
        return content_of(Bucket(home, root, is_hasty=True)) is None

    @contextmanager
    def fetch(self, home: Home, place: str, on_bytes: OnBytes) -> Iterator[Fetched]:
        """The objects, to be read as they arrive."""
        content = content_of(Bucket(home, place))
        if content is None:
            raise NotFoundError(f"There is nothing at {place}.", "Check the address.")
        try:
            yield Fetched(content)
        finally:
            if isinstance(content, Archive):
                content.close()

    def medium(self, root: str) -> str:
        """The bucket."""
        return "/".join(root.split("/")[:3])

    def call_seconds(self, home: Home, place: str) -> float:
        """A usual figure, which has many requests made at once."""
        return _CALL_SECONDS

    def is_present(self, home: Home, place: str, *, or_link: bool = False) -> bool | None:
        """None if the server does not say. A store is there, even empty, if its bucket is."""
        with suppress(IcatError):
            bucket = Bucket(home, place, is_hasty=True)
            return content_of(bucket) is not None or not bucket.key or place == bucket.store.path
        return None

    def why_absent(self, error: NotFoundError) -> str:
        """Nothing: the address says it all."""
        return ""

    def writer(self, home: Home, place: str, root: str) -> Writer | None:
        """The means to mend the objects at a place."""
        return ObjectWriter(home, place, root)


def _folder_stores(home: Home) -> set[str]:
    return {store.path for store in load_stores(home) if store.path and store.folders}


BACKEND = S3Backend()
