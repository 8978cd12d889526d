"""The optional compiled kernel, and the choice between it and the plain tree.

A kernel that was compiled from other sources than those beside it is never used.
"""

from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path

from icat_plugin.treappad.format import partitions
from icat_plugin.treappad.tree import nodes
from icat_plugin.treappad.tree.kernel.sources import digest_of_sources
from icat_plugin.treappad.tree.plain.verified import PlainNodes
from icat_plugin.treappad.tree.segments import Segments

# What each of several trees takes beside its cache: buffers, and memory that is rounded up.
_TREE_BYTES = 4 << 20

implementation: Callable[[Segments, bytes, int, int], nodes.Nodes] = PlainNodes
try:
    # By name, since tools that read the source cannot see a compiled module.
    _compiled = import_module(f"{__name__}.compiled")
except ImportError:
    is_stale = False
else:
    is_stale = getattr(_compiled, "SOURCES", "") != digest_of_sources(Path(__file__).parent)
    if not is_stale:
        implementation = _compiled.CompiledNodes


def open_nodes(segments: Segments, salt: bytes, skip: int, trees: int = 1) -> nodes.Nodes:
    """One tree's nodes, through the kernel if there is one. So many `trees` share the memory."""
    share = nodes.CACHE_BYTES // trees
    if trees > 1:
        share = max(share - _TREE_BYTES, share // 2)
    return implementation(segments, salt, skip, share)


def partitions_of(keys: Sequence[bytes], trees: int) -> bytes:
    """The number of each key's tree, through the kernel if there is one."""
    if trees == 1:
        return bytes(len(keys))
    numbers: bytes = (_compiled if has_kernel() else partitions).partitions_of(keys, trees)
    return numbers


def has_kernel() -> bool:
    """Whether the compiled kernel is in use."""
    return implementation is not PlainNodes


def describe_kernel() -> str:
    """Which code reads and writes the tree, in a few words."""
    if has_kernel():
        return "compiled kernel"
    return "plain Python tree" + (", as the compiled kernel is out of date" if is_stale else "")
