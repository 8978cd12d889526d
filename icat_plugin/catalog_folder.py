"""Put a whole catalog in its place, be it a new or a recovered one.

In the home, folders are renamed. The folder that `paths.catalog` names may be a mount point, or
lie in one that is not ours, so there the files move one by one and nothing beside it is touched.
Either way, the next open finishes what a crash has left half done.
"""

import re
from contextlib import AbstractContextManager, suppress
from pathlib import Path

from icat_plugin.base import stored
from icat_plugin.base.home import Home
from icat_plugin.treappad import Pad, Record

_RECOVERED = "catalog.recovered"
_INCOMING = "catalog.incoming"
_OUTGOING = "catalog.outgoing"
_REPLACED = "catalog.replaced"
_CATALOG_FILE = re.compile(r"head(\.new)?|records|index|roots|(tree(-\d+)?|pending)-\d+")


def writing(home: Home) -> AbstractContextManager[None]:
    """Hold the lock that keeps other writers out of the catalog."""
    return home.files.lock(home.catalog_lock)


def holds_catalog(home: Home) -> bool:
    """Whether the catalog's folder holds any of a catalog's files, sound or not."""
    return home.files.exists(home.catalog) and bool(_catalog_names(home))


def building_folder(home: Home) -> Path:
    """Where a recovery builds, on the catalog's own file system."""
    return home.catalog / "catalog.recovery" if home.is_catalog_moved else home.path / "recovery"


def start_catalog(home: Home, first: Record, salt: bytes, skip: int) -> None:
    """Create the home's catalog from its first record. Raises FileExistsError if it has one."""
    files = home.files
    if not home.is_catalog_moved:
        Pad.create(files, home.catalog, first, salt, skip).close()
        return
    with writing(home):
        _finish_moving(home)
        if holds_catalog(home):
            raise FileExistsError(home.catalog)
        built = building_folder(home) / "catalog"
        stored.remove_tree(files, built)
        Pad.create(files, built, first, salt, skip).close()
        swap_in(home, built)
        stored.remove_tree(files, built.parent)


def swap_in(home: Home, rebuilt: Path) -> Path | None:
    """Make a checked folder the catalog, and say where the old one went. Hold the writer's lock."""
    files = home.files
    if home.is_catalog_moved:
        _finish_moving(home)
    ready = (home.catalog if home.is_catalog_moved else home.path) / _RECOVERED
    stored.remove_tree(files, ready)
    # The run that finished it may have died before its last head was durable.
    files.sync_folder(rebuilt)
    files.rename(rebuilt, ready)
    files.sync_folder(rebuilt.parent)
    files.sync_folder(ready.parent)
    if home.is_catalog_moved:
        return _finish_moving(home)
    kept_at = None
    # Setting the old one aside is the commit point.
    if files.exists(home.catalog):
        kept_at = stored.unused_path(files, home.path, _REPLACED)
        files.rename(home.catalog, kept_at)
        files.sync_folder(home.path)
    _finish_renaming(home)
    return kept_at


def finish_swap(home: Home) -> None:
    """Complete a swap that was cut short, if there is one."""
    if not home.is_catalog_moved:
        if _awaits_renaming(home):
            with suppress(OSError), writing(home):
                _finish_renaming(home)
    elif any(_has_head(home, home.catalog / name) for name in (_RECOVERED, _INCOMING)):
        with writing(home):
            _finish_moving(home)


def _awaits_renaming(home: Home) -> bool:
    return not home.files.exists(home.catalog) and _has_head(home, home.path / _RECOVERED)


def _finish_renaming(home: Home) -> None:
    if _awaits_renaming(home):
        home.files.rename(home.path / _RECOVERED, home.catalog)
        home.files.sync_folder(home.path)


def _finish_moving(home: Home) -> Path | None:
    """Move the old files out and the new ones in. The new folder's name says which step is due."""
    files, folder, kept_at = home.files, home.catalog, None
    ready, incoming, outgoing = folder / _RECOVERED, folder / _INCOMING, folder / _OUTGOING
    if _has_head(home, ready):
        old = {*_catalog_names(home), *set(files.names(ready)) & set(files.names(folder))}
        if old:
            files.ensure_folder(outgoing)
            _move(home, sorted(old, key=lambda name: (name != "head", name)), folder, outgoing)
        stored.remove_tree(files, incoming)
        files.rename(ready, incoming)
    if _has_head(home, incoming):
        files.sync_folder(folder)
        if files.exists(outgoing):
            kept_at = stored.unused_path(files, folder, _REPLACED)
            files.rename(outgoing, kept_at)
        _move(home, [name for name in files.names(incoming) if name != "head"], incoming, folder)
        _move(home, ["head"], incoming, folder)
        files.remove(incoming)
    return kept_at


def _move(home: Home, names: list[str], source: Path, target: Path) -> None:
    for name in names:
        home.files.rename(source / name, target / name)
    home.files.sync_folder(target)
    home.files.sync_folder(source)


def _has_head(home: Home, folder: Path) -> bool:
    return not home.files.is_link(folder) and home.files.exists(folder / "head")


def _catalog_names(home: Home) -> list[str]:
    names = home.files.names(home.catalog)
    return list(filter(_CATALOG_FILE.fullmatch, names)) if home.is_catalog_moved else names
