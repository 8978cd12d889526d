"""The quick share of `kernel`."""

from tests.support.trees import needs_kernel
from tests.torture import kernel


def test_every_comparison_of_hashes_in_the_kernel_has_its_switch():
    uses = kernel.uses_of_differs()
    assert len(uses) == len(kernel.COMPARISONS)
    assert all(any(comparison in line for line in uses) for comparison in kernel.COMPARISONS)


@needs_kernel
def test_the_sanitizers_find_no_fault_on_damaged_trees():
    assert kernel.fuzz(seconds=3)["refusals"]
