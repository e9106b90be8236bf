"""Preconditioners that are built once and used in many solves: see docs/preconditioners.md.

Each is a snapshot of A, or of the constant term of a series, and is never differentiated.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torch_ttcg._built import Preconditioner
from torch_ttcg._checks import check_count, check_square
from torch_ttcg._engine.precondition import lowrank as _lowrank
from torch_ttcg._engine.precondition import multigrid as _multigrid
from torch_ttcg._engine.precondition import nystrom as _nystrom
from torch_ttcg._function import transformed
from torch_ttcg._operators.base import Coefficient, Operator
from torch_ttcg._operators.convert import listed_coefficients
from torch_ttcg._operators.dense import DenseCoefficient
from torch_ttcg._operators.dtypes import empty_like_matrix, widened
from torch_ttcg._precision import full_precision

__all__ = ["Jacobi", "LowRank", "Multigrid", "Preconditioner", "amg", "jacobi", "lowrank"]

_Builder = TypeVar("_Builder", bound=Callable[..., Preconditioner])


def __dir__() -> list[str]:
    return __all__


class Jacobi(Preconditioner):
    """The diagonal of A. Made by ``jacobi``."""

    _name = "jacobi"
    _diagonal: Tensor

    def __init__(self, diagonal: Tensor) -> None:
        self._diagonal, self._dtype = torch.real(diagonal).clone(), diagonal.dtype
        self.shape = torch.Size((*diagonal.shape, diagonal.shape[-1]))

    def __call__(self, residual: Tensor) -> Tensor:
        """The inverse, applied to ``(*batch, n, k)``."""
        self._check_residual(residual)
        return (residual / self._diagonal.unsqueeze(-1)).to(residual.dtype)

    def logdet(self) -> Tensor:
        """Of the preconditioner's matrix: ``(*batch,)``."""
        return self._diagonal.log().sum(-1)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Gaussian columns ``(*batch, n, count)``, with the matrix as their covariance."""
        deviation = self._diagonal.sqrt()
        return deviation.unsqueeze(-1) * _normal(deviation, count, self._dtype, generator)


class LowRank(Preconditioner):
    """A low-rank matrix plus a diagonal. Made by ``lowrank``."""

    _name = "lowrank"

    def __init__(self, approximation: _nystrom.Approximation, dtype: torch.dtype) -> None:
        inverse, self._logdet = _lowrank.invert(approximation)
        self._built, self._dtype = inverse.tensors(), dtype
        self._factor, self._noise = approximation.factor.clone(), approximation.diagonal
        self.shape = torch.Size((*self._noise.shape, self._noise.shape[-1]))

    @property
    def rank(self) -> int:
        return self._factor.shape[-2]

    @property
    def noise(self) -> Tensor:
        """The diagonal part: ``(*batch, n)``."""
        return self._noise.to(self._dtype.to_real(), copy=True)

    def __call__(self, residual: Tensor) -> Tensor:
        """The inverse, applied to ``(*batch, n, k)``."""
        self._check_residual(residual)
        inverse = _lowrank.Woodbury(*self._built)
        inverse.check_serves(residual.shape[-2], residual)
        return inverse(residual)

    def logdet(self) -> Tensor:
        """Of the preconditioner's matrix: ``(*batch,)``."""
        return self._logdet.to(self._dtype.to_real(), copy=True)

    def sample(self, count: int, generator: torch.Generator | None = None) -> Tensor:
        """Gaussian columns ``(*batch, n, count)``, with the matrix as their covariance."""
        factor, deviation = self._factor, self._noise.sqrt()
        smooth = factor.mH @ _normal(factor.sum(-1), count, factor.dtype, generator)
        rough = deviation.unsqueeze(-1) * _normal(deviation, count, factor.dtype, generator)
        return (smooth + rough).to(self._dtype)


class Multigrid(Preconditioner):
    """One V-cycle of smoothed aggregation. Made by ``amg``."""

    _name = "amg"
    _kept: _multigrid.Cycle | None = None  # left out of copies, which may be on another device

    def __init__(self, cycle: _multigrid.Cycle) -> None:
        self._built = cycle.tensors()
        self.shape = torch.Size((*cycle.scale.shape[:-1], cycle.scale.shape[-2]))

    @property
    def sizes(self) -> list[int]:
        """The unknowns on each level, from the finest; in a batch, those of its first matrix."""
        return self._cycle().sizes()

    def __call__(self, residual: Tensor) -> Tensor:
        """The cycle, applied to ``(*batch, n, k)``."""
        self._check_residual(residual)
        cycle = self._cycle()
        cycle.check_serves(residual.shape[-2], residual)
        return cycle(residual)

    def _cycle(self) -> _multigrid.Cycle:
        """A cycle remembers its levels, which must not outlive a transform or a trace."""
        if transformed() or torch.compiler.is_compiling():
            return _multigrid.Cycle(*self._built)
        if self._kept is None:
            self._kept = _multigrid.Cycle(*self._built)
        return self._kept

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_kept"}


