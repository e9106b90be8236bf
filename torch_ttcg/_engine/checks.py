"""Checks a solve's operands against each other. Anyone may call the op, so it trusts none."""

from collections.abc import Sequence

from torch import Tensor

from torch_ttcg._folding import Shape, broadcast
from torch_ttcg._ops.arguments import check_alike, check_pattern
from torch_ttcg._ops.iterate import Stored, Term
from torch_ttcg._ops.library import DTYPE_CODES
from torch_ttcg._preconditioners.base import Preconditioner


def matrix_batch(
    terms: Sequence[Term], b: Tensor, x0: Tensor | None, given: Preconditioner | None, order: int
) -> Shape:
    """The batch shape of the matrices and the preconditioner together, once all operands fit."""
    shape = b.shape
    if b.dtype not in DTYPE_CODES:
        raise TypeError(f"b must be float32, float64, complex64 or complex128; got {b.dtype}")
    if len(shape) < 3 or not 1 <= shape[0] <= order + 1:
        raise ValueError(
            f"b must have shape (terms, *batch, n, k), with 1 to {order + 1} terms; got {shape}"
        )
    n, batches = shape[-2], []
    for term in filter(None, terms):
        if isinstance(term, Stored):
            _check_stored(term, b, n)
        if batch := term.batch:
            batches.append(batch)
    if x0 is not None:
        check_alike("x0", x0, b)
        if x0.shape[1:] != shape[1:] or x0.shape[0] > order + 1:
            raise ValueError(f"x0 must have the solution's shape; got {tuple(x0.shape)}")
    if given is not None and given._built:
        batches.append(given.shape[:-2])
    if not batches:
        return ()
    batch = broadcast(batches)
    if broadcast((batch, shape[1:-2])) != shape[1:-2]:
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
