"""Small runs of the memory benchmark and of the example that trains through a solve."""

import sys
import weakref

import pytest
import torch

import torch_ttcg as ttcg
from bench import memory
from examples import conductivity


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("name", ["csr", "torch_csr"])
def test_a_sparse_solve_takes_under_a_kilobyte_per_row(name):
    memory.measure(name, 100)  # what torch loads on first use is no part of it
    found = memory.measure(name, 160_000)
    assert 0 < found.megabytes < 160
    assert found.error < 1e-9


def test_a_checkpointed_kernel_matrix_exists_one_chunk_at_a_time(monkeypatch):
    """Counted by tensors: at this size the resident memory is mostly the allocator's slack."""
    chunks, most, exp = weakref.WeakSet(), [], torch.Tensor.exp_

    def counted(tensor):
        chunk = exp(tensor)
        chunks.add(chunk.untyped_storage())
        most.append(len(chunks))
        return chunk

    monkeypatch.setattr(memory, "CHUNK", 20)
    monkeypatch.setattr(torch.Tensor, "exp_", counted)
    A, scales = memory.kernel(200)
    b = torch.randn(200, 2, dtype=torch.float64)
    energy = (ttcg.solve(A, b) * b).sum()
    energy.backward()
    assert max(most) == 1
    torch.testing.assert_close(scales.grad @ scales, -energy)


def test_the_conductivity_is_recovered(tmp_path, fresh_compiler):
    errors = conductivity.main(tmp_path / "picture.png", small=True)
    assert max(errors["eager"], errors["compiled"]) < 0.2
    assert (tmp_path / "picture.png").stat().st_size > 0
