"""Sparse matrices in compressed rows, whose values may be batched, differentiated and series."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._extras import require
from torch_ttcg._folding import Shape, mapped_first
from torch_ttcg._operators.assembly import Assembly
from torch_ttcg._operators.base import Coefficient, Gradients, Operator
from torch_ttcg._operators.csr_functions import Outer, product, refuse_mapped_pattern
from torch_ttcg._ops import cuda
from torch_ttcg._ops.arguments import Matrix, check_alike, check_pattern, csr_matrix, per_matrix
from torch_ttcg._taylor import Taylor
from torch_ttcg._torch import pytree
from torch_ttcg._torch.transforms import without_grad_wrappers


class CSR(Operator):
    """A batch of sparse matrices on one pattern.

    Args:
        crow: ``(n + 1,)``, where each row starts in ``col``; int32 or int64.
        col: ``(nnz,)``. Columns may be unsorted, and repeated entries are summed.
        values: ``(*batch, nnz)``, a tensor or a ``Taylor``.
        columns: the number of columns, if the matrix is not square.
    """

    __module__ = "torch_ttcg"

    def __init__(
        self, crow: Tensor, col: Tensor, values: Tensor | Taylor, *, columns: int | None = None
    ) -> None:
        if not (
            isinstance(crow, Tensor)
            and isinstance(col, Tensor)
            and isinstance(values, (Tensor, Taylor))
        ):
            raise TypeError(
                "crow, col and values must be tensors; for a SciPy matrix, use CSR.from_scipy"
            )
        check_pattern(crow, col, values.device)
        if values.shape[-1:] != col.shape:
            raise ValueError(
                f"values must have shape (*batch, {col.shape[0]}), one for each index in col; got "
                f"{tuple(values.shape)}"
            )
        if columns is not None and columns < 0:
            raise ValueError(f"columns must be at least 0; got {columns}")
        self.crow, self.col, self.values, self._columns = crow, col, values, columns

    @classmethod
    def from_scipy(cls, matrix: Any) -> CSR:
        """A copy of a SciPy sparse matrix or array, of any format."""
        sparse = require("scipy.sparse", "scipy", "CSR.from_scipy")
        if not sparse.issparse(matrix) or matrix.ndim != 2:
            raise TypeError(f"expected a SciPy sparse matrix; got {type(matrix).__name__}")
        matrix = matrix.tocsr()
        nnz, (rows, columns) = matrix.indptr[-1], matrix.shape
        arrays = (matrix.indptr, matrix.indices[:nnz], matrix.data[:nnz])
        crow, col, values = (torch.from_numpy(array.copy()) for array in arrays)
        return cls(crow, col, values, columns=None if rows == columns else columns)

    @classmethod
    def assembler(
        cls, row: Tensor, col: Tensor, n: int, fixed: Tensor | Sequence[int] | None = None
    ) -> Callable[[Tensor | Taylor], CSR]:
        """A differentiable function from triplet values ``(*batch, len(row))`` to a ``CSR``.

        Repeated triplets are summed. The rows and columns in ``fixed``, given as indices or as a
        mask, are those of the identity. The pattern is sorted out once, here.
        """
        return _Assembler(Assembly(row, col, n, fixed))

    @property
    def shape(self) -> torch.Size:
        rows = self.crow.shape[0] - 1
        columns = rows if self._columns is None else self._columns
        return torch.Size((*self.values.shape[:-1], rows, columns))

    @property
    def dtype(self) -> torch.dtype:
        return self.values.dtype

    @property
    def device(self) -> torch.device:
        return self.values.device

    def with_values(self, values: Tensor | Taylor) -> CSR:
        """Another matrix on this pattern, whose index tensors it shares."""
        if not isinstance(values, (Tensor, Taylor)):
            raise TypeError(f"values must be a tensor or a Taylor; got {type(values).__name__}")
        return CSR(self.crow, self.col, values, columns=self._columns)

    def to(self, *args: Any, **kwargs: Any) -> CSR:
        """With the values moved or cast as by ``Tensor.to``, and the indices on their device."""
        values = self.values.to(*args, **kwargs)
        crow, col = self.crow.to(values.device), self.col.to(values.device)
        return CSR(crow, col, values, columns=self._columns)

    def to_dense(self) -> Tensor | Taylor:
        columns = self.shape[-1]
        identity = torch.eye(columns, dtype=self.dtype, device=self.device)
        return self @ identity.expand(*self.shape[:-2], columns, columns)

    def __repr__(self) -> str:
        if not isinstance(self.values, (Tensor, Taylor)):
            return f"CSR(values={self.values!r})"
        order = "" if self._order is None else f", order={self._order}"
        return f"CSR(shape={tuple(self.shape)}, nnz={len(self.col)}, dtype={self.dtype}{order})"

    @property
    def _order(self) -> int | None:
        return self.values.order if isinstance(self.values, Taylor) else None

    def _coefficients(self, order: int) -> list[Coefficient]:
        values = self.values
        series = values.coeffs[: order + 1].unbind() if isinstance(values, Taylor) else [values]
        return [CsrCoefficient(entries, self.crow, self.col, self._columns) for entries in series]


class _Assembler:
    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly

    def __call__(self, values: Tensor | Taylor) -> CSR:
        return CSR(*self._assembly(values))


class CsrCoefficient(Coefficient):
    def __init__(
        self, values: Tensor, crow: Tensor, col: Tensor, columns: int | None = None
    ) -> None:
        self.tensors, self._columns = (values, crow, col), columns

    @property
    def shape(self) -> Shape:
        rows = self.tensors[1].shape[0] - 1
        return (*self.values.shape[:-1], rows, rows if self._columns is None else self._columns)

    @property
    def batch(self) -> Shape:
        return self.tensors[0].shape[:-1]

    @property
    def values(self) -> Tensor:
        return self.tensors[0]

    def describe(self, b: Tensor, batch: Shape) -> Matrix:
        (values, crow, col), n, adjoint = self.tensors, b.shape[-2], self.adjoint
        check_alike("A", values, b)
        check_pattern(crow, col, b.device)
        if crow.shape[0] != n + 1 or values.shape[-1:] != col.shape:
            raise ValueError(
                f"crow must have shape ({n + 1},) and values (*batch, {col.shape[0]}); got "
                f"{tuple(crow.shape)} and {tuple(values.shape)}"
            )
        values, batched = per_matrix(values, 1, batch)
        if adjoint and cuda.serves(values):
            (crow, col, values), adjoint = cuda.adjoint_of(crow, col, values, n), False
        return csr_matrix(crow, col, values, batched, adjoint)

    def diagonal(self) -> Tensor:
        values, crow, col = self.tensors
        ones = torch.ones(
            (*self.shape[:-2], self.shape[-1], 1), dtype=values.dtype, device=col.device
        )
        entries = torch.arange(col.shape[0], dtype=crow.dtype, device=col.device)
        rows = torch.searchsorted(crow.contiguous(), entries, right=True) - 1
        return self._tangent([torch.where(rows == col, values, 0)], ones)[..., 0]

    def mapped(self, dims: Sequence[int | None], size: int, rank: int) -> Coefficient:
        refuse_mapped_pattern(*dims[1:])
        assert dims[0] is not None
        return self.with_tensors([mapped_first(self.values, dims[0], rank + 1), *self.tensors[1:]])

    def _apply(self, x: Tensor) -> Tensor:
        return self._tangent(self.tensors, x)

    def _tangent(self, tangents: Gradients, x: Tensor) -> Tensor:
        return product(*self.tensors[1:], tangents[0], x, self.shape[-1], self.adjoint)

    def _gradients(self, needed: Sequence[bool], y: Tensor, x: Tensor) -> Gradients:
        return [Outer.call(*self.tensors[1:], y, x), None, None]


class _Pattern:
    """The part of a CSR that is not a leaf. Pytrees compare it to see if two structures match."""

    def __init__(self, matrix: CSR) -> None:
        self.crow, self.col = without_grad_wrappers(matrix.crow), without_grad_wrappers(matrix.col)
        self.columns = matrix._columns

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Pattern) or self.columns != other.columns:
            return False
        pairs = ((self.crow, other.crow), (self.col, other.col))
        return all(a is b or (a.device == b.device and torch.equal(a, b)) for a, b in pairs)

    def __hash__(self) -> int:
        return hash(self.columns)


def _unflatten(leaves: Iterable[Any], pattern: _Pattern) -> CSR:
    matrix = object.__new__(CSR)  # unchecked: a leaf may be anything, such as vmap's in_dims
    (matrix.values,) = leaves
    matrix.crow, matrix.col, matrix._columns = pattern.crow, pattern.col, pattern.columns
    return matrix


pytree.register_pytree_node(
    CSR,
    lambda matrix: ([matrix.values], _Pattern(matrix)),
    _unflatten,
    serialized_type_name="torch_ttcg.CSR",
    flatten_with_keys_fn=lambda matrix: (
        [(pytree.GetAttrKey("values"), matrix.values)],
        _Pattern(matrix),
    ),
)
