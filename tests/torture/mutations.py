"""Remove each verification step in turn, and see that some test fails.

A copy of the source gets a switch at every step. One run of the tests, with all steps on, shows
in which tests each step matters. Only those are then run with that step off, quickest first.
"""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pytest

from tests.torture import switches
from tests.torture.steps import BACKED_UP, CALLS_IN, DECISIONS, TESTS

CHECKOUT = Path(__file__).parents[2]
_COPIED = ("icat_plugin", "bagit_hooks", "tasks", "icat_admin", "tests", "fixtures", "docs")
_SYNC = re.compile(r"f?sync|sync_folder|make_durable")
_CHECK = re.compile(r"_?check_\w+")
_PYTEST = ["-x", "-qq", "--tb=short", "-p", "no:cacheprovider", "-p", "no:xdist"]


def long_form(options):
    with tempfile.TemporaryDirectory() as folder:
        steps = make_copy(Path(folder))
        chosen = [s for s in steps if not options.only or any(n in s for n in options.only)]
        killers = find_killers(Path(folder), {step: steps[step] for step in chosen}, TESTS)
    if options.trace:
        print(*(f"{step}\n    {test}" for step, test in killers.items()), sep="\n")
    missed = {step for step, test in killers.items() if not test}
    unexplained, outdated = missed - BACKED_UP.keys(), BACKED_UP.keys() & killers.keys() - missed
    assert not unexplained, "No test fails without:\n" + "\n".join(sorted(unexplained))
    assert not outdated, "Not backed up after all:\n" + "\n".join(sorted(outdated))
    for kind, count in Counter(steps[step] for step in chosen).items():
        backed_up = sum(steps[step] == kind for step in missed)
        yield kind, {"removed": count, "caught": count - backed_up, "backed up": backed_up}


def mutated_sources():
    """Each file's text with its switches, and each step's kind."""
    paths = {path for pattern in CALLS_IN for path in CHECKOUT.glob(pattern)}
    with_calls = {str(path.relative_to(CHECKOUT)) for path in paths}
    texts, steps = {}, {}
    for name in sorted(with_calls | DECISIONS.keys()):
        switcher = _Switcher(name, name in with_calls)
        tree = switcher.visit(ast.parse((CHECKOUT / name).read_text()))
        assert not switcher.unseen, f"{name} no longer has {switcher.unseen}"
        texts[name] = f"from tests.torture import switches\n{ast.unparse(tree)}\n"
        steps |= switcher.steps
    return texts, steps


def make_copy(folder):
    texts, steps = mutated_sources()
    for name in _COPIED:
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("*.pyc"))
    shutil.copy(CHECKOUT / "pyproject.toml", folder)
    for name, text in texts.items():
        (folder / name).write_text(text)
    return steps


def find_killers(folder, steps, tests):
    """For each step, a test that fails without it, or None."""
    done = subprocess.run(
        [sys.executable, "-m", __name__],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(folder)},
        input=json.dumps([steps, tests]),
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-2000:]
    return json.loads((folder / "killers.json").read_text())


class _Switcher(ast.NodeTransformer):
    def __init__(self, file, with_calls):
        self._file, self._with_calls, self._function = file, with_calls, ""
        listed = DECISIONS.get(file, {}).items()
        self._decisions = {ast.unparse(ast.parse(text)): lenient for text, lenient in listed}
        self.unseen, self.steps = set(self._decisions), {}

    def visit(self, node):
        outer = self._function
        self._function = node.name if isinstance(node, ast.FunctionDef) else outer
        text = ast.unparse(node) if isinstance(node, ast.Compare | ast.Call | ast.Attribute) else ""
        kind = self._with_calls and _kind_of_call(node)
        step = self._name(ast.unparse(node.value.func), kind) if kind else None
        node = self.generic_visit(node)
        if text in self._decisions:
            self.unseen.discard(text)
            arguments = f"{self._name(text, 'decisions')!r}, ({ast.unparse(node)})"
            node = ast.parse(f"switches.value({arguments}, {self._decisions[text]})").body[0].value
        elif step:
            watched = f"with switches.watching({step!r}, {kind == 'syncs'}): {ast.unparse(node)}"
            node = ast.parse(f"if switches.off != {step!r}:\n {watched}").body[0]
        self._function = outer
        return node

    def _name(self, text, kind):
        name = f"{self._file.partition('/')[2]}, {self._function}: {text}"
        while name in self.steps:
            name += " again"
        self.steps[name] = kind
        return name


def _kind_of_call(node):
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Call):
        name = ast.unparse(node.value.func).rpartition(".")[2]
        return "syncs" if _SYNC.fullmatch(name) else _CHECK.fullmatch(name) and "checks"
    return None


class _Outcomes:
    """A pytest plugin."""

    def __init__(self):
        self.seconds, self.failed = Counter(), None

    def pytest_runtest_logreport(self, report):
        self.seconds[report.nodeid] += report.duration
        if report.failed:
            self.failed = self.failed or report.nodeid


def _run_forked(tests, off=None):
    """Nothing that one run has cached reaches the next."""
    result = Path("result.json")
    result.unlink(missing_ok=True)
    if not (child := os.fork()):
        try:
            switches.off, outcomes = off, _Outcomes()
            code = pytest.main([*_PYTEST, *tests], [outcomes])
            mattered = {step: sorted(found) for step, found in switches.mattered.items()}
            result.write_text(json.dumps([code, outcomes.failed, outcomes.seconds, mattered]))
            sys.stdout.flush()
        finally:
            os._exit(0)
    os.waitpid(child, 0)
    code, failed, seconds, mattered = json.loads(result.read_text())
    assert code == (pytest.ExitCode.TESTS_FAILED if failed else pytest.ExitCode.OK), (off, code)
    return failed, seconds, mattered


def _main(steps, tests):
    import hypothesis.strategies  # noqa: F401 - loaded once, for every run

    import tests.torture.processes as _  # noqa: F401

    assert Path(sys.modules["icat_plugin"].__file__).is_relative_to(Path.cwd())
    failed, seconds, mattered = _run_forked(tests)
    assert not failed, f"{failed} fails with every step in place."
    killers = {}
    for step, kind in steps.items():
        # Only the torture tests have a disk that can lose what was not synced.
        able = [t for t in mattered.get(step, ()) if t and (kind != "syncs" or "torture" in t)]
        killers[step] = _run_forked(sorted(able, key=seconds.get), step)[0] if able else None
    Path("killers.json").write_text(json.dumps(killers))


if __name__ == "__main__":
    _main(*json.load(sys.stdin))
