"""The diagonal of A."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._folding import mapped_first
from torch_ttcg._operators.base import Coefficient
from torch_ttcg._ops.arguments import check_alike
from torch_ttcg._preconditioners.base import Preconditioner, build, normal_columns


def jacobi(A: Any) -> "Jacobi":
    """The diagonal of A, which a ``MatrixFree`` must have been given."""
    return build(Jacobi, A)


class Jacobi(Preconditioner):
    """The diagonal of A. Made by ``jacobi``."""

    __module__ = "torch_ttcg.precondition"
    _name = "jacobi"

    def __init__(self, diagonal: Tensor) -> None:
        self._diagonal, self._dtype = torch.real(diagonal).clone(), diagonal.dtype
        self.shape = torch.Size((*diagonal.shape, *diagonal.shape[-1:]))

    def __call__(self, residual: Tensor) -> Tensor:
        self._check_residual(residual)
        return (residual / self._diagonal.unsqueeze(-1)).to(residual.dtype)

    def logdet(self) -> Tensor:
        """Of the preconditioner's matrix: ``(*batch,)``."""
        return self._diagonal.log().sum(-1)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Gaussian columns ``(*batch, n, count)``, with the matrix as their covariance."""
        deviation = self._diagonal.sqrt()
        return deviation.unsqueeze(-1) * normal_columns(deviation, count, self._dtype, generator)

    @property
    def _built(self) -> list[Tensor]:  # type: ignore[override]
        return [self._diagonal]

    @classmethod
    def _build(cls, matrix: Coefficient, like: Tensor) -> "Jacobi":
        diagonal = matrix.diagonal()
        if diagonal is None:
            raise ValueError(
                "the Jacobi preconditioner needs the diagonal: give it to the MatrixFree"
            )
        batch = torch.broadcast_shapes(diagonal.shape[:-1], matrix.shape[:-2])
        diagonal = diagonal if like.is_complex() else torch.real(diagonal)
        return cls(diagonal.to(like.dtype).expand(*batch, -1))

    @classmethod
    def _can_build(cls, matrix: Coefficient) -> bool:
        return matrix.values is not None or matrix.diagonal() is not None

    @classmethod
    def _for_solve(cls, matrix: Coefficient, b: Tensor, kept: dict[str, Any]) -> Preconditioner:
        return _OwnDiagonal() if matrix.is_stored else cls._build(matrix, b)

    def _prepare(self, b: Tensor) -> Tensor:
        if self.shape[-1:] != b.shape[-1:]:
            raise ValueError(
                f"the preconditioner's diagonal must have shape (*batch, {b.shape[-1]}); got "
                f"{tuple(self._diagonal.shape)}"
            )
        diagonal = self._diagonal.to(b.dtype.to_real())
        check_alike("the diagonal", diagonal, b, diagonal.dtype)
        return diagonal

    def _mapped(self, tensors: Sequence[Tensor], dims: Sequence[Any], rank: int) -> "Jacobi":
        return Jacobi(mapped_first(tensors[0], dims[0], rank + 1))


class _OwnDiagonal(Preconditioner):
    """That of a stored A0, which the iteration reads as it checks the matrix."""

    def _prepare(self, b: Tensor) -> str:
        return "jacobi"
