"""Find the bag's base directory among the names of an archive's members."""

from bagit_hooks.reading import names

_MAC_SIDECARS = "__MACOSX/"


class Layout:
    """Learns from one name at a time, since a tar has no index."""

    def __init__(self) -> None:
        # The shallowest folders seen to hold these, each with its final slash.
        self._declared: str | None = None
        self._manifested: str | None = None
        self._payload_parent: str | None = None

    def see(self, path: str) -> bool:
        """Note a file. Say whether it may turn out to be a tag file that validation parses."""
        folder = path[: path.rfind("/") + 1]
        name = path[len(folder) :]
        if self._payload_parent is None and not is_clutter(path):
            before, found, _ = f"/{folder}".partition(f"/{names.PAYLOAD_PREFIX}")
            self._payload_parent = f"{before}/"[1:] if found else None
        if not names.TAG_FILE.fullmatch(name) or is_clutter(path):
            return False
        if name == names.DECLARATION:
            self._declared = _shallower(self._declared, folder)
        elif names.manifest_algorithm(name):
            self._manifested = _shallower(self._manifested, folder)
        return self._declared is None or folder.count("/") <= self._declared.count("/")

    @property
    def base(self) -> str:
        """Also for a bag that has lost its tag files, so that an audit can say just that."""
        declared, manifested = self._declared, self._manifested
        if declared is None:
            return (self._payload_parent or "") if manifested is None else manifested
        if manifested is not None and declared.startswith(manifested + names.PAYLOAD_PREFIX):
            return manifested
        return declared


def _shallower(known: str | None, folder: str) -> str:
    return folder if known is None or folder.count("/") < known.count("/") else known


def is_clutter(path: str) -> bool:
    """What macOS adds when it makes an archive."""
    name = path.rpartition("/")[2]
    return path.startswith(_MAC_SIDECARS) or name.startswith("._") or name == ".DS_Store"
