"""Truncated Taylor arithmetic: the type, its rules and its factorisations."""

from torch_ttcg._taylor import linalg  # noqa: F401  (registers its rules)
from torch_ttcg._taylor.norms import sobolev_norm, taylor_norm
from torch_ttcg._taylor.series import Taylor

__all__ = ["Taylor", "sobolev_norm", "taylor_norm"]
