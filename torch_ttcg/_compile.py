"""How a solve enters ``torch.compile`` and ``torch.export``: as one op, with every derivative.

Dynamo refuses a Function that has a ``jvp``, and an export drops a Function's rules. So the graph
gets the op, and the op calls the Function. An op takes only tensors and plain values, so a solve
that calls Python breaks the graph.
"""

from typing import Any

import torch
from torch import Tensor

from torch_ttcg._autograd import Outputs, Series, Settings, solve_series
from torch_ttcg._engine import solve as engine
from torch_ttcg._engine.options import Snapshot
from torch_ttcg._function import differentiate_op
from torch_ttcg._operators.base import Coefficient
from torch_ttcg._operators.csr import CsrCoefficient
from torch_ttcg._operators.dense import DenseCoefficient


def solve_stored(
    A: Series, b: Tensor, x0: Tensor | None, snapshot: Snapshot, settings: Settings
) -> Outputs:
    if not torch.compiler.is_compiling():
        return solve_series(A, b, x0, snapshot, settings)
    terms = [None if matrix is None else matrix.term() for matrix in A]
    return engine.call_op(terms, b, x0, snapshot, settings.options)


def _differentiable_solve(*arguments: Any) -> Outputs:
    terms, b, x0, snapshot, options = engine.read_arguments(*arguments)
    A = [None if term is None else _coefficient(*term) for term in terms]
    return solve_series(A, b, x0, snapshot, Settings(options))


def _coefficient(values: Tensor, crow: Any, col: Any, adjoint: bool) -> Coefficient:
    matrix = DenseCoefficient(values) if col is None else CsrCoefficient(values, crow, col)
    return matrix.adjoined() if adjoint else matrix


differentiate_op(engine.solve_stored, _differentiable_solve)
