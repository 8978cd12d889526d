"""`--version` and `doctor` say whether the compiled kernel is in use."""

from importlib.metadata import version

from icat_admin.checks import kernel
from icat_admin.cli import main
from tests.support.trees import on_both_trees  # noqa: F401

WORDS = {"plain": "plain Python tree", "kernel": "compiled kernel"}


def test_version_names_the_tree_and_keeps_its_own_line(on_both_trees, capsys):  # noqa: F811
    assert main(["--version"]) == 0
    printed = capsys.readouterr()
    assert printed.out == f"icat, version {version('icat-plugin')}\n"
    assert printed.err == f"The catalog uses the {WORDS[on_both_trees]}.\n"


def test_doctor_names_the_tree_and_finds_no_fault_in_either(on_both_trees):  # noqa: F811
    (found,) = kernel.check(None)
    assert found.result == "ok"
    assert found.message.startswith(f"The catalog uses the {WORDS[on_both_trees]}.")
    assert ("C compiler" in found.message) == (on_both_trees == "plain")
