"""One call of the native solver, on operands whose shapes have been checked and folded."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ttcg._ops import arguments, cuda
from torch_ttcg._ops.arguments import Format, Matrix, Preconditioning, address
from torch_ttcg._ops.hooks import Apply, Communicator, Hooks, Product
from torch_ttcg._ops.library import DTYPE_CODES, native, plain
from torch_ttcg._status import METHODS

STORE_BYTES = 256 * 2**20  # the most that one team of `recycle` spends on directions

_ZERO, _EXTERNAL = Matrix(Format.ZERO), Matrix(Format.EXTERNAL)
_REPORT_ROWS = 4


class Stored(NamedTuple):
    """A dense matrix ``(*batch, n, n)``, or CSR values ``(*batch, nnz)`` with their pattern."""

    values: Tensor
    crow: Tensor | None = None
    col: Tensor | None = None
    adjoint: bool = False

    @property
    def batch(self) -> tuple[int, ...]:
        return self.values.shape[: -2 if self.col is None else -1]


class External(NamedTuple):
    """A matrix that Python multiplies by."""

    batch: tuple[int, ...]
    product: Product
    communicator: Communicator | None = None


Term = Stored | External | None


class Prepared(NamedTuple):
    """A preconditioner as the iteration takes it. With only a name it is none, or A0's Jacobi."""

    name: str | None
    diagonal: Tensor | None = None  # to divide by, (*batch, n)
    compiled: Any = None  # a native.Preconditioner
    function: Apply | None = None


class Systems(NamedTuple):
    """A(t) x(t) = b(t). Series of vectors are contiguous: ``(terms, *batch, columns, n)``."""

    terms: Sequence[Term]
    b: Tensor
    x0: Tensor | None
    order: int
    rtol: float
    atol: float
    maxiter: int
    # Takes the order, the iterate and each system's loss of orthogonality. Returns an Action.
    observer: Callable[[int, Tensor, Tensor], int] | None = None
    trace_length: int = 0


class Outcome(NamedTuple):
    x: Tensor
    report: Tensor  # status, iterations, products and the status's order: (4, *batch, columns)
    residual: Tensor  # (order + 1, *batch, columns)
    worst: int | None  # the highest status, unless knowing it would mean waiting for a device
    trace: Tensor | None  # alpha and beta of order 0: (*batch, columns, trace_length, 2)


def iterate(systems: Systems, method: str, preconditioner: Prepared) -> Outcome:
    b, order, first = systems.b, systems.order, systems.terms[0]
    shape = b.shape[1:]
    batch, (columns, n) = shape[:-2], shape[-2:]
    communicator = first.communicator if isinstance(first, External) else None
    global_n = communicator.global_n if communicator else n

    x = b.new_empty((order + 1, *shape))
    report = b.new_empty((_REPORT_ROWS, *batch, columns), dtype=torch.int64)
    residual = b.new_empty((order + 1, *batch, columns), dtype=b.dtype.to_real())
    trace = orthogonality = hooks = None
    if systems.trace_length:
        trace = b.new_zeros((*batch, columns, systems.trace_length, 2), dtype=torch.float64)
    if not global_n or not report.numel():
        return Outcome(x, report.zero_(), residual.zero_(), 0, trace)

    held: list[Tensor] = []  # copies that native code reads
    matrices = [_describe(term, batch, held) for term in systems.terms]
    on_cuda = cuda.serves(b)
    if on_cuda or systems.observer or preconditioner.function or _EXTERNAL in matrices:
        products = [t.product if isinstance(t, External) else None for t in systems.terms]
        in_step = (*batch, 1 if method == "recycle" else columns, n)
        hooks = Hooks(b, in_step, products, preconditioner.function, None, communicator)
        if observer := systems.observer:
            lost = orthogonality = b.new_zeros((*batch, columns), dtype=torch.float64)
            x.zero_()
            hooks.observer = lambda current: observer(current, x, lost)

    diagonal, batched = None, False
    if preconditioner.diagonal is not None:
        diagonal, batched = _per_matrix(preconditioner.diagonal, 1, batch)
    problem = arguments.Problem(
        DTYPE_CODES[b.dtype],
        n,
        global_n,
        math.prod(batch),
        columns,
        order,
        b.shape[0],
        0 if systems.x0 is None else systems.x0.shape[0],
        METHODS.index(method),
        _preconditioning(preconditioner),
        systems.rtol,
        systems.atol,
        systems.maxiter,
        STORE_BYTES,
        orthogonality is not None,
        b.data_ptr(),
        address(systems.x0),
        address(diagonal),
        n if batched else 0,
        x.data_ptr(),
        report.data_ptr(),
        residual.data_ptr(),
        address(orthogonality),
        address(trace),
        systems.trace_length,
        communicator.first_row if communicator else 0,
    )
    if on_cuda:
        assert hooks is not None
        if preconditioner.compiled is not None:
            raise ValueError(f"the preconditioner was built for the CPU, but b is on {b.device}")
        matmuls = [
            cuda.dense_product(t.values, t.adjoint, hooks.shape[-2])
            if isinstance(t, Stored) and t.col is None
            else None
            for t in systems.terms
        ]
        worst = cuda.solve(
            problem, matrices, hooks, matmuls, in_one_launch(systems, method), report
        )
        return Outcome(x, report, residual, worst, trace)
    distributed, threads = communicator is not None, torch.get_num_threads()
    worst = native.solve(problem, matrices, preconditioner.compiled, hooks, distributed, threads)
    return Outcome(x, report, residual, worst, trace)


