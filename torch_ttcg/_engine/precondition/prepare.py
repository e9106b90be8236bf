"""From a preconditioner's name or tensors to what the iteration takes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._engine.precondition import lowrank, multigrid, nystrom
from torch_ttcg._engine.precondition.base import Inverse
from torch_ttcg._ops import cuda
from torch_ttcg._ops.iterate import External, Prepared, Stored, Systems
from torch_ttcg._ops.sparse import csr_product

KINDS: dict[str, type[Inverse]] = {"amg": multigrid.Cycle, "lowrank": lowrank.Woodbury}


class Ready:
    """An inverse, with the compiled forms that the solves of one call have asked for."""

    def __init__(self, inverse: Inverse) -> None:
        self.inverse = inverse
        self._compiled: dict[Any, Any] = {}

    def for_systems(self, systems: Systems) -> Prepared:
        inverse, b = self.inverse, systems.b
        inverse.check_serves(b.shape[-1], b)
        if not runs_compiled(b):
            return Prepared(inverse.name, function=inverse)
        key = b.shape[1:-2], b.dtype
        if key not in self._compiled:
            self._compiled[key] = inverse.compile(b)
        return Prepared(inverse.name, compiled=self._compiled[key].handle)


def runs_compiled(b: Tensor) -> bool:
    return not cuda.serves(b)


def load(name: str, tensors: Sequence[Tensor]) -> Inverse:
    return KINDS[name].from_tensors(tensors)


def build(name: str, systems: Systems, diagonal: Tensor | None) -> Inverse:
    """For the systems' A0. ``diagonal`` is a MatrixFree's."""
    first, b = systems.terms[0], systems.b
    assert first is not None
    if name == "amg":
        return multigrid.set_up(first)
    if isinstance(first, Stored) and first.col is None:
        approximation = nystrom.from_rows(first.values.detach(), None)
        assert approximation is not None
    else:
        like = b.new_empty((*first.batch, b.shape[-1], 1))
        approximation = nystrom.from_products(lambda x: _multiply(first, x), like, diagonal, None)
    return lowrank.invert(approximation)[0]


def _multiply(matrix: Stored | External, x: Tensor) -> Tensor:
    if isinstance(matrix, External):
        return matrix.product(x, True)
    with torch.no_grad():
        return csr_product(matrix.crow, matrix.col, matrix.values, x, x.shape[-2], False)
