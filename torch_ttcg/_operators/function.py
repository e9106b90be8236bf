"""A coefficient that is a Python function, ``function(x, *tensors)``, linear in x."""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_ttcg._folding import Shape, padded
from torch_ttcg._operators import closures
from torch_ttcg._operators.base import Coefficient, Gradients
from torch_ttcg._ops.iterate import External


class FunctionCoefficient(Coefficient):
    def __init__(
        self,
        function: Callable[..., Tensor],
        shape: Shape,
        tensors: Sequence[Tensor] = (),
        diagonal: Tensor | None = None,
    ) -> None:
        self._function, self._shape, self.tensors = function, shape, tuple(tensors)
        self._diagonal = diagonal

    @property
    def shape(self) -> Shape:
        return self._shape

    def diagonal(self) -> Tensor | None:
        return self._diagonal

    def term(self) -> External:
        own = self.adjoined() if self.adjoint else self
        return External(self._shape[:-2], functools.partial(self._product, own))

    def refuse_captures(self, like: Tensor, name: str, derivatives: bool = True) -> None:
        shape = (*self._shape[:-2], self._shape[-1], 1)
        x = torch.zeros(shape, dtype=like.dtype, device=like.device)
        closures.refuse_captures(
            functools.partial(self._function, x), self.tensors, name, derivatives
        )

    def mapped(self, dims: Sequence[int | None], size: int, rank: int) -> Coefficient:
        each, batch = torch.vmap(self._function, (0, *dims)), self._shape[:-2]

        def function(x: Tensor, *tensors: Tensor) -> Tensor:
            y = each(x.reshape(size, *batch, *x.shape[-2:]), *tensors)
            return y.reshape(*x.shape[:-2], *y.shape[-2:])

        other = FunctionCoefficient(function, (size, *padded(self._shape, rank + 2)), self.tensors)
        return other.adjoined() if self.adjoint else other

    def _product(self, own: Coefficient, x: Tensor, symmetric: bool) -> Tensor:
        """An adjoint solve iterates with the function itself, and checks with its true adjoint."""
        return own.apply(x) if symmetric else self.apply(x)

    def _apply(self, x: Tensor) -> Tensor:
        return self._evaluate(x, *self.tensors)

    def _evaluate(self, x: Tensor, *tensors: Tensor) -> Tensor:
        if not self.adjoint:
            return self._function(x, *tensors)
        shape = (*x.shape[:-2], self._shape[-1], x.shape[-1])
        origin = torch.zeros(shape, dtype=x.dtype, device=x.device)
        return closures.pullback(lambda v: [self._function(v, *tensors)], [origin], [x])[0]

    def _tangent(self, tangents: Gradients, x: Tensor) -> Tensor:
        moving = [tangent is not None for tangent in tangents]
        function, inputs = self._of(moving, functools.partial(self._evaluate, x))
        return closures.pushforward(function, inputs, [t for t in tangents if t is not None], x)

    def _gradients(self, needed: Sequence[bool], y: Tensor, x: Tensor) -> Gradients:
        function, inputs = self._of(needed, functools.partial(self._function, x))
        found = iter(closures.pullback(lambda *args: [function(*args)], inputs, [y]))
        return [next(found) if wanted else None for wanted in needed]

    def _of(
        self, chosen: Sequence[bool], function: Callable[..., Tensor]
    ) -> tuple[Callable[..., Tensor], list[Tensor]]:
        """``function(*tensors)`` as a function of the chosen tensors alone, and those tensors."""
        pairs = list(zip(chosen, self.tensors, strict=True))

        def restricted(*inputs: Tensor) -> Tensor:
            remaining = iter(inputs)
            return function(*(next(remaining) if wanted else tensor for wanted, tensor in pairs))

        return restricted, [tensor for wanted, tensor in pairs if wanted]
