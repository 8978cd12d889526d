"""The quick share of `mutations`: the steps of the proof checker and of the policies."""

from tests.torture import mutations
from tests.torture.steps import BACKED_UP

TESTS = ["tests/icat_plugin/treappad/test_proofs.py", "tests/icat_plugin/peers/test_policy.py"]


def test_a_test_fails_without_each_step_and_an_untested_step_is_found_out(tmp_path):
    steps = mutations.make_copy(tmp_path)
    assert BACKED_UP.keys() <= steps.keys()
    files = ("treappad/format/proofs.py", "peers/witnessing/policy.py")
    tested = [step for step in steps if step.startswith(files)]
    untested = next(step for step in steps if step.startswith("peers/serving/service.py"))
    assert len(tested) >= 4

    chosen = {step: steps[step] for step in [*tested, untested]}
    killers = mutations.find_killers(tmp_path, chosen, TESTS)

    assert [step for step, test in killers.items() if not test] == [untested]
