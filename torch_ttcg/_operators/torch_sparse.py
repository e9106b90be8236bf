"""torch's sparse COO and CSR tensors, as raw arrays whose gradient is sparse on the same pattern.

torch's own route back from values to a CSR tensor allocates n x n, so we keep to the arrays.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._operators.assembly import compress
from torch_ttcg._operators.csr import CsrCoefficient
from torch_ttcg._torch.dispatch import is_recording, uncoalesced_indices
from torch_ttcg._torch.transforms import beneath_transforms


@torch.compiler.disable
def sparse_coefficient(matrix: Tensor) -> CsrCoefficient:
    traced = torch.compiler.is_exporting() or is_recording() or matrix.is_meta
    if traced or torch.func.debug_unwrap(matrix) is not matrix:
        raise NotImplementedError(
            "a sparse tensor cannot be traced, be a meta tensor, or be an argument of a torch.func "
            "transform. Use ttcg.CSR(crow, col, values)."
        )
    with beneath_transforms():  # to which it is a constant
        return _convert(matrix)


def _convert(matrix: Tensor) -> CsrCoefficient:
    if matrix.layout not in (torch.sparse_coo, torch.sparse_csr) or matrix.dense_dim():
        raise TypeError(
            f"a sparse A must be a COO or CSR tensor with no dense axes; got {matrix.layout}. "
            f"Convert it with A.{'to_dense' if matrix.dense_dim() else 'to_sparse_coo'}()."
        )
    if matrix.ndim < 2:
        raise ValueError(f"A must have shape (*batch, n, n); got {tuple(matrix.shape)}")
    *batch, rows, columns = matrix.shape
    if matrix.is_sparse:
        _check_range(uncoalesced_indices(matrix), matrix.shape)
    pattern = matrix.detach().coalesce() if matrix.is_sparse else matrix.detach()
    values = _Values.apply(matrix, pattern)
    if not batch and not matrix.is_sparse:
        return CsrCoefficient(values, pattern.crow_indices(), pattern.col_indices(), columns)
    if not batch:  # coalescing has sorted the entries
        row, col = pattern.indices()
        crow = torch.searchsorted(row, torch.arange(rows + 1, device=row.device))
        return CsrCoefficient(values, crow, col, columns)

    # Batch entries may have different patterns: they go on the union of them.
    position = _positions(pattern)
    crow, col, entry = compress(position // columns % rows, position % columns, rows, columns)
    entry += position // (rows * columns) * len(col)
    shared = values.new_zeros(math.prod(batch) * len(col)).index_add(0, entry, values.flatten())
    return CsrCoefficient(shared.reshape(*batch, len(col)), crow, col, columns)


def _check_range(indices: Tensor, shape: torch.Size) -> None:
    """torch does not check a sparse tensor's indices unless it is asked to."""
    if ((indices < 0) | (indices >= indices.new_tensor(shape)[:, None])).any():
        raise ValueError(f"every index of a sparse A must lie within its shape, {tuple(shape)}")


def _positions(pattern: Tensor) -> Tensor:
    """Where each stored entry would be in the flattened dense tensor."""
    shape = pattern.shape
    if pattern.is_sparse:
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        return (pattern.indices() * pattern.indices().new_tensor(strides)[:, None]).sum(0)
    crow, col = pattern.crow_indices(), pattern.col_indices().flatten()
    counts = crow.diff().flatten()
    _check_range(col[None], shape[-1:])
    if (counts < 0).any() or counts.sum() != len(col):
        raise ValueError("the crow indices of a sparse A must rise from 0 to its number of entries")
    return torch.repeat_interleave(counts.long()) * shape[-1] + col


def _values_on(pattern: Tensor, matrix: Tensor) -> Tensor:
    """The entries of any matrix at the positions that ``pattern`` stores."""
    wanted, shape = _positions(pattern), pattern.values().shape
    if matrix.layout == torch.strided:
        return matrix[torch.unravel_index(wanted, matrix.shape)].reshape(shape)
    matrix = matrix.coalesce() if matrix.is_sparse else matrix
    held, order = _positions(matrix).sort()
    if not len(held):
        return matrix.values().new_zeros(shape)
    found = torch.searchsorted(held, wanted).clamp(max=len(held) - 1)
    return torch.where(held[found] == wanted, matrix.values().flatten()[order[found]], 0).reshape(
        shape
    )


def _is_constructed(matrix: Tensor) -> bool:
    """Whether ``torch.sparse_coo_tensor`` made it, from values that need a gradient."""
    node = matrix.grad_fn
    while node is not None and node.name().startswith("Coalesce"):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith("SparseCooTensor")


class _Values(torch.autograd.Function):
    """A sparse tensor's values on a pattern; the adjoint of ``_Spread``."""

    @staticmethod
    def forward(matrix: Tensor, pattern: Tensor) -> Tensor:
        return pattern.values().detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.pattern, ctx.constructed = inputs[1], _is_constructed(inputs[0])

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        if ctx.constructed and torch.is_grad_enabled():
            warnings.warn(
                "torch.sparse_coo_tensor drops the graph of its gradient, so second derivatives "
                "through its values will be missing. Build A with ttcg.CSR.assembler.",
                RuntimeWarning,
                stacklevel=1,
            )
        return _Spread.apply(grad, ctx.pattern), None


class _Pick(_Values):
    """The same, for a matrix whose own pattern is another."""

    @staticmethod
    def forward(matrix: Tensor, pattern: Tensor) -> Tensor:
        return _values_on(pattern, matrix)


class _Spread(_Values):
    """The sparse tensor with these values on a pattern."""

    @staticmethod
    def forward(values: Tensor, pattern: Tensor) -> Tensor:
        values, shape = values.contiguous(), pattern.shape
        if pattern.is_sparse:
            return torch.sparse_coo_tensor(
                pattern.indices(), values, shape, is_coalesced=True, check_invariants=False
            )
        indices = pattern.crow_indices(), pattern.col_indices()
        return torch.sparse_csr_tensor(*indices, values, shape, check_invariants=False)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        return _Pick.apply(grad, ctx.pattern), None
