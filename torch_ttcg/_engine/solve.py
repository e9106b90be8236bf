"""Runs a solve, and registers those on stored matrices as ``torch.ops.torch_ttcg.solve``.

Series of vectors have the shape ``(terms, *batch, n, k)``; the matrices' batches broadcast to it.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_ttcg._engine import checks, failures, strategy
from torch_ttcg._engine.options import Options, Snapshot, default_maxiter
from torch_ttcg._folding import Folding
from torch_ttcg._ops import cuda
from torch_ttcg._ops.hooks import Apply, Communicator
from torch_ttcg._ops.iterate import External, Outcome, Stored, Systems, Term
from torch_ttcg._ops.library import define, plain
from torch_ttcg._status import METHODS, PRECONDITIONERS, Status, make_info

# Takes the order, the iterate and each system's loss of orthogonality. Returns an Action.
Observer = Callable[[int, Tensor, Tensor], int]

# An op takes no Python objects, so this carries the set-up that one call's solves share.
KEPT: contextvars.ContextVar[dict[Any, Any] | None] = contextvars.ContextVar("kept", default=None)


class Result(NamedTuple):
    x: Tensor
    report: Tensor  # status, iterations, products and the status's order: (4, *batch, k)
    residual: Tensor  # (order + 1, *batch, k)
    choice: Tensor  # see Info
    trace: Tensor | None  # alpha and beta of order 0: (*batch, k, trace_length, 2)


def solve(
    terms: Sequence[Term],
    b: Tensor,
    x0: Tensor | None,
    snapshot: Snapshot,
    options: Options,
    preconditioner: Apply | None = None,
    observer: Observer | None = None,
    trace_length: int = 0,
) -> Result:
    checks.check_options(options)
    batch = checks.matrix_batch(terms, b, x0, snapshot, options.order)
    shape, first = b.shape, terms[0]
    folding = Folding(batch, shape[1:-2], shape[-1])
    communicator = first.communicator if isinstance(first, External) else None
    n = communicator.global_n if communicator else shape[-2]
    single = b.dtype in (torch.float32, torch.complex64)
    systems = Systems(
        terms[: options.order + 1],
        plain(folding.fold(b).mT),
        None if x0 is None else plain(folding.fold(x0).mT),
        options.order,
        (1e-5 if single else 1e-10) if options.rtol is None else options.rtol,
        options.atol,
        default_maxiter(n) if options.maxiter is None else min(options.maxiter, 2**62),
        observer and _unfolding(observer, folding),
        trace_length,
    )
    kept = KEPT.get()
    outcome, method, name = strategy.run(
        systems, options, snapshot, preconditioner, {} if kept is None else kept
    )
    if options.stage != "solve":
        outcome = _excuse_zero_columns(outcome, systems.b, communicator)
    if options.largest is not None:
        outcome = _mark_overflow(outcome, options.largest, communicator)

    x = folding.unfold(outcome.x.mT).contiguous()
    report, residual = _per_system(outcome.report, folding), _per_system(outcome.residual, folding)
    choice = _CHOICES[method, name].clone()
    trace = outcome.trace
    if trace is not None:
        trace = _per_system(trace.movedim((-2, -1), (0, 1)), folding).movedim((0, 1), (-2, -1))
    worst = outcome.worst
    if worst is None and options.check:
        if cuda.capturing(x):  # a CUDA graph cannot raise
            failed = report[0] >= int(failures.least_fatal(options))
            x.masked_fill_(failed.unsqueeze(-2), torch.nan)
        else:
            worst = int(report[0].max())
    if worst is not None and worst >= Status.LOW_ACCURACY:
        info = make_info(report, residual, choice, options.vector, options.series)
        failures.announce(info, report[3], options, systems.maxiter)
    return Result(x, report, residual, choice, trace)


_CHOICES = {
    (method, name): torch.tensor([i, j], device="cpu")
    for i, method in enumerate(METHODS)
    for j, name in enumerate(PRECONDITIONERS)
}


def _per_system(values: Tensor, folding: Folding) -> Tensor:
    if folding.batch == folding.matrix_batch:
        return values
    return folding.unfold(values.unsqueeze(-2)).squeeze(-2).contiguous()


def _unfolding(observer: Observer, folding: Folding) -> Observer:
    def observe(order: int, x: Tensor, lost: Tensor) -> int:
        return observer(order, folding.unfold(x.mT).clone(), _per_system(lost, folding).clone())

    return observe


def _in_any_row(flags: Tensor, communicator: Communicator | None) -> Tensor:
    found = flags.any(-1)
    if communicator is None:
        return found
    counts = found.to("cpu", torch.float64).flatten()
    communicator.reduce(counts)
    return (counts > 0).reshape(found.shape).to(found.device)


def _excuse_zero_columns(outcome: Outcome, b: Tensor, communicator: Communicator | None) -> Outcome:
    """A system that failed in ``solve_ex``, and that the loss leaves out, has a zero derivative."""
    if outcome.worst is not None and outcome.worst < Status.MAXITER:
        return outcome
    excused = ~_in_any_row(b != 0, communicator).any(0) & (outcome.report[0] != Status.BAD_INDEX)
    outcome.x.masked_fill_(excused.unsqueeze(-1), 0)
    outcome.report[0].masked_fill_(excused, Status.CONVERGED)
    return _judged_again(outcome)


def _mark_overflow(outcome: Outcome, largest: float, communicator: Communicator | None) -> Outcome:
    overflows = _in_any_row(outcome.x.abs() > largest, communicator)
    found, orders = overflows.max(0)
    outcome.report[0].masked_fill_(found, Status.NON_FINITE)
    outcome.report[3].copy_(torch.where(found, orders, outcome.report[3]))
    return _judged_again(outcome)


def _judged_again(outcome: Outcome) -> Outcome:
    known = outcome.worst is not None and outcome.report.numel() > 0
    return outcome._replace(worst=int(outcome.report[0].max())) if known else outcome


def call_op(
    terms: Sequence[Any], b: Tensor, x0: Tensor | None, snapshot: Snapshot, options: Options
) -> Any:
    """``solve`` on terms that are ``Stored`` or None, through torch's dispatcher."""
    values, crow, col = ([None if term is None else term[i] for term in terms] for i in range(3))
    diagonal, built = snapshot.diagonal, list(snapshot.built)
    return solve_stored(values, crow, col, terms[0].adjoint, b, x0, diagonal, built, *options)


