"""Checks a solve's operands against each other. Anyone may call the op, so it trusts none."""

from collections.abc import Sequence

from torch import Tensor

from torch_ttcg._engine.options import Options, Snapshot
from torch_ttcg._folding import Shape, broadcast
from torch_ttcg._ops.arguments import check_alike, check_pattern
from torch_ttcg._ops.iterate import Stored, Term
from torch_ttcg._ops.library import DTYPE_CODES
from torch_ttcg._status import METHODS

HIGHEST_ORDER = 1000


def check_options(options: Options) -> None:
    if not 0 <= options.order <= HIGHEST_ORDER:
        raise ValueError(f"order must be between 0 and {HIGHEST_ORDER}; got {options.order}")
    if options.method != "auto" and options.method not in METHODS:
        raise ValueError(
            f'method must be "auto", "sequential", "recycle" or "ttcg"; got {options.method!r}'
        )
    if options.on_maxiter not in ("raise", "warn", "ignore"):
        raise ValueError(
            f'on_maxiter must be "raise", "warn" or "ignore"; got {options.on_maxiter!r}'
        )
    for name, value in (("rtol", options.rtol), ("atol", options.atol)):
        if value is not None and not 0 <= value < float("inf"):
            raise ValueError(f"{name} must be a finite number, at least 0; got {value}")
    if options.maxiter is not None and options.maxiter < 0:
        raise ValueError(f"maxiter must be at least 0; got {options.maxiter}")


def matrix_batch(
    terms: Sequence[Term], b: Tensor, x0: Tensor | None, snapshot: Snapshot, order: int
) -> Shape:
    """The batch shape of the matrices and the preconditioner together, once all operands fit."""
    shape = b.shape
    if b.dtype not in DTYPE_CODES:
        raise TypeError(f"b must be float32, float64, complex64 or complex128; got {b.dtype}")
    if len(shape) < 3 or not 1 <= shape[0] <= order + 1:
        raise ValueError(
            f"b must have shape (terms, *batch, n, k), with 1 to {order + 1} terms; got {shape}"
        )
    if not terms or terms[0] is None:
        raise ValueError("A needs a constant term, which is positive definite")
    n, batches = shape[-2], []
    for term in terms:
        if isinstance(term, Stored):
            _check_stored(term, b, n)
        if term is not None:
            batches.append(term.batch)
    if x0 is not None:
        check_alike("x0", x0, b)
        if x0.shape[1:] != shape[1:] or x0.shape[0] > order + 1:
            raise ValueError(f"x0 must have the solution's shape; got {tuple(x0.shape)}")
    if (diagonal := snapshot.diagonal) is not None:
        check_alike("the diagonal", diagonal, b, b.dtype.to_real())
        if diagonal.shape[-1:] != (n,):
            raise ValueError(
                f"the preconditioner's diagonal must have shape (*batch, {n}); got "
                f"{tuple(diagonal.shape)}"
            )
        batches.append(diagonal.shape[:-1])
    if snapshot.built:
        batches.append(snapshot.built[0].shape)
    batch = broadcast(batches)
    if batch and broadcast((batch, shape[1:-2])) != shape[1:-2]:
        raise ValueError(
            f"A and the preconditioner have batch shape {batch}, which does not broadcast to the "
            f"solution's, {tuple(shape[1:-2])}"
        )
    return batch


def _check_stored(term: Stored, b: Tensor, n: int) -> None:
    values, crow, col, _ = term
    check_alike("A", values, b)
    if crow is None or col is None:
        if values.shape[-2:] != (n, n):
            raise ValueError(f"A must have shape (*batch, {n}, {n}); got {tuple(values.shape)}")
        return
    check_pattern(crow, col, b.device)
    if crow.shape[0] != n + 1 or values.shape[-1:] != col.shape:
        raise ValueError(
            f"crow must have shape ({n + 1},) and values (*batch, {col.shape[0]}); got "
            f"{tuple(crow.shape)} and {tuple(values.shape)}"
        )
