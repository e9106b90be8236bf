"""One call of the native solver, on operands whose shapes have been checked and folded."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ttcg._ops import cuda
from torch_ttcg._ops.arguments import Matrix, csr_matrix
from torch_ttcg._ops.hooks import Communicator, Hooks, Product
from torch_ttcg._ops.library import DTYPE_CODES, METHODS, native, plain

STORE_BYTES = 256 * 2**20  # the most that one team spends on its method's store

_ZERO, _EXTERNAL = {"format": "zero"}, {"format": "external"}
_REPORT_ROWS = 4

# Takes the order, the iterate and each system's loss of orthogonality. Returns an Action.
Observer = Callable[[int, Tensor, Tensor], int]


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
    has_diagonal: bool = False
    communicator: Communicator | None = None


Term = Stored | External | None


@dataclasses.dataclass
class Systems:
    """A(t) x(t) = b(t). Series of vectors are contiguous: ``(terms, *batch, columns, n)``."""

    terms: Sequence[Term]
    matrices: Sequence[Matrix]  # the same, from `describe`
    b: Tensor
    x0: Tensor | None
    order: int
    rtol: float
    atol: float
    maxiter: int
    observer: Observer | None = None
    trace_length: int = 0
    packed: Any = None  # from `pack`, for a sparse A0 on the CPU
    store: Any = None  # a native.KeptStore, where the method finds what earlier solves have left
    extends_store: bool = False

    @property
    def solves(self) -> int:
        """For each matrix of the batch."""
        return self.b.shape[-2] * (self.order + 1)

    def sizes(self) -> dict[str, Any]:
        """The arguments that every native call on these systems takes."""
        _, *batch, columns, n = self.b.shape
        return {
            "dtype": DTYPE_CODES[self.b.dtype],
            "n": n,
            "matrices": math.prod(batch),
            "columns": columns,
            "coefficients": self.matrices,
            "threads": torch.get_num_threads(),
            "packed": self.packed,
        }


class Outcome(NamedTuple):
    x: Tensor
    report: Tensor  # status, iterations, products and the status's order: (4, *batch, columns)
    residual: Tensor  # (order + 1, *batch, columns)
    worst: int | None  # the highest status, unless knowing it would mean waiting for a device
    trace: Tensor | None  # alpha and beta of order 0: (*batch, columns, trace_length, 2)


def iterate(systems: Systems, method: str, preconditioner: Any) -> Outcome:
    """``preconditioner`` is None, or what the ``_prepare`` of one has returned."""
    b, x0, order, first = systems.b, systems.x0, systems.order, systems.terms[0]
    (terms, *batch, columns, n), dtype, device = b.shape, b.dtype, b.device
    communicator = first.communicator if isinstance(first, External) else None
    x = torch.empty(order + 1, *batch, columns, n, dtype=dtype, device=device)
    report = torch.empty(_REPORT_ROWS, *batch, columns, dtype=torch.int64, device=device)
    residual = torch.empty(order + 1, *batch, columns, dtype=dtype.to_real(), device=device)
    trace = None
    if systems.trace_length:
        trace = b.new_zeros((*batch, columns, systems.trace_length, 2), dtype=torch.float64)
    if not (communicator.global_n if communicator else n) or not report.numel():
        return Outcome(x, report.zero_(), residual.zero_(), 0, trace)

    problem = {
        **systems.sizes(),
        **_preconditioning(preconditioner, batch),
        "global_n": n,
        "method": method,
        "order": order,
        "rtol": systems.rtol,
        "atol": systems.atol,
        "maxiter": systems.maxiter,
        "rhs": b,
        "rhs_terms": terms,
        "solution": x,
        "report": report,
        "residual": residual,
        "store_bytes": STORE_BYTES,
    }
    if x0 is not None:
        problem.update(guess=x0, guess_terms=x0.shape[0])
    if trace is not None:
        problem.update(trace=trace, trace_length=systems.trace_length)
    if systems.store is not None:
        problem.update(store=systems.store, extends_store=systems.extends_store)
    if communicator:
        problem.update(
            distributed=True, global_n=communicator.global_n, first_row=communicator.first_row
        )

    on_cuda, function = cuda.serves(b), preconditioner if callable(preconditioner) else None
    if on_cuda or systems.observer or function or _EXTERNAL in systems.matrices:
        products = [t.product if isinstance(t, External) else None for t in systems.terms]
        in_step = (*batch, _columns_in_step(method, columns), n)
        hooks = problem["hooks"] = Hooks(b, in_step, products, function, None, communicator)
        if observer := systems.observer:
            lost = problem["orthogonality"] = b.new_zeros((*batch, columns), dtype=torch.float64)
            x.zero_()
            hooks.observer = lambda current: observer(current, x, lost)
    if not on_cuda:
        return Outcome(x, report, residual, native.solve(problem), trace)
    matmuls = [
        cuda.dense_product(t.values, t.adjoint, hooks.shape[-2])
        if isinstance(t, Stored) and t.col is None
        else None
        for t in systems.terms
    ]
    worst = cuda.solve(hooks, matmuls, in_one_launch(systems, method), problem)
    return Outcome(x, report, residual, worst, trace)


def pack(systems: Systems, previous: Any) -> Any:
    """Check a sparse A0's pattern and copy it, unless it is that of the ``previous`` result."""
    return native.pack(previous=previous, **systems.sizes())


