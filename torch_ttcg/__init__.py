"""Conjugate gradients in truncated Taylor arithmetic, for PyTorch."""

from torch_ttcg import callbacks, precondition
from torch_ttcg._callback import Action, State
from torch_ttcg._operators.csr import CSR
from torch_ttcg._operators.matrix_free import MatrixFree
from torch_ttcg._solve import solve, solve_ex, taylor_solve, taylor_solve_ex
from torch_ttcg._status import AccuracyWarning, ConvergenceError, ConvergenceWarning, Info, Status
from torch_ttcg._taylor import (
    Pade,
    Taylor,
    derivative_tensor,
    functional_call,
    hessian,
    jet,
    sobolev_norm,
    taylor_norm,
)

__all__ = [
    "CSR",
    "AccuracyWarning",
    "Action",
    "ConvergenceError",
    "ConvergenceWarning",
    "Info",
    "MatrixFree",
    "Pade",
    "State",
    "Status",
    "Taylor",
    "callbacks",
    "derivative_tensor",
    "functional_call",
    "hessian",
    "jet",
    "precondition",
    "sobolev_norm",
    "solve",
    "solve_ex",
    "taylor_norm",
    "taylor_solve",
    "taylor_solve_ex",
]