def _on_all_processes(build: _Builder) -> _Builder:
    @functools.wraps(build)
    def builder(A: Any, *arguments: Any, **keywords: Any) -> Preconditioner:
        first = A[0] if isinstance(A, list | tuple) and A else A
        with first._building() if isinstance(first, Operator) else contextlib.nullcontext():
            return build(A, *arguments, **keywords)

    return cast(_Builder, builder)


@_on_all_processes
def jacobi(A: Any) -> Jacobi:
    """The diagonal of A, which a ``MatrixFree`` must have been given."""
    matrix = _constant_term(A)
    diagonal = matrix.diagonal()
    if diagonal is None:
        raise ValueError("the Jacobi preconditioner needs the diagonal: give it to the MatrixFree")
    diagonal = diagonal.detach().to(empty_like_matrix(matrix).dtype)
    return Jacobi(diagonal.expand(matrix.shape[:-1]))


@_on_all_processes
def amg(A: Any, near_nullspace: Tensor | None = None, block_size: int = 1) -> Multigrid:
    """Smoothed-aggregation multigrid, for sparse matrices from meshes and graphs.

    Args:
        A: a ``CSR``, or a sparse or dense tensor.
        near_nullspace: ``(n,)``, ``(n, k)`` or ``(*batch, n, k)``: vectors that A nearly takes to
            zero, such as the rigid motions in elasticity. By default, a constant for each of a
            node's unknowns.
        block_size: the number of unknowns at each node, which must be numbered together.
    """
    matrix = _constant_term(A)
    (*batch, n, _), block_size = matrix.shape, check_count("block_size", block_size, 1)
    if n % block_size:
        raise ValueError(f"block_size must divide n = {n}; got {block_size}")
    vectors = near_nullspace
    if vectors is not None:
        if not isinstance(vectors, Tensor):
            raise TypeError(f"near_nullspace must be a tensor; got {type(vectors).__name__}")
        if vectors.is_complex() and not empty_like_matrix(matrix).is_complex():
            raise TypeError("near_nullspace must be real, as A is")
        given, vectors = vectors.shape, vectors.unsqueeze(-1) if vectors.ndim == 1 else vectors
        if vectors.shape[:-1] not in ((n,), (*batch, n)) or not vectors.shape[-1]:
            raise ValueError(
                f"near_nullspace must have shape ({n},), ({n}, k) or (*batch, {n}, k), with A's "
                f"batch shape and k at least 1; got {tuple(given)}"
            )
        if not vectors.isfinite().all():
            raise ValueError("near_nullspace must be finite")
    return Multigrid(_multigrid.set_up(matrix.term(), vectors, block_size))


@_on_all_processes
@torch.no_grad()
def lowrank(A: Any, rank: int | None = None, *, like: Tensor | None = None) -> LowRank:
    """A low-rank matrix plus a diagonal, for kernel matrices and others whose spectrum decays.

    Args:
        A: any operator. Of a dense one only ``rank`` rows are read, and a few more; of any other,
            this takes ``2 rank`` products.
        rank: at most n. By default it grows until what is left of A is mostly noise.
        like: a tensor with the dtype and device of a ``MatrixFree``'s vectors, such as b. By
            default they are those of its params and its diagonal.
    """
    matrix = _constant_term(A)
    if rank is not None:
        rank = min(check_count("rank", rank), matrix.shape[-1])
    like = empty_like_matrix(matrix, like)
    with full_precision(like.device):
        diagonal = matrix.diagonal()
        if isinstance(matrix, DenseCoefficient):
            approximation = _nystrom.from_rows(matrix.values, rank)
            assert approximation is not None
        else:
            approximation = _nystrom.from_products(
                lambda x: matrix.apply(x).detach(),
                like.new_empty((*matrix.shape[:-1], 1)),
                None if diagonal is None else diagonal.detach(),
                rank,
            )
        built = LowRank(approximation, like.dtype)
    if diagonal is not None:  # the approximation is definite even where A is not, or is NaN
        built._logdet = built._logdet + 0 * torch.real(diagonal).log().sum(-1)
    return built


def _constant_term(A: Any) -> Coefficient:
    """Detached, and in single precision at least."""
    matrix = listed_coefficients(A, 0)[0]
    assert matrix is not None
    matrix = matrix.own_block()
    check_square(matrix.shape)
    values = matrix.values
    if values is not None and not (values.is_floating_point() or values.is_complex()):
        raise TypeError(f"A must have a floating-point or complex dtype; got {values.dtype}")
    detached = matrix.with_tensors([tensor.detach() for tensor in matrix.tensors])
    return widened(detached, torch.float32)


def _normal(
    like: Tensor, count: int, dtype: torch.dtype, generator: torch.Generator | None
) -> Tensor:
    shape = (*like.shape, check_count("count", count))
    device = like.device if generator is None else generator.device
    return torch.randn(shape, generator=generator, dtype=dtype, device=device).to(like.device)
