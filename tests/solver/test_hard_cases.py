"""x and its gradients against exact answers. For a long run: python -m bench.accuracy 100000"""

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bench import accuracy, hard


@pytest.mark.parametrize("seed", range(12))
def test_the_exact_answers_are_exact(seed):
    case = accuracy.draw(seed, n=6)
    with mpmath.workdps(100):
        found = mpmath.lu_solve(mpmath.matrix(case.A.tolist()), mpmath.matrix(case.b.tolist()))
    expected = np.array(list(map(complex, found)))
    error = np.linalg.norm(hard.exact_solution(case.A, case.b) - expected)
    assert error < 1e-15 * np.linalg.norm(expected)


@settings(max_examples=600)
@given(st.integers(0, 2**32))
def test_default_options_are_never_silently_wrong(seed):
    for verdict in accuracy.judge(accuracy.draw(seed)):
        assert not verdict.is_silently_wrong and not verdict.raises_needlessly


@pytest.mark.parametrize("mode", accuracy.MODES)
def test_few_hard_cases_are_wrong_or_loud(mode):
    cases = list(filter(None, (accuracy.judge(accuracy.draw(seed), mode) for seed in range(800))))

    def share(is_counted):
        return sum(any(map(is_counted, verdicts)) for verdicts in cases) / len(cases)

    assert len(cases) > 780
    assert share(lambda verdict: verdict.is_silently_wrong) <= 0.02
    assert share(lambda verdict: verdict.is_underestimated) <= (0.01 if mode == "default" else 0.05)
    assert share(lambda verdict: verdict.ending != "silent") <= 0.25