def read_arguments(
    values: list[Tensor | None],
    crow: list[Tensor | None],
    col: list[Tensor | None],
    adjoint: bool,
    b: Tensor,
    x0: Tensor | None,
    diagonal: Tensor | None,
    built: list[Tensor],
    *options: Any,
) -> tuple[list[Stored | None], Tensor, Tensor | None, Snapshot, Options]:
    """The op's arguments as ``solve`` takes them."""
    if not len(values) == len(crow) == len(col):
        raise ValueError("values, crow and col must each have one entry per coefficient of A")
    if not values or values[0] is None:
        raise ValueError("A needs a constant term, which is positive definite")
    if any((rows is None) != (columns is None) for rows, columns in zip(crow, col, strict=True)):
        raise ValueError("a CSR matrix needs both crow and col")
    terms = [
        None if entries is None else Stored(entries, rows, columns, adjoint)
        for entries, rows, columns in zip(values, crow, col, strict=True)
    ]
    return terms, b, x0, Snapshot(diagonal, built), Options(*options)


def _kernel(*arguments: Any) -> tuple[Any, ...]:
    return solve(*read_arguments(*arguments))[:4]


def empty_result(b: Tensor, order: int) -> tuple[Tensor, ...]:
    """The outputs' shapes and dtypes, for tracing and for meta tensors."""
    systems = (*b.shape[1:-2], b.shape[-1])
    return (
        b.new_empty((order + 1, *b.shape[1:])),
        b.new_empty((4, *systems), dtype=torch.int64),
        b.new_empty((order + 1, *systems), dtype=b.dtype.to_real()),
        torch.empty(2, dtype=torch.int64, device="meta" if b.is_meta else "cpu"),
    )


def _fake(*arguments: Any) -> tuple[Tensor, ...]:
    terms, b, x0, snapshot, options = read_arguments(*arguments)
    checks.matrix_batch(terms, b, x0, snapshot, options.order)
    return empty_result(b, options.order)


solve_stored = define(
    "solve(Tensor?[] values, Tensor?[] crow, Tensor?[] col, bool adjoint, Tensor b, Tensor? x0,"
    " Tensor? diagonal, Tensor[] built, int order, str method, str preconditioner, float? rtol,"
    " float atol, SymInt? maxiter, str on_maxiter, bool check, float? largest, str stage,"
    " bool vector, bool series) -> (Tensor, Tensor, Tensor, Tensor)",
    _kernel,
    _fake,
)
