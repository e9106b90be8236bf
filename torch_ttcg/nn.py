"""Solves as ``torch.nn`` modules."""

import inspect
import math
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._checks import check_count
from torch_ttcg._options import check_keywords
from torch_ttcg._precision import full_precision
from torch_ttcg._solve import solve, taylor_solve
from torch_ttcg._taylor import Taylor

__all__ = ["ImplicitLinear", "Solve", "TaylorSolve"]


def __dir__() -> list[str]:
    return __all__


_KEYWORDS = [
    name
    for name, parameter in inspect.signature(solve).parameters.items()
    if parameter.kind is parameter.KEYWORD_ONLY
]


class _Solver(torch.nn.Module):
    """Holds ``solve``'s keywords as attributes, so that tensors and modules follow ``.to``."""

    def __init__(self, options: dict[str, Any]) -> None:
        super().__init__()
        if unknown := [name for name in options if name not in _KEYWORDS]:
            raise TypeError(f"unknown option {unknown[0]!r}; choose from {', '.join(_KEYWORDS)}")
        check_keywords(options)
        self._given = tuple(options)
        for name, value in options.items():
            if isinstance(value, Tensor):
                self.register_buffer(name, value.detach(), persistent=False)
            else:
                setattr(self, name, value)

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that each solve gets."""
        return {name: getattr(self, name) for name in self._given}

    def _describe(self, **own: Any) -> str:
        plain = (name for name in self._given if name in self.__dict__)
        shown = own | {name: getattr(self, name) for name in plain}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items())


class Solve(_Solver):
    """``ttcg.solve(A, b, **options)`` as a module."""

    def __init__(self, **options: Any) -> None:
        super().__init__(options)

    def forward(self, A: Any, b: Tensor | Taylor, **options: Any) -> Any:
        return solve(A, b, **{**self.options, **options})

    def extra_repr(self) -> str:
        return self._describe()


class TaylorSolve(_Solver):
    """``ttcg.taylor_solve(A, b, order, **options)`` as a module."""

    def __init__(self, order: int, **options: Any) -> None:
        super().__init__(options)
        self.order = check_count("order", order)

    def forward(self, A: Any, b: Any, **options: Any) -> Taylor:
        return taylor_solve(A, b, self.order, **{**self.options, **options})

    def extra_repr(self) -> str:
        return self._describe(order=self.order)


class ImplicitLinear(_Solver):
    """Applies the inverse of a learned matrix, ``shift I + weight weight^H``, to the last axis.

    The matrix is positive definite for any weight, and the layer's gain is at most ``1 / shift``.

    Args:
        features: the size of the last axis.
        shift: the least eigenvalue that the matrix can have.
        options: ``solve``'s keywords, but for ``x0``.
    """

    def __init__(
        self,
        features: int,
        *,
        shift: float = 0.1,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__(options)
        if options.get("x0") is not None:
            raise TypeError("ImplicitLinear takes no x0: use ttcg.nn.Solve to start from a guess")
        if not 0 < shift < math.inf:
            raise ValueError(f"shift must be a finite number above 0; got {shift}")
        self.features, self.shift = check_count("features", features), shift
        self.weight = torch.nn.Parameter(
            torch.empty(features, features, device=device, dtype=dtype)
        )
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Start near the identity, so that a stack of these layers keeps the size of its input."""
        with torch.no_grad():
            self.weight.normal_(std=0.1 / math.sqrt(max(self.features, 1))).diagonal().add_(1)

    def matrix(self) -> Tensor:
        """The matrix that is inverted. It is in single precision at least, under autocast too."""
        weight = self.weight.to(torch.promote_types(self.weight.dtype, torch.float32))
        identity = torch.eye(self.features, dtype=weight.dtype, device=weight.device)
        with full_precision(weight.device):
            return weight @ weight.mH + self.shift * identity

    def forward(self, x: Tensor | Taylor) -> Any:
        if x.shape[-1:] != (self.features,):
            raise ValueError(f"x must have shape (*batch, {self.features}); got {tuple(x.shape)}")
        matrix, dtype = self.matrix(), x.dtype
        columns = x.reshape(math.prod(x.shape[:-1]), self.features).mT
        is_half = dtype == self.weight.dtype != matrix.dtype
        y = solve(matrix, columns.to(matrix.dtype) if is_half else columns, **self.options)
        return (y.to(dtype) if is_half else y).mT.contiguous().reshape(x.shape)

    def extra_repr(self) -> str:
        return self._describe(features=self.features, shift=self.shift)
