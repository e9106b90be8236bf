"""The Cholesky factor: see csrc/cpu/preconditioners/cholesky/cholesky.h."""

from torch_ttcg._preconditioners.cholesky.factor import Cholesky, cholesky

__all__ = ["Cholesky", "cholesky"]
