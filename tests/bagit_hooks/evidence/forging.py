"""Make evidence, and change it as a forger would."""

import hashlib
import io
import itertools

from bagit_hooks.evidence.checking import Payload

_numbers = itertools.count()


def prove(office, package_id, *options):
    folder = office.folder / f"evidence-{next(_numbers)}"
    office.run("prove", package_id, "--output", folder, *options)
    return folder


def files_in(folder):
    paths = sorted(path for path in (folder / "data").rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def in_memory(files):
    return Payload(files, lambda path: io.BytesIO(files[path]))


def rebag(folder):
    """Make the manifests match whatever the payload now is."""
    lines = [f"{hashlib.sha256(data).hexdigest()}  {p}\n" for p, data in files_in(folder).items()]
    (folder / "manifest-sha256.txt").write_text("".join(lines))
    (folder / "tagmanifest-sha256.txt").unlink(missing_ok=True)
    (folder / "bag-info.txt").unlink(missing_ok=True)
