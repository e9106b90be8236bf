"""The sweep runs, on tiny sizes."""

import pytest
import scipy.io

from bench import sweep
from tests.precondition.problems import chain


@pytest.mark.parametrize("part", sweep.PARTS)
def test_every_case_is_solved_and_timed(part, tmp_path):
    scipy.io.mmwrite(tmp_path / "chain.mtx", chain(9))
    scipy.io.mmwrite(tmp_path / "negative.mtx", -chain(9))
    rows = sweep.main([part, "--small", "--data", str(tmp_path)])
    assert len(rows) == 1 if part == "matrices" else len(rows) > 1
    for row in rows:
        assert "FAILED" not in row.auto
        assert min(row.auto_seconds, row.best_seconds, row.direct_seconds) > 0
