"""How a solve enters ``torch.compile``.

Dynamo refuses a Function that has a ``jvp``, but need not look inside one that is allowed in the
graph. That takes only tensors and plain values, so a solve that calls Python breaks the graph.
"""

from typing import Any

import torch
from torch import Tensor

from torch_ttcg._autograd import Outputs, Series, Settings, solve_series
from torch_ttcg._engine.options import Options, Snapshot
from torch_ttcg._operators.csr import CsrCoefficient
from torch_ttcg._operators.dense import DenseCoefficient


def solve_while_tracing(
    A: Series, b: Tensor, x0: Tensor | None, snapshot: Snapshot, settings: Settings
) -> Outputs:
    arrays = [None if matrix is None else list(matrix.tensors) for matrix in A]
    return _in_graph(arrays, b, x0, snapshot.diagonal, list(snapshot.built), *settings.options)


@torch.compiler.allow_in_graph
def _in_graph(
    arrays: list[list[Any] | None],
    b: Tensor,
    x0: Tensor | None,
    diagonal: Tensor | None,
    built: list[Tensor],
    *options: Any,
) -> Outputs:
    A = [
        None if own is None else DenseCoefficient(*own) if len(own) == 1 else CsrCoefficient(*own)
        for own in arrays
    ]
    return solve_series(A, b, x0, Snapshot(diagonal, built), Settings(Options(*options)))
