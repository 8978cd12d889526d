from collections.abc import Callable

from icat_plugin.treappad.tree.nodes import Nodes
from icat_plugin.treappad.tree.segments import Segments

# Takes the segments, the salt, the skip factor and the bytes of cache.
CompiledNodes: Callable[[Segments, bytes, int, int], Nodes]
