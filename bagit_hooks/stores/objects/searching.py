"""Find the packages under a prefix, by the rules for a folder on disk.

It goes by names alone, since every look into an object would be a request to pay for.
"""

from collections.abc import Callable, Container, Iterator
from pathlib import Path

from bagit_hooks.reading import search
from bagit_hooks.reading.archives.split import numbered_parts
from bagit_hooks.stores.backends import OnUnlisted
from bagit_hooks.stores.objects.bucket import Bucket
from bagit_hooks.stores.objects.contents import Archive, content_of

_ODD_NAME = 'It holds names with "//", "/./" or "/../" in them, which no package can have.'


def find_packages(
    bucket: Bucket,
    folder_stores: Container[str],
    on_skipped: OnUnlisted | None = None,
    is_known: Callable[[str], bool] = lambda _: False,
) -> Iterator[str]:
    """The place of each package at or under the bucket's place. Known ones are not listed."""
    content, top = content_of(bucket), bucket.place
    if content is None:
        return

    def list_folder(folder: Path) -> search.Listing | None:
        return _listing(bucket, folder, _place(folder) in folder_stores)

    is_package = top.rpartition("/")[0] in folder_stores and top not in folder_stores
    found = search.walk(
        Path(top.removeprefix("s3:/")),
        not (is_package or isinstance(content, Archive)),
        list_folder,
        on_skipped=(lambda at, why: on_skipped(_place(at), why)) if on_skipped else None,
        is_known=lambda at: is_known(_place(Path(at))),
    )
    yield from map(_place, found)


def _place(path: Path) -> str:
    return f"s3:/{path}"


def _listing(bucket: Bucket, folder: Path, holds_folders: bool) -> search.Listing | None:
    """None for a bag."""
    prefix = "".join(f"{step}/" for step in folder.parts[2:])
    inside = {one.path for one in bucket.objects(prefix, is_shallow=True)} - {""}
    bare = {name.removesuffix("/") for name in inside}
    if search.is_bag_folder(folder.name, bare, holds_folders):
        return None
    listing, parts = search.Listing([], []), set[Path]()
    for stored in sorted(inside):
        name = stored.removesuffix("/")
        path, is_folder = folder / name, name != stored
        if name in ("", ".", ".."):
            listing.skipped.append(("", _ODD_NAME))
        elif search.is_no_holding(name) or path in parts:
            continue
        elif is_folder and (reason := search.why_never_entered(name)):
            listing.skipped.append((name, reason))
        elif is_folder:
            # Some servers go on listing a folder after its last object has gone.
            if not holds_folders or bucket.has_files(prefix + stored):
                listing.found.append((path, not holds_folders))
        elif f"{name}/" in inside:
            continue  # It only stands for the folder.
        elif search.is_named_as_archive(name):
            listing.found.append((path, False))
            parts.update(numbered_parts(path, lambda one: one.name in inside).paths)
        elif reason := search.why_not_by_name(name):
            listing.skipped.append((name, reason))
    return None if search.is_remnant(bare, listing, holds_folders) else listing
