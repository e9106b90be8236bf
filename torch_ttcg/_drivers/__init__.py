"""What the solver is for: optimisation, least squares, roots and log-determinants."""

from torch_ttcg._drivers.curvature import ggn_operator, hessian_operator
from torch_ttcg._drivers.determinant import LogdetInfo, logdet, logdet_ex
from torch_ttcg._drivers.linear import lstsq
from torch_ttcg._drivers.nonlinear import least_squares, minimize, root
from torch_ttcg._drivers.result import Result, Termination
from torch_ttcg._drivers.trees import ravel

__all__ = [
    "LogdetInfo",
    "Result",
    "Termination",
    "ggn_operator",
    "hessian_operator",
    "least_squares",
    "logdet",
    "logdet_ex",
    "lstsq",
    "minimize",
    "ravel",
    "root",
]
