"""Tell a mended file from damage, in a package that was recorded as found. No I/O.

Such a record holds bytes that may have failed the bag's own manifest. A copy that differs from it
is still `damaged` until it is accepted, but it may be the better one.
"""

from msgspec.structs import replace

from bagit_hooks.causes import because
from bagit_hooks.packages.package import Package
from bagit_hooks.packages.verdict import Difference, Verdict
from bagit_hooks.reading.names import MANIFEST, PAYLOAD_PREFIX
from bagit_hooks.reading.orders import Reading
from bagit_hooks.reading.results import decode_path
from icat_plugin.base.text import counted, visible


def may_be_mended(package: Package, verdict: Verdict) -> bool:
    """Whether the differences could be repairs to a package that was recorded as found.

    A manifest that has changed too could have been written to fit, and so shows nothing.
    """
    differences = verdict.differences
    return (
        package.is_as_found
        and 0 < len(differences) == sum(verdict.counts.values())
        and not any(MANIFEST.fullmatch(one.path) for one in differences)
    )


def note_mending(package: Package, verdict: Verdict, reading: Reading) -> Verdict:
    """The verdict of that reading, with the differences that the bag's manifests speak for."""
    if not may_be_mended(package, verdict) or not _was_fully_validated(reading):
        return verdict
    faults = reading.facts.fault_paths
    matching = [one.path for one in verdict.differences if _matches_manifest(one, faults)]
    mended, causes = set(matching), list(verdict.causes)
    if matching:
        causes.append(because("file-mended", path=matching[0]))
    if others := matching[1:]:
        causes.append(because("more-files-mended", files=counted(len(others), "other file")))
    if not faults:
        causes.append(because("now-valid"))
        mended.update(one.path for one in verdict.differences if _was_at_fault(package, one))
    return replace(verdict, mended=tuple(sorted(mended))).with_causes(*causes)


def _was_fully_validated(reading: Reading) -> bool:
    """Whether each payload file that no fault names was compared with a manifest, and matched.

    A fault of the whole bag, such as a missing manifest or a list that was cut short, leaves
    that open. So does a reader that did not say which paths its faults are about.
    """
    facts = reading.facts
    if not facts.is_validated or not facts.is_complete or facts.unreadable:
        return False
    if len(facts.fault_paths) != len(facts.faults):
        return False
    paths = (decode_path(path) for path, _, _ in reading.files())
    tags = {path for path in paths if not path.startswith(PAYLOAD_PREFIX)}
    return all(path.startswith(PAYLOAD_PREFIX) or path in tags for path in facts.fault_paths)


def _matches_manifest(difference: Difference, faults: tuple[str, ...]) -> bool:
    path, expected, found = difference.path, difference.expected, difference.found
    if found is None or not path.startswith(PAYLOAD_PREFIX):
        return False
    # Two contents with one md5 both match a manifest in md5.
    if expected and expected.digests.items() & found.digests.items():
        return False
    # A fault may spell a name that is not plain text in another way.
    if faults and visible(path) != path:
        return False
    return path not in faults


def _was_at_fault(package: Package, difference: Difference) -> bool:
    """Whether the mark names the file, as one that was unlisted or a tag file that was wrong."""
    named = f" {difference.path} "
    return any(named in f" {mark.detail}" for mark in package.marks if mark.kind == "as-found")
