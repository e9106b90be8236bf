"""The emulator can fail: it catches faults that are planted in the real kernels."""

import faulthandler
import multiprocessing
import re
import resource
import signal
from pathlib import Path

import pytest
import torch

import torch_ttcg as ttcg
from tests.cuda.emulator import emulating, load
from tests.cuda.helpers import banded
from torch_ttcg._ops import cuda

KERNELS = Path(__file__).parents[2] / "csrc" / "cuda"
BARRIERS = [
    (source.name, number)
    for source in sorted(KERNELS.iterdir())
    for number, line in enumerate(source.read_text().splitlines(), 1)
    if re.search(r"__syncthreads\w*\(", line) and "// spare" not in line
]


def solve(A, b):
    return ttcg.solve(A, b, method="recycle", preconditioner=None, maxiter=30)


def solve_on_both_paths(barrier):
    """Another order of the threads must change no bit."""
    faulthandler.disable()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    signal.setitimer(signal.ITIMER_VIRTUAL, 20)  # a fault may loop for ever
    A, b = banded(70, batch=(6,)), torch.randn(6, 70).double()
    A[0] = torch.eye(70)
    for by_blocks in (True, False):
        cuda.suits_blocks = lambda *_, answer=by_blocks: answer
        with emulating(seed=0):
            expected = solve(A, b)
        with emulating(seed=1) as controls:
            controls.dropped_barrier_file, controls.dropped_barrier_line = barrier
            assert torch.equal(solve(A, b), expected)


def passes_without(barrier):
    """In a process of its own, as a race may follow a pointer that has not been written yet."""
    load()
    child = multiprocessing.get_context("fork").Process(target=solve_on_both_paths, args=[barrier])
    child.start()
    child.join()
    return child.exitcode == 0


def test_with_every_barrier_the_solves_pass():
    assert BARRIERS and passes_without(("", 0))


@pytest.mark.parametrize("barrier", BARRIERS, ids=lambda barrier: "{}:{}".format(*barrier))
def test_it_catches_a_removed_barrier(barrier):
    assert not passes_without(barrier)


def test_it_catches_a_write_past_shared_memory(path):
    with emulating() as controls:
        controls.withheld_shared_bytes = 64
        with pytest.raises(RuntimeError, match="a write outside the block's shared memory"):
            solve(banded(5), torch.randn(5).double())


def test_it_catches_a_write_past_the_workspace(monkeypatch):
    monkeypatch.setattr(cuda, "suits_blocks", lambda *_: False)
    with pytest.raises(AssertionError, match="a write past the workspace"):  # noqa: SIM117
        with emulating(withheld_workspace_bytes=64):
            solve(banded(5), torch.randn(5).double())


def test_it_catches_the_wrong_stream():
    device, _ = load().queue
    a = torch.ones(1)
    with emulating(), pytest.raises(RuntimeError, match="wrong device or stream"):
        load().cuda.series_recurrence((device, 0), 0, 0, 1, 1, a.data_ptr(), 0, a.data_ptr(), 0, 0)
