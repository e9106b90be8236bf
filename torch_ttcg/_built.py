"""A preconditioner that was built ahead of the solve."""

from collections.abc import Sequence

from torch import Tensor


class Preconditioner:
    """A snapshot of a matrix, which serves any A of that size. Made by ``ttcg.precondition``."""

    _name: str
    _diagonal: Tensor | None = None
    _built: Sequence[Tensor] = ()
