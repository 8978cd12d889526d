"""What the names in a bag mean."""

import re
import stat

from bagit_hooks.reading.digests import algorithm_name

DECLARATION = "bagit.txt"
FETCH_LIST = "fetch.txt"
# The second is the name before version 0.96.
INFO_FILES = ("bag-info.txt", "package-info.txt")
PAYLOAD_FOLDER = "data"
PAYLOAD_PREFIX = "data/"
# In a store, beside the packages: the drafts of a repair, and all that repairs have set aside.
REPAIR_FOLDER = ".icat-repair"

MANIFEST = re.compile(r"(?P<tag>tag)?manifest-(?P<algorithm>[^/]+)\.txt")
# The tag files that validation parses.
TAG_FILE = re.compile(r"(?:bagit|fetch|bag-info|package-info|(?:tag)?manifest-[^/]+)\.txt")
UUID_PATTERN = "[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}"
METS_PATTERN = rf"data/METS\.(?i:{UUID_PATTERN})\.xml"

_NOT_FILES = {
    stat.S_IFLNK: "is a symbolic link, and links are never followed",
    stat.S_IFIFO: "is a named pipe, not a file",
    stat.S_IFSOCK: "is a socket, not a file",
    stat.S_IFCHR: "is a device, not a file",
    stat.S_IFBLK: "is a device, not a file",
}
_MD5SUM_ESCAPES = {"\\\\": "\\", "\\n": "\n", "\\r": "\r"}


def unescape_md5sum(spelling: str) -> str:
    """A name from a line that `md5sum` starts with a backslash, to say that it has escapes."""
    return re.sub(r"\\[\\nr]", lambda found: _MD5SUM_ESCAPES[found[0]], spelling)


def why_not_a_file(mode: int) -> str:
    """The objection to a Unix file mode; empty for a file or a folder."""
    return _NOT_FILES.get(stat.S_IFMT(mode), "")


def clutter_maker(path: str) -> str:
    """For a file that a system adds unasked, which system does so. Empty for any other."""
    name = path.rpartition("/")[2].lower()
    if name.startswith("._") or "__MACOSX" in path.split("/"):
        return "macOS adds such AppleDouble files, unless tar runs with COPYFILE_DISABLE=1"
    if name == ".ds_store":
        return "the Finder of macOS adds such files"
    return "Windows adds such files" if name in ("thumbs.db", "ehthumbs.db", "desktop.ini") else ""


def manifest_algorithm(name: str) -> str | None:
    """The algorithm of the manifest with this name, if it is one and that is supported."""
    match = MANIFEST.fullmatch(name)
    return algorithm_name(match["algorithm"]) if match else None


def inside_path(spelling: str) -> str | None:
    """The relative path without "." and empty steps, or None if it could lead outside."""
    steps = spelling.split("/")
    if ".." in steps or not steps[0] or "\0" in spelling:
        return None
    if "." in steps or "" in steps:
        return "/".join(step for step in steps if step not in ("", "."))
    return spelling
