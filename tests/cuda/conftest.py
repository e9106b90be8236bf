"""Each test runs under the emulator, and on a GPU if there is one."""

import contextlib
import dataclasses

import pytest
import torch
from torch.utils import _pytree as pytree

from tests.cuda.emulator import emulating
from torch_ttcg._ops import cuda


@dataclasses.dataclass
class Target:
    device: str

    @contextlib.contextmanager
    def active(self):
        """Inside, new tensors are the target's."""
        with torch.device(self.device), contextlib.ExitStack() as stack:
            if self.device == "cpu":
                controls = stack.enter_context(emulating())
            yield
            assert self.device != "cpu" or controls.launches, "no kernel has run"

    def run(self, function, *arguments):
        """Takes tensors from the CPU, and brings the results back."""
        moved = pytree.tree_map_only(torch.Tensor, lambda t: t.to(self.device), arguments)
        with self.active():
            return pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, function(*moved))


needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture(params=["emulator", *["gpu"] * torch.cuda.is_available()])
def target(request):
    return Target("cpu" if request.param == "emulator" else "cuda")


@pytest.fixture(params=["blocks", "grid"])
def path(request, monkeypatch):
    """Whatever the size. A solve that calls Python takes the grid all the same."""
    monkeypatch.setattr(cuda, "suits_blocks", lambda *_: request.param == "blocks")
    return request.param
