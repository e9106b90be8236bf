"""Conjugate gradients in truncated Taylor arithmetic, for PyTorch."""

from torch_ttcg import callbacks, distributed, nn, optim, precondition
from torch_ttcg._callback import Action, State
from torch_ttcg._drivers import (
    LogdetInfo,
    Result,
    Termination,
    ggn_operator,
    hessian_operator,
    least_squares,
    logdet,
    logdet_ex,
    lstsq,
    minimize,
    ravel,
    root,
)
from torch_ttcg._operators.csr import CSR
from torch_ttcg._operators.matrix_free import MatrixFree
from torch_ttcg._solve import solve, solve_ex, taylor_solve, taylor_solve_ex
from torch_ttcg._solver import Solver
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
    "LogdetInfo",
    "MatrixFree",
    "Pade",
    "Result",
    "Solver",
    "State",
    "Status",
    "Taylor",
    "Termination",
    "callbacks",
    "derivative_tensor",
    "distributed",
    "functional_call",
    "ggn_operator",
    "hessian",
    "hessian_operator",
    "jet",
    "least_squares",
    "logdet",
    "logdet_ex",
    "lstsq",
    "minimize",
    "nn",
    "optim",
    "precondition",
    "ravel",
    "root",
    "sobolev_norm",
    "solve",
    "solve_ex",
    "taylor_norm",
    "taylor_solve",
    "taylor_solve_ex",
]
