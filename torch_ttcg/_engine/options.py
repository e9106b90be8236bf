"""The options of one solve, and the preconditioner data that goes with it."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Options(NamedTuple):
    """Plain values only, in the order of the op's schema."""

    order: int = 0
    method: str = "auto"
    preconditioner: str = "auto"  # or "none", "jacobi", "amg", "lowrank" or "callable"
    rtol: float | None = None
    atol: float = 0.0
    maxiter: int | None = None
    on_maxiter: str = "raise"
    check: bool = True  # whether a failure raises
    largest: float | None = None  # in the dtype that the result will be cast to
    # For messages and `info`: which pass this is, and the shape in which the user asked.
    stage: str = "solve"
    vector: bool = False
    series: bool = False


def default_maxiter(n: int) -> int:
    return max(1000, 50 * n)


class Snapshot(NamedTuple):
    """What a preconditioner is made from, if not from a stored A0."""

    diagonal: Tensor | None = None  # (*batch, n)
    # The tensors of a built "amg" or "lowrank". The first has the batch shape it was built for.
    built: Sequence[Tensor] = ()
