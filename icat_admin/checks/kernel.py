"""Whether the catalog runs on the compiled kernel or on the plain Python tree."""

from collections.abc import Iterator

from icat_admin.checks import Diagnosis, good
from icat_plugin.base.home import Home
from icat_plugin.treappad import describe_kernel, has_kernel

_SLOWER = (
    " It gives the same answers as the kernel, more slowly. For the kernel, install a C compiler "
    "and the headers of Python and OpenSSL, then install ICAT again with pip's --no-cache-dir."
)


def check(home: Home) -> Iterator[Diagnosis]:
    """Which of the two is in use. Either is sound."""
    yield good(
        "kernel", f"The catalog uses the {describe_kernel()}.{'' if has_kernel() else _SLOWER}"
    )