def in_one_launch(systems: Systems, method: str) -> bool:
    """Whether the solve is a single CUDA kernel, if its preconditioner is at most a diagonal."""
    b, nnz = systems.b, systems.matrices[0].get("nnz")
    if not cuda.serves(b) or systems.observer or _EXTERNAL in systems.matrices:
        return False
    matrices, columns = math.prod(b.shape[1:-2]), _columns_in_step(method, b.shape[-2])
    return cuda.capturing(b) or cuda.suits_blocks(b.shape[-1], nnz, matrices, columns)


def _columns_in_step(method: str, columns: int) -> int:
    return 1 if METHODS[method]["columns_in_turn"] else columns


def _preconditioning(prepared: Any, batch: Sequence[int]) -> dict[str, Any]:
    if prepared is None or isinstance(prepared, str):
        return {"preconditioning": prepared or "none"}
    if isinstance(prepared, Tensor):
        diagonal, batched = _per_matrix(prepared, 1, batch)
        stride = diagonal.shape[-1] if batched else 0
        return {"preconditioning": "diagonal", "diagonal": diagonal, "diagonal_stride": stride}
    return {
        "preconditioning": "general",
        "preconditioner": None if callable(prepared) else prepared,
    }


def _per_matrix(values: Tensor, axes: int, batch: Sequence[int]) -> tuple[Tensor, bool]:
    """Contiguous values for each batch entry, or once if all share them; and which it is."""
    if values.ndim == axes:
        return plain(values), False
    values = values.expand(*batch, *values.shape[-axes:])
    shared = all(size == 1 or not step for size, step in zip(batch, values.stride(), strict=False))
    if shared and all(batch):
        return plain(values[(0,) * len(batch)]), False
    return plain(values), True


def describe(term: Term, batch: Sequence[int]) -> Matrix:
    """The term as native code reads it, for systems of this batch shape."""
    if not isinstance(term, Stored):
        return _ZERO if term is None else _EXTERNAL
    values, crow, col, adjoint = term
    if crow is not None and col is not None:
        values, batched = _per_matrix(values, 1, batch)
        if adjoint and cuda.serves(values):
            (crow, col, values), adjoint = cuda.adjoint_of(crow, col, values, len(crow) - 1), False
        return csr_matrix(crow, col, values, batched, adjoint)

    transposed = conjugated = adjoint
    if values.is_conj():
        values, conjugated = values.conj(), not conjugated
    if not values.is_contiguous() and values.stride(-2) == 1:
        values, transposed = values.mT, not transposed
    values, batched = _per_matrix(values, 2, batch)
    return {
        "format": "dense",
        "values": values,
        "batch_stride": values.shape[-1] ** 2 if batched else 0,
        "transposed": transposed,
        "conjugated": conjugated,
    }
