"""``least_squares`` with default options, against NIST's certified values."""

import pytest
from torch.testing import assert_close

import torch_ttcg as ttcg
from tests.drivers.nist import MODELS, load

# These starts lead into valleys that a search may not leave. It must then say so.
# The first only creeps on until maxiter, which the test does not wait for.
LOST = {("MGH10", 0): {"maxiter": 100}, ("MGH17", 0): {}}


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_certified_values(name, start):
    residual, starts, certified = load(name)
    options = LOST.get((name, start), {})
    result = ttcg.least_squares(residual, starts[start], on_failure="ignore", **options)
    if result.converged or (name, start) not in LOST:
        assert result.converged
        assert_close(result.x, certified, rtol=1e-6, atol=0)
