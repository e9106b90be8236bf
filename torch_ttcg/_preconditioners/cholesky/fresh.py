"""The factor of a solve's own A0, on the CPU. It crosses no op, so it is never packed."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._operators.base import Coefficient
from torch_ttcg._ops.arguments import Matrix
from torch_ttcg._ops.library import DTYPE_CODES, native
from torch_ttcg._preconditioners.base import Preconditioner
from torch_ttcg._preconditioners.cholesky import memory, numeric


class Fresh(Preconditioner):
    def __init__(self, matrix: Matrix, b: Tensor, kept: dict[str, Any]) -> None:
        (_, *batch, _, n), dtype, threads = b.shape, b.dtype, torch.get_num_threads()
        matrices = math.prod(batch)
        self._compiled = native.quick_factor(matrix, DTYPE_CODES[dtype], n, matrices, threads)
        if self._compiled:
            return
        limit = memory.default_limit()
        found, structure = numeric.factorise(matrix, n, dtype, matrices, kept, limit)
        self._found = found  # which the compiled form goes on reading
        self._has_failed = bool(found.worst and found.breakdowns.min() == numeric.Breakdown.FAILED)
        count, size = found.scales.shape
        self._compiled = native.cholesky(
            dtype=DTYPE_CODES[dtype],
            n=n,
            size=size,
            factors=found.scales,
            entries=list(range(count)) * (matrices // count),
            exact=not found.worst,
            threads=threads,
            **numeric.describe(structure, found.values),
        )

    def _prepare(self, b: Tensor) -> Any:
        return self._compiled


def describe_matrix(matrix: Coefficient, batch: tuple[int, ...]) -> Matrix:
    """A Hermitian matrix as native code takes it."""
    matrix = matrix.adjoined() if matrix.adjoint else matrix
    return matrix.describe(matrix.tensors[0].new_empty((matrix.shape[-1], 0)), batch)
