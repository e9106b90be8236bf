"""Each test runs under the emulator, and on a GPU if there is one."""

import contextlib
import dataclasses
import functools
import os

import pytest
import torch
from torch.utils import _pytree as pytree

from tests.cuda.emulator import emulating
from tests.cuda.emulator.waits import no_waiting
from torch_ttcg._ops import cuda


@dataclasses.dataclass
class Target:
    device: str
    controls: object = None  # the emulator's, while it is active

    @property
    def emulated(self):
        return self.device == "cpu"

    @contextlib.contextmanager
    def active(self):
        """Inside, new tensors are the target's."""
        with torch.device(self.device), contextlib.ExitStack() as stack:
            if self.emulated:
                self.controls = stack.enter_context(emulating())
            yield self.controls
            assert not self.emulated or self.controls.launches, "no kernel has run"

    @contextlib.contextmanager
    def no_waiting(self):
        """Inside, to wait for the device is an error."""
        with contextlib.ExitStack() as stack:
            if self.emulated:
                stack.enter_context(no_waiting(self.controls))
            else:
                torch.cuda.set_sync_debug_mode("error")
                stack.callback(torch.cuda.set_sync_debug_mode, "default")
            yield

    def capture(self, function):
        """A replay of the function's CUDA graph. The emulator runs it again, as if capturing."""
        if self.emulated:
            return functools.partial(self._as_if_capturing, function)
        graph, side = torch.cuda.CUDAGraph(), torch.cuda.Stream()
        side.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(side):
            function()  # a warm-up, as torch asks
        torch.cuda.current_stream().wait_stream(side)
        with torch.cuda.graph(graph, stream=side):
            result = function()
        return lambda: graph.replay() or result

    def _as_if_capturing(self, function):
        with self.active(), self.no_waiting(), pytest.MonkeyPatch.context() as patch:
            patch.setattr(cuda, "capturing", lambda tensor: True)
            return function()

    def run(self, function, *arguments):
        """Takes tensors from the CPU, and brings the results back."""
        moved = pytree.tree_map_only(torch.Tensor, lambda t: t.to(self.device), arguments)
        with self.active():
            return pytree.tree_map_only(torch.Tensor, torch.Tensor.cpu, function(*moved))


if os.environ.get("TTCG_REQUIRE_GPU") == "1" and not torch.cuda.is_available():
    raise pytest.UsageError("TTCG_REQUIRE_GPU=1, but this torch can use no GPU")

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture(params=["emulator", pytest.param("gpu", marks=needs_gpu)])
def target(request):
    return Target("cpu" if request.param == "emulator" else "cuda")


@pytest.fixture(params=["blocks", "grid"])
def path(request, monkeypatch):
    """Whatever the size. A solve that calls Python takes the grid all the same."""
    monkeypatch.setattr(cuda, "suits_blocks", lambda *_: request.param == "blocks")
    return request.param