def in_one_launch(systems: Systems, method: str) -> bool:
    """Whether the solve is a single CUDA kernel, if its preconditioner is at most a diagonal."""
    b, first = systems.b, systems.terms[0]
    if not cuda.serves(b) or not isinstance(first, Stored) or systems.observer:
        return False
    if any(isinstance(term, External) for term in systems.terms):
        return False
    nnz = None if first.col is None else len(first.col)
    columns = 1 if method == "recycle" else b.shape[-2]
    matrices = math.prod(b.shape[1:-2])
    return cuda.capturing(b) or cuda.suits_blocks(b.shape[-1], nnz, matrices, columns)


def _preconditioning(preconditioner: Prepared) -> int:
    if preconditioner.diagonal is not None:
        return Preconditioning.DIAGONAL
    if preconditioner.compiled is not None or preconditioner.function is not None:
        return Preconditioning.GENERAL
    return Preconditioning.JACOBI if preconditioner.name else Preconditioning.NONE


def _per_matrix(values: Tensor, axes: int, batch: Sequence[int]) -> tuple[Tensor, bool]:
    """Contiguous values for each batch entry, or once if all share them; and which it is."""
    if values.ndim == axes:
        return plain(values), False
    values = values.expand(*batch, *values.shape[-axes:])
    if all(size == 1 or not step for size, step in zip(batch, values.stride(), strict=False)):
        return plain(values[(0,) * len(batch)]), False
    return plain(values), True


def _describe(term: Term, batch: Sequence[int], held: list[Tensor]) -> Matrix:
    if not isinstance(term, Stored):
        return _ZERO if term is None else _EXTERNAL
    if term.crow is not None and term.col is not None:
        crow, col = arguments.native_pattern(term.crow, term.col)
        values, batched = _per_matrix(term.values, 1, batch)
        adjoint = term.adjoint
        if adjoint and cuda.serves(values):
            (crow, col, values), adjoint = cuda.adjoint_of(crow, col, values, len(crow) - 1), False
        held += (crow, col, values)
        return arguments.csr_matrix(crow, col, values, batched, adjoint)

    values, transposed, conjugated = term.values, term.adjoint, term.adjoint
    if values.is_conj():
        values, conjugated = values.conj(), not conjugated
    if not values.is_contiguous() and values.stride(-2) == 1:
        values, transposed = values.mT, not transposed
    values, batched = _per_matrix(values, 2, batch)
    held.append(values)
    stride = values.shape[-1] ** 2 if batched else 0
    return Matrix(Format.DENSE, transposed, conjugated, False, values.data_ptr(), stride)
