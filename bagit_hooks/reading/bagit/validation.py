"""Decide whether what was read is a valid bag. Nothing here touches the store."""

from bagit_hooks.reading import names
from bagit_hooks.reading.bagit.manifests import Manifest, ManifestCheck
from bagit_hooks.reading.bagit.tag_files import Declaration, Oxum, TagFile, parse_declaration
from bagit_hooks.reading.request import LimitError, Limits
from bagit_hooks.reading.results import BagReading, BagRemark, BagRemarks
from icat_plugin.base.text import counted


def validate(reading: BagReading, limits: Limits) -> None:
    """Add every fault and warning that what was read can show."""
    remarks = BagRemarks()
    reading.faults += reading.irregular
    try:
        _Validation(reading, limits, remarks).run()
    except LimitError as error:
        reading.faults.append(BagRemark("", str(error)))
    reading.faults += remarks.faults
    reading.warnings += remarks.warnings
    if reading.lacks_end_mark and reading.faults:
        reading.faults.insert(0, BagRemark("", "The tar has no end mark, and may be cut short"))


class _Validation:
    """One check of a bag against the rules of BagIt."""

    def __init__(self, reading: BagReading, limits: Limits, remarks: BagRemarks) -> None:
        self._reading = reading
        self._limits = limits
        self._remarks = remarks
        self._irregular = {remark.path for remark in reading.irregular}
        self._tag_paths = sorted(filter(names.TAG_FILE.fullmatch, reading.kept.spans))
        self._declaration = Declaration()

    def run(self) -> None:
        reading, remarks = self._reading, self._remarks
        if names.DECLARATION in self._tag_paths:
            self._declaration = parse_declaration(reading.open_kept(names.DECLARATION), remarks)
        elif self._is_excused(names.DECLARATION):
            # Without its version and encoding, a sound manifest could look wrong.
            return
        elif not self._tag_paths and not reading.has_payload_folder:
            remarks.fault("", "This is not a bag: it has no bagit.txt, manifest or data/ folder")
            return
        else:
            remarks.fault(names.DECLARATION, "is missing, and every bag must have it")
        if not reading.has_payload_folder and not self._is_excused(names.PAYLOAD_FOLDER):
            remarks.fault("", "The payload folder, data/, is missing")
        comparison = ManifestCheck(
            reading.files, self._declaration, remarks, self._is_excused, reading.is_folder
        )
        manifests = self._usable_manifests()
        for manifest in manifests:
            entries = self._tag_file(manifest.path).manifest_entries(str(manifest.algorithm))
            comparison.add_manifest(manifest, entries)
        if names.FETCH_LIST in self._tag_paths:
            paths = self._tag_file(names.FETCH_LIST).fetch_paths()
            comparison.add_manifest(Manifest(names.FETCH_LIST, None), ((p, "") for p in paths))
        knows_all_manifests = self._knows_all_manifests()
        if knows_all_manifests and not any(manifest.lists_payload for manifest in manifests):
            remarks.fault("", "There is no usable payload manifest, such as manifest-sha256.txt")
        comparison.run(knows_all_manifests)
        self._check_oxum(Oxum(comparison.payload_bytes, comparison.payload_files))

    def _is_excused(self, path: str) -> bool:
        return path in self._irregular or self._reading.was_missed(path)

    def _knows_all_manifests(self) -> bool:
        troubled = [*self._irregular, *(remark.path for remark in self._reading.unreadable)]
        return not self._reading.was_missed("") and not any(map(names.MANIFEST.fullmatch, troubled))

    def _usable_manifests(self) -> list[Manifest]:
        usable = []
        for path in filter(names.MANIFEST.fullmatch, self._tag_paths):
            algorithm = names.manifest_algorithm(path)
            if algorithm is None:
                self._remarks.warn(path, "was not checked, since its algorithm is unknown")
            elif algorithm not in self._reading.algorithms:
                message = f"could not be checked, since {algorithm} takes a second read of a stream"
                self._reading.unreadable.append(BagRemark(path, message))
            else:
                usable.append(Manifest(path, algorithm))
        return usable

    def _check_oxum(self, actual: Oxum) -> None:
        reading = self._reading
        is_counted = reading.is_complete and not reading.irregular and not reading.unreadable
        for path in set(names.INFO_FILES).intersection(self._tag_paths):
            for declared in self._tag_file(path).oxums(reading.identifiers):
                if is_counted and declared != actual:
                    self._remarks.fault(
                        path,
                        f"gives a Payload-Oxum of {_described(declared)}, "
                        f"but the payload has {_described(actual)}",
                    )

    def _tag_file(self, path: str) -> TagFile:
        file, encoding = self._reading.open_kept(path), self._declaration.encoding
        return TagFile(path, file, encoding, self._limits, self._remarks)


def _described(oxum: Oxum) -> str:
    return f"{counted(oxum.size, 'byte')} in {counted(oxum.files, 'file')}"
