"""What multigrid and the low-rank preconditioner share.

Each inverse is S C S, with S diagonal and C real symmetric, so that C is of order one whatever A's
scale. For complex matrices C acts on real and imaginary parts in turn, and is twice as long.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torch_ttcg._ops.precondition import Compiled

_Self = TypeVar("_Self", bound="Inverse")


@dataclasses.dataclass(frozen=True, eq=False)
class Inverse(abc.ABC):
    """An approximate inverse of a batch of matrices. Its fields are tensors, to go through ops."""

    name: ClassVar[str]

    marker: Tensor  # (*batch,): only its shape is read
    scale: Tensor  # S: (*batch, n, 1), or (*batch, n, 2) if complex

    @classmethod
    def from_tensors(cls: type[_Self], tensors: Sequence[Tensor]) -> _Self:
        if (
            len(tensors) != len(dataclasses.fields(cls))
            or tensors[1].ndim < 2
            or tensors[1].shape[:-2] != tensors[0].shape
            or tensors[1].shape[-1] not in (1, 2)
        ):
            raise ValueError(f"these are not the tensors of a built {cls.name!r} preconditioner")
        return cls(*tensors)

    def tensors(self) -> list[Tensor]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    @property
    def is_complex(self) -> bool:
        return self.scale.shape[-1] == 2

    def check_serves(self, n: int, like: Tensor) -> None:
        if self.scale.shape[-2] != n:
            raise ValueError(
                f"the preconditioner was built for n = {self.scale.shape[-2]}; got n = {n}"
            )
        if self.is_complex and not like.is_complex():
            raise TypeError(
                f"the preconditioner was built for a complex matrix, and cannot serve {like.dtype}"
            )
        if self.scale.device != like.device:
            raise ValueError(
                f"the preconditioner is on device {self.scale.device}, not {like.device}: move it "
                "with .to(device)"
            )

    def __call__(self, residual: Tensor) -> Tensor:
        """On ``(*batch, n, k)``, with torch's ops and on any device."""
        k, scale = residual.shape[-1], self.scale.flatten(-2).unsqueeze(-1)
        if not residual.is_complex():
            return (scale * self._core(scale * residual)).to(residual.dtype)
        if self.is_complex:
            real = torch.stack([residual.real, residual.imag], -2).flatten(-3, -2)
            result = (scale * self._core(scale * real)).unflatten(-2, self.scale.shape[-2:])
            parts = result.unbind(-2)
        else:
            result = scale * self._core(scale * torch.cat([residual.real, residual.imag], -1))
            parts = result[..., :k], result[..., k:]
        return torch.complex(*parts).to(residual.dtype)

    @abc.abstractmethod
    def compile(self, b: Tensor) -> Compiled:
        """For the native loop, on CPU vectors like ``b``: ``(terms, *batch, columns, n)``."""

    @abc.abstractmethod
    def _core(self, x: Tensor) -> Tensor:
        """C x, for x in float64."""


def batch_marker(batch: Sequence[int], device: torch.device) -> Tensor:
    return torch.zeros(tuple(batch), dtype=torch.uint8, device=device)
