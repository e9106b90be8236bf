"""A dense tensor as a coefficient."""

from collections.abc import Sequence

from torch import Tensor

from torch_ttcg._folding import Shape, mapped_first
from torch_ttcg._operators.base import Coefficient, Gradients
from torch_ttcg._ops.iterate import Stored


class DenseCoefficient(Coefficient):
    def __init__(self, matrix: Tensor) -> None:
        self.tensors = (matrix,)

    @property
    def shape(self) -> Shape:
        return self.tensors[0].shape

    @property
    def values(self) -> Tensor:
        return self.tensors[0]

    def term(self) -> Stored:
        return Stored(self.tensors[0], None, None, self.adjoint)

    def diagonal(self) -> Tensor:
        return self.values.diagonal(dim1=-2, dim2=-1)

    def mapped(self, dims: Sequence[int | None], size: int, rank: int) -> Coefficient:
        assert dims[0] is not None
        return self.with_tensors([mapped_first(self.values, dims[0], rank + 2)])

    def _apply(self, x: Tensor) -> Tensor:
        return self._tangent(self.tensors, x)

    def _tangent(self, tangents: Gradients, x: Tensor) -> Tensor:
        matrix = tangents[0]
        assert matrix is not None
        return (matrix.transpose(-2, -1).conj() if self.adjoint else matrix) @ x

    def _gradients(self, needed: Sequence[bool], y: Tensor, x: Tensor) -> Gradients:
        return [y @ x.transpose(-2, -1).conj()]
