"""Run a test on the plain tree, on the compiled kernel, or on both."""

from unittest import mock

import pytest

from icat_plugin.treappad import has_kernel
from icat_plugin.treappad.tree import kernel
from icat_plugin.treappad.tree.plain.verified import PlainNodes

TREES = {"plain": PlainNodes} | ({"kernel": kernel.implementation} if has_kernel() else {})
needs_kernel = pytest.mark.skipif(
    "kernel" not in TREES, reason="the kernel is missing or out of date; run `make kernel`"
)


def using(name):
    """A context in which catalogs are opened with one of the `TREES`."""
    return mock.patch.object(kernel, "implementation", TREES[name])


@pytest.fixture(autouse=True, params=["plain", pytest.param("kernel", marks=needs_kernel)])
def on_both_trees(request):
    """Import this into a test module, and each of its tests runs twice."""
    with using(request.param):
        yield request.param
