import collections

import pytest
import torch

from torch_ttcg._ops.library import native
from torch_ttcg._preconditioners import nystrom
from torch_ttcg._preconditioners.multigrid import levels


@pytest.fixture
def set_ups(monkeypatch):
    """How often each step of a set-up has run."""
    counts = collections.Counter()

    def count(name, owner, attribute):
        function = getattr(owner, attribute)

        def counted(*arguments, **keywords):
            counts[name] += 1
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, attribute, counted)

    count("pack", native, "pack")
    count("levels", levels, "set_up")
    count("cycle", native, "multigrid")
    count("lowrank", nystrom, "from_rows")
    count("lowrank", nystrom, "from_products")
    torch.compiler.reset()
    return counts
