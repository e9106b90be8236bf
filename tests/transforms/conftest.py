import pytest
import torch

from torch_ttcg._auto import policy


@pytest.fixture
def solves(monkeypatch):
    """Each call of the solver: its pass, and the shape `(*batch, columns, n)` that it ran on."""
    calls, run = [], policy.attempts

    def recording(systems, options, *rest):
        calls.append((options.stage, tuple(systems.b.shape[1:])))
        return run(systems, options, *rest)

    monkeypatch.setattr(policy, "attempts", recording)
    return calls


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()
