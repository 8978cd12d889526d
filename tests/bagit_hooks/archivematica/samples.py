"""The same cast of packages twice: built here, and as the real Storage Service stored them."""

import re
import shutil
from dataclasses import dataclass
from pathlib import Path

from tests.support.aips import aip, new_uuid, pointer_for, reingested, tampered, write_aip
from tests.support.storage_service import UUID, quads


@dataclass
class Sample:
    content: Path
    pointer: bytes | None

    @property
    def uuid(self):
        return re.findall(UUID, self.content.name)[-1]


@dataclass
class Samples:
    """`tampered` and `reingested` are (before, after) pairs, `replicated` is (master, replica),
    and `encrypted` is (plain text, the file in the store)."""

    nine: list
    tampered: list
    reingested: list
    replicated: list
    encrypted: list


def built(folder):
    def sample(name, container, make=aip, state="before", **options):
        uuid = new_uuid(name)
        content = write_aip(folder / state, uuid, make(uuid, **options), container)
        return Sample(content, pointer_for(content))

    def tampered_pair(container):
        before = sample(f"tampered {container}", container)
        after = sample(f"tampered {container}", container, tampered, "after")
        return before, Sample(after.content, before.pointer)

    def reingested_pair(old, new):
        name = f"reingested {old} {new}"
        return sample(name, old), sample(name, new, reingested, "after")

    def encrypted(container):
        plain = sample(f"encrypted {container}", container)
        stored = folder / plain.content.name
        stored.write_bytes(b"\x85\x01\x0c\x03" + bytes(300))
        return plain, stored

    forms = ["directory", "7z", "7z", "7z", "7z", "tar.bz2", "tar.gz"]
    masters = [sample(f"master {form}", form) for form in ("7z", "directory")]
    return Samples(
        [sample(f"usual {number}", form) for number, form in enumerate(forms)]
        + [sample(name, "directory", algorithms=[name]) for name in ("md5", "sha512")],
        [tampered_pair("directory"), tampered_pair("7z")],
        [
            reingested_pair(old, new)
            for old, new in [("7z", "7z"), ("directory", "directory"), ("directory", "7z")]
        ],
        [(master, replica_of(master, folder / "replicas")) for master in masters],
        [encrypted("7z"), encrypted("directory")],
    )


def real(aips):
    def found(pattern, state=""):
        root = aips / state
        paths = sorted(root.glob(f"{pattern}/{'????/' * 8}*"))
        return [with_pointer(path, root) for path in paths]

    def with_pointer(path, root):
        uuid = Sample(path, None).uuid
        pointer = root / "storage_service" / quads(uuid) / f"pointer.{uuid}.xml"
        return Sample(path, pointer.read_bytes() if pointer.exists() else None)

    def pairs(state):
        before, after = (
            found("AIPsStoreReplicated", f"{state}/{when}") + found(store, f"{state}/{when}")
            for when in ("before", "after")
        )
        return list(zip(before, after, strict=True))

    store = "sharedDirectory/www/AIPsStore"
    plain = sorted(aips.glob("downloads/encrypted*"))
    return Samples(
        found(store),
        pairs("tampered")[::-1],
        pairs("reingest"),
        list(zip(found("AIPsStoreReplicated"), found("replicas"), strict=True)),
        [
            (with_pointer(path, aips), stored.content)
            for path, stored in zip(plain, found("encrypted/aips"), strict=True)
        ],
    )


def replica_of(master, folder):
    """The same bytes under a new UUID."""
    uuid = new_uuid(f"replica of {master.content}")
    path = folder / master.content.name.replace(master.uuid, uuid)
    folder.mkdir(exist_ok=True)
    (shutil.copytree if master.content.is_dir() else shutil.copyfile)(master.content, path)
    return Sample(path, master.pointer)
