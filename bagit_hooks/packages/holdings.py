"""Read packages from the catalog. Every read is verified, and none scans more than it needs."""

from collections.abc import Iterator
from functools import partial
from itertools import chain, islice

from bagit_hooks.packages import keys, volumes
from bagit_hooks.packages.package import Package, assemble
from bagit_hooks.packages.records import RecordedFile, Version, decode_file
from bagit_hooks.reading.paths import is_under, locate
from bagit_hooks.reading.results import encode_path
from icat_plugin.base import formats
from icat_plugin.base.errors import NotFoundError
from icat_plugin.base.text import counted
from icat_plugin.origin import Origin
from icat_plugin.treappad import TreeEntry
from icat_plugin.treappad.format.entries import key_after

_FEW_FILES = 24


class Holdings:
    """The packages as they are now, pending entries included, or as one snapshot sealed them."""

    def __init__(self, origin: Origin, snapshot: int | None = None) -> None:
        self._origin = origin
        self._scan = partial(origin.scan, snapshot=snapshot)
        # Met while walking: the ids that a later release registered, in a format unknown here.
        self.too_new: set[str] = set()

    def __iter__(self) -> Iterator[Package]:
        """Every package, by id. It steps over the files, so the cost is that of the packages."""
        low, high = keys.all_packages()
        entries = self._scan(low, high)
        entry = next(entries, None)
        while entry:
            package_id = keys.package_of(entry.key)
            if package_id is None:
                entry = next(entries, None)
                continue
            head, last = [], keys.description_key(package_id)
            while entry and entry.key <= last:
                head.append(entry)
                entry = next(entries, None)
            package = assemble(package_id, head, self._origin.token.number)
            if package.is_registered:
                yield package
            elif formats.PACKAGE_ENTRY.is_newer(package.newest_format):
                self.too_new.add(package_id)
            low = keys.package_range(package_id)[1]
            if entry and entry.key < low:
                # Reading on through a few files is quicker than starting another scan.
                is_small = package.is_registered and package.version.files <= _FEW_FILES
                rest = islice(entries, 2 * _FEW_FILES if is_small else 0)
                entry = next((one for one in rest if one.key >= low), None)
                entry = entry or next(entries := self._scan(low, high), None)

    def warnings(self) -> Iterator[str]:
        """What a walk has had to leave out. It is known only once the walk has ended."""
        if self.too_new:
            packages = counted(len(self.too_new), "package")
            yield f"A later release registered {packages}. Upgrade ICAT."

    def load(self, package_id: str) -> Package:
        """Whatever the catalog has under an id, which need not be registered."""
        low, last = keys.package_prefix(package_id), keys.description_key(package_id)
        return self._assemble(package_id, self._scan(low, key_after(last)))

    def find(self, package_id: str) -> Package | None:
        """The registered package with this id, or None."""
        package = self.load(package_id)
        return package if package.is_registered else None

    def get(self, package_id: str) -> Package:
        """The registered package with this id. Raises NotFoundError if there is none."""
        package = self.load(package_id)
        if not package.is_registered:
            package.require_known_format()
            raise NotFoundError(
                f"No package has the id {package_id}.", "`icat list` shows those that there are."
            )
        return package

    def at_place(self, place: str) -> Package | None:
        """The package that has a copy there; failing that, the last that was withdrawn there."""
        named = (keys.package_at(entry.key) for entry in self._scan(*keys.place_range(place)))
        packages = list(filter(None, map(self.find, named)))
        holders = [package for package in packages if copy_place(package, place)]
        withdrawn = [package for package in packages if package.is_withdrawn]
        withdrawn.sort(key=lambda package: -package.events[-1].number)
        return next(iter(holders + withdrawn), None)

    def places_under(self, folder: str) -> Iterator[tuple[str, str]]:
        """The id and place of each copy that is at the folder, or anywhere below it."""
        ranges = (keys.place_range(folder), keys.places_starting_with(folder.rstrip("/") + "/"))
        normal_folder = keys.normal_form(folder)
        for entry in chain.from_iterable(self._scan(*bounds) for bounds in ranges):
            package = self.load(keys.package_at(entry.key))
            for copy in package.copies:
                is_indexed_here = keys.place_key(copy.place, package.id) == entry.key
                if is_indexed_here and is_under(keys.normal_form(copy.place), normal_folder):
                    yield package.id, copy.place

    def volume_labels(self) -> Iterator[str]:
        """The label of each volume that has ever had a copy. It steps over the copies."""
        low, high = keys.places_starting_with(volumes.PREFIX)
        while entry := next(self._scan(low, high), None):
            low = key_after(entry.key)
            if label := volumes.split_volume(keys.place_at(entry.key))[0]:
                yield label
                low = max(low, keys.places_starting_with(volumes.on_volume(label, ""))[1])

    def has(self, bounds: keys.Range) -> bool:
        """Whether the catalog has any entry in this range of keys."""
        return next(self._scan(*bounds), None) is not None

    def entries(self, package: Package) -> Iterator[TreeEntry]:
        """The range of the current version's files, as a verdict needs it."""
        return self._scan(*keys.files_range(package.id, package.version.number))

    def files(
        self, package: Package, version: int | None = None, after: str = ""
    ) -> Iterator[RecordedFile]:
        """A version's files in the order of their paths, from the one that follows `after`."""
        chosen = package.version_numbered(version)
        prefix, high = keys.files_range(package.id, chosen.number)
        return self._files(chosen, prefix, key_after(prefix + encode_path(after)), high)

    def file(self, package: Package, path: str, version: int | None = None) -> RecordedFile | None:
        """One file of a version, by default the current one, or None."""
        chosen = package.version_numbered(version)
        prefix = keys.files_range(package.id, chosen.number)[0]
        key = prefix + encode_path(path)
        return next(self._files(chosen, prefix, key, key_after(key)), None)

    def _files(
        self, version: Version, prefix: bytes, low: bytes, high: bytes
    ) -> Iterator[RecordedFile]:
        for entry in self._scan(low, high):
            if entry.parts[0].snapshot == version.snapshot:
                yield decode_file(version, entry.key[len(prefix) :], entry.value)

    def _assemble(self, package_id: str, entries: Iterator[TreeEntry]) -> Package:
        last = keys.description_key(package_id)
        head = []
        for entry in entries:
            if entry.key > last:
                break
            head.append(entry)
        return assemble(package_id, head, self._origin.token.number)


def copy_place(package: Package, place: str) -> str | None:
    """How the package's record spells a place where it has a copy."""
    if package.copy_at(place):
        return place
    label, path = volumes.split_volume(place)
    for copy in package.copies:
        its_label, its_path = volumes.split_volume(copy.place)
        if its_label == label and locate(its_path) == path:
            return copy.place
    return None
