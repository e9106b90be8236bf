"""The inverse of F^H F + D, for F of few rows and D diagonal, by the Woodbury identity.

With S = D^(-1/2), T T^H = I + F S^2 F^H and W = T^-1 F S, it is S (I - W^H W) S. The difference
cancels as much as A is ill-conditioned, so everything here is in double precision.
"""

import dataclasses

import torch
from torch import Tensor

from torch_ttcg._engine.precondition.base import Inverse, batch_marker
from torch_ttcg._engine.precondition.nystrom import Approximation
from torch_ttcg._ops import precondition as compiled


@dataclasses.dataclass(frozen=True, eq=False)
class Woodbury(Inverse):
    name = "lowrank"

    basis: Tensor  # W, in its real form: (*batch, rank, n), or (*batch, 2 rank, 2 n)

    def compile(self, b: Tensor) -> compiled.Compiled:
        return compiled.lowrank(self.scale.flatten(-2), self.basis, b)

    def _core(self, x: Tensor) -> Tensor:
        return x - self.basis.mT @ (self.basis @ x)


def invert(approximation: Approximation) -> tuple[Woodbury, Tensor]:
    """The inverse, and the log-determinant of the approximation."""
    factor, diagonal = approximation
    scale = diagonal.rsqrt()
    scaled = factor * scale.unsqueeze(-2)
    gram = scaled @ scaled.mH
    gram.diagonal(dim1=-2, dim2=-1).add_(1)
    triangle = torch.linalg.cholesky_ex(gram).L
    basis = torch.linalg.solve_triangular(triangle.mT, scaled.mT, upper=True, left=False).mT
    logdet = diagonal.log().sum(-1) + 2 * triangle.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)

    scale = scale.unsqueeze(-1)
    if basis.is_complex():
        scale = torch.cat([scale, scale], -1)
        rows = torch.cat([basis.conj(), 1j * basis.conj()], -2)
        basis = torch.view_as_real(rows).flatten(-2)
    marker = batch_marker(diagonal.shape[:-1], diagonal.device)
    return Woodbury(marker, scale, basis.contiguous()), logdet
