"""The optional compiled kernel, and the choice between it and the plain tree."""

from collections.abc import Callable
from importlib import import_module

from icat_plugin.treappad.tree import nodes
from icat_plugin.treappad.tree.plain.verified import PlainNodes
from icat_plugin.treappad.tree.segments import Segments

implementation: Callable[[Segments, bytes, int, int], nodes.Nodes]
try:
    # By name, since tools that read the source cannot see a compiled module.
    implementation = import_module(f"{__name__}.compiled").CompiledNodes
except ImportError:
    implementation = PlainNodes


def open_nodes(segments: Segments, salt: bytes, skip: int, trees: int = 1) -> nodes.Nodes:
    """One tree's nodes, through the kernel if there is one. So many `trees` share the memory."""
    return implementation(segments, salt, skip, nodes.CACHE_BYTES // trees)


def has_kernel() -> bool:
    """Whether the compiled kernel is in use."""
    return implementation is not PlainNodes


def describe_kernel() -> str:
    """Which code reads and writes the tree, in a few words."""
    return "compiled kernel" if has_kernel() else "plain Python tree"
