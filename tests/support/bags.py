"""Build bags in memory, and write them in any container.

A tree maps a path to its bytes. A path that ends in "/" is an empty folder.
"""

import bz2
import gzip
import hashlib
import io
import lzma
import os
import shutil
import subprocess
import tarfile
import tempfile
import zipfile
from pathlib import Path

CONTAINERS = ("directory", "tar", "tar.gz", "tar.bz2", "tar.xz", "zip", "7z")
AIP_UUID = "6f1c2d9e-48a7-4b35-8c02-e9d47a5b1f63"
COMPRESSORS = {
    "tar": bytes,
    "tar.gz": lambda data: gzip.compress(data, mtime=0),
    "tar.bz2": bz2.compress,
    "tar.xz": lambda data: lzma.compress(data, preset=0),
}


def payload(*names):
    """Files under data/, each with content of its own."""
    return {f"data/{name}": b"This is %b.\n" % os.fsencode(name) for name in names}


def random_bytes(size, seed=b""):
    """Repeatable, and incompressible."""
    return hashlib.shake_256(seed).digest(size)


def files_of(tree):
    return {path: data for path, data in tree.items() if not path.endswith("/")}


def under(folder, tree):
    return {f"{folder}/{path}": data for path, data in tree.items()}


def escape(path, version="1.0"):
    if version == "1.0":
        path = path.replace("%", "%25")
    return path.replace("\n", "%0A").replace("\r", "%0D")


def manifest(tree, algorithm="sha256", spell=escape):
    lines = [
        f"{hashlib.new(algorithm, data).hexdigest()}  {spell(path)}\n"
        for path, data in files_of(tree).items()
    ]
    return os.fsencode("".join(lines))


def make_bag(files=None, *, version="1.0", algorithms=("sha256",), info="", tags=None):
    """A valid bag. `tags` adds or replaces tag files (None drops one) before they are listed."""
    files = payload("letter.txt", "maps/coast.tif") if files is None else files
    sizes = [len(data) for data in files_of(files).values()]
    made = {
        "bagit.txt": f"BagIt-Version: {version}\nTag-File-Character-Encoding: UTF-8\n".encode(),
        "bag-info.txt": f"{info}Payload-Oxum: {sum(sizes)}.{len(sizes)}\n".encode(),
    }
    for name in algorithms:
        made[f"manifest-{name}.txt"] = manifest(files, name, lambda path: escape(path, version))
    made = {path: data for path, data in (made | (tags or {})).items() if data is not None}
    return files | made | {f"tagmanifest-{name}.txt": manifest(made, name) for name in algorithms}


def bag_called(name, files=None):
    """A bag that is no copy of one with another name, though its payload is the same."""
    return make_bag(files, info=f"Internal-Sender-Identifier: {name!a}\n")


def make_aip(uuid=AIP_UUID, files=None, **options):
    """A bag laid out as Archivematica does. `files` adds to the payload or replaces some."""
    usual = {
        f"data/METS.{uuid}.xml": b'<mets xmlns="http://www.loc.gov/METS/"/>\n',
        "data/logs/filenameChanges.log": b"",
        "data/objects/hello.txt": b"Hello.\n",
        "data/thumbnails/": b"",
    }
    options = {"version": "0.97", "info": f"External-Identifier: {uuid}\n"} | options
    return make_bag(usual | (files or {}), **options)


def write_bag(folder, name, tree=None, container="directory"):
    """Write `folder/name`, with the container's extension, in place of whatever is there."""
    tree = make_bag() if tree is None else tree
    path = Path(folder, name if container == "directory" else f"{name}.{container}")
    path.parent.mkdir(parents=True, exist_ok=True)
    if container == "directory":
        shutil.rmtree(path, ignore_errors=True)
        return write_tree(path, tree)
    path.write_bytes(archive_bytes(under(Path(name).name, tree), container))
    return path


def write_tree(folder, tree):
    folder.mkdir(parents=True, exist_ok=True)
    for path, data in tree.items():
        if path.endswith("/"):
            (folder / path).mkdir(parents=True, exist_ok=True)
        else:
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).write_bytes(data)
    return folder


def rot_container(path, bit=1):
    """Flip a bit that belongs to no file: in a header's time, or in a tar's padding."""
    data = bytearray(path.read_bytes())
    data[{".gz": 4, ".zip": 10, ".tar": -1}[path.suffix]] ^= bit
    path.write_bytes(data)


def archive_bytes(tree, container):
    if container in COMPRESSORS:
        return COMPRESSORS[container](tar_bytes(tree))
    return {"zip": zip_bytes, "7z": sevenzip_bytes}[container](tree)


def tar_bytes(tree, extra=(), tar_format=tarfile.GNU_FORMAT):
    """`extra` holds further (TarInfo, bytes) pairs, for members that a tree cannot express."""
    output = io.BytesIO()
    members = [(tarfile.TarInfo(path), data) for path, data in tree.items()]
    with tarfile.open(fileobj=output, mode="w", format=tar_format, encoding="utf-8") as archive:
        for member, data in [*members, *extra]:
            member.size = len(data)
            if member.name.endswith("/"):
                member.type, member.mode = tarfile.DIRTYPE, 0o755
            archive.addfile(member, io.BytesIO(data))
    return output.getvalue()


def zip_bytes(tree, method=zipfile.ZIP_DEFLATED):
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        for path, data in tree.items():
            archive.writestr(zipfile.ZipInfo(path), data, method)
    return output.getvalue()


def sevenzip_bytes(tree, method="bzip2", options=()):
    """Packed by the 7z program, as Archivematica does."""
    with tempfile.TemporaryDirectory() as scratch:
        return pack_with_7z(write_tree(Path(scratch), tree), f"-m0={method}", *options)


def pack_with_7z(folder, *options):
    """An archive of all that is in `folder`."""
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, "packed.7z")
        subprocess.run(
            ["7z", "a", "-mtm=off", *options, archive, "."],
            cwd=folder,
            env=os.environ | {"LC_ALL": "C.UTF-8"},
            capture_output=True,
            check=True,
        )
        return archive.read_bytes()


def zip_in_code_page(tree, page, system=0):
    """As Windows writes it: the names are in a code page, and nothing says which."""
    packed = io.BytesIO()
    stand_ins = {
        f"{number}".ljust(len(path.encode(page)), "~"): path for number, path in enumerate(tree)
    }
    with zipfile.ZipFile(packed, "w") as archive:
        for stand_in, path in stand_ins.items():
            entry = zipfile.ZipInfo(stand_in)
            entry.create_system = system
            archive.writestr(entry, tree[path], zipfile.ZIP_DEFLATED)
    data = packed.getvalue()
    for stand_in, path in stand_ins.items():
        data = data.replace(stand_in.encode(), path.encode(page))
    return data
