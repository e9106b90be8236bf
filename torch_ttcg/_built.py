"""A preconditioner that was built ahead of the solve."""

import copy
from collections.abc import Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

_Self = TypeVar("_Self", bound="Preconditioner")


class Preconditioner:
    """A snapshot of a matrix, which serves any A of that size. Made by ``ttcg.precondition``."""

    _name: str
    _diagonal: Tensor | None = None
    _built: Sequence[Tensor] = ()
    shape: torch.Size  # (*batch, n, n), of the matrix that it was built for

    def to(self: _Self, device: Any) -> _Self:
        """A copy on another device. It serves every dtype as it is."""
        if isinstance(device, torch.dtype):
            raise TypeError("a preconditioner serves every dtype as it is: `to` takes a device")
        other, device = copy.copy(self), torch.device(device)
        vars(other).update(pytree.tree_map_only(Tensor, lambda t: t.to(device), vars(other)))
        other.shape = self.shape
        return other

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={tuple(self.shape)})"

    def _check_residual(self, residual: Tensor) -> None:
        if not isinstance(residual, Tensor) or not (
            residual.is_floating_point() or residual.is_complex()
        ):
            found = residual.dtype if isinstance(residual, Tensor) else type(residual).__name__
            raise TypeError(f"residual must be a floating-point or complex tensor; got {found}")
        if residual.shape[-2:-1] != self.shape[-1:]:
            raise ValueError(
                f"residual must have shape (*batch, {self.shape[-1]}, k); got "
                f"{tuple(residual.shape)}"
            )
