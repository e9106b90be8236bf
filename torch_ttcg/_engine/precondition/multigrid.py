"""Smoothed-aggregation multigrid. Set-up runs on the CPU, and the cycle wherever A is.

csrc/cpu/multigrid.h describes the levels. The cycle here is multigrid_cycle.cpp's, in torch's ops.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ttcg._engine.precondition import aggregation
from torch_ttcg._engine.precondition.base import Inverse, batch_marker
from torch_ttcg._folding import Folding, broadcast
from torch_ttcg._function import Function
from torch_ttcg._operators.csr_functions import Product
from torch_ttcg._ops import cuda
from torch_ttcg._ops import precondition as compiled
from torch_ttcg._ops.iterate import Stored, Term


def _chebyshev(lowest: float) -> tuple[float, float]:
    """c and d such that 1 - x (c - d x) is least on [lowest, 1]. It is below 1 up to 1 + lowest."""
    middle, offset = (1 + lowest) / 2, (1 - lowest) / 2 / math.sqrt(2)
    product = middle**2 - offset**2
    return 2 * middle / product, 1 / product


_SMOOTHER = _chebyshev(1 / 8)


class _Matrix(NamedTuple):
    crow: Tensor
    col: Tensor
    values: Tensor
    columns: int

    def __matmul__(self, x: Tensor) -> Tensor:
        return Product.call(self.crow, self.col, self.values, x, self.columns, False)


@dataclasses.dataclass(frozen=True, eq=False)
class Cycle(Inverse):
    name = "amg"

    depths: Tensor
    shapes: Tensor
    indices: Tensor
    values: Tensor

    def compile(self, b: Tensor) -> compiled.Compiled:
        levels = compiled.Levels(self.depths, self.shapes, self.indices, self.values)
        return compiled.multigrid(self.scale.flatten(-2), levels, _SMOOTHER, b)

    def sizes(self) -> list[int]:
        n, parts = self.scale.shape[-2:]
        first = self._hierarchies[0] if self._hierarchies else ()
        return [matrix.columns // parts for matrix in first[::3]] or [n]

    def _core(self, x: Tensor) -> Tensor:
        if not x.numel():
            return x
        own = self.depths.shape
        folding = Folding(own, broadcast((own, x.shape[:-2])), x.shape[-1])
        # Single precision has a narrow range.
        size = x.detach().abs().amax(-2, keepdim=True).clamp_min(1e-300)
        folded = folding.fold((x / size).float())
        pairs = zip(self._hierarchies, folded.reshape(-1, *folded.shape[-2:]), strict=True)
        with cuda.trusting_patterns():
            result = torch.stack([_cycle(matrices, b) for matrices, b in pairs])
        return folding.unfold(result.reshape(folded.shape)) * size

    @functools.cached_property
    def _hierarchies(self) -> list[list[_Matrix]]:
        shapes = self.shapes.tolist()
        indices = iter(self.indices.split([s for rows, _, nnz in shapes for s in (rows + 1, nnz)]))
        values = iter(self.values.split([nnz for _, _, nnz in shapes]))
        matrices = (_Matrix(next(indices), next(indices), next(values), s[1]) for s in shapes)
        depths = self.depths.flatten().tolist()
        return [[next(matrices) for _ in range(3 * depth)] for depth in depths]


def _cycle(matrices: Sequence[_Matrix], b: Tensor) -> Tensor:
    if not matrices:
        return b
    (a, prolongation, restriction), (constant, linear) = matrices[:3], _SMOOTHER

    def smooth(r: Tensor) -> Tensor:
        return torch.add(constant * r, a @ r, alpha=-linear)

    x = smooth(b)
    x = x + prolongation @ _cycle(matrices[3:], restriction @ (b - a @ x))
    return x + smooth(b - a @ x)


def set_up(matrix: Term, vectors: Tensor | None = None, block_size: int = 1) -> Cycle:
    """``vectors`` are near-null ones: ``(n, k)`` or ``(*batch, n, k)``."""
    if not isinstance(matrix, Stored):
        raise ValueError(
            "multigrid needs the entries of A: pass a CSR or a tensor, build ttcg.precondition.amg "
            'from an assembled matrix that is like it, or use "jacobi" or "lowrank"'
        )
    aggregation.require()
    vectors = None if vectors is None else vectors.detach()
    return Cycle(*_SetUp.call(matrix.values.detach(), *matrix[1:3], vectors, block_size))


class _SetUp(Function):
    """A Function, so that the native set-up gets plain tensors under ``torch.func``."""

    @staticmethod
    def forward(
        values: Tensor, crow: Tensor | None, col: Tensor | None, vectors: Tensor | None, block: int
    ) -> tuple[Tensor, ...]:
        device = values.device
        if crow is None or col is None:
            crow, col, values = _compress(values)
        if vectors is not None:
            vectors = _real_form(vectors.cpu()) if values.is_complex() else vectors.cpu().double()
        block *= 1 + values.is_complex()
        scale, levels = compiled.set_up_multigrid(
            crow.cpu(), col.cpu(), values.cpu(), block, vectors, aggregation.aggregate
        )
        return batch_marker(values.shape[:-1], device), *(t.to(device) for t in (scale, *levels))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(*_: Any) -> Any:
        raise ValueError('vmap cannot map over a built preconditioner: pass preconditioner="amg"')


def _compress(dense: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """CSR arrays, on the pattern of the whole batch's non-zeros."""
    stored = (dense != 0).unsqueeze(0).flatten(0, -3).any(0)
    row, col = stored.nonzero().unbind(1)
    return torch.nn.functional.pad(stored.sum(1).cumsum(0), (1, 0)), col, dense[..., row, col]


def _real_form(vectors: Tensor) -> Tensor:
    """Each vector and i times it, so that the cycle commutes with i."""
    vectors = vectors.to(torch.complex128)
    both = torch.stack([vectors, 1j * vectors], -1).flatten(-2)
    return torch.stack([both.real, both.imag], -2).flatten(-3, -2)
