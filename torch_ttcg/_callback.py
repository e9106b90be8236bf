"""What a solve's callback sees, and what it can ask for."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torch_ttcg._operators.base import Coefficient, convolve, pad_orders
from torch_ttcg._ops.library import METHODS
from torch_ttcg._options import Options
from torch_ttcg._taylor import Taylor

_STEERABLE = [name for name, method in METHODS.items() if method["steerable"]]


class Action(enum.Enum):
    """What a callback may return. ``None`` and ``False`` continue too, and ``True`` stops."""

    __module__ = "torch_ttcg"

    CONTINUE = 0
    STOP = 1
    JUMP = 2  # to the next order; the solver comes back at the end to finish this one
    RESTART = 3  # the direction, at the current order
    FULL_RESTART = 4  # from order 0, with the iterate as the new start


class State:
    """A solve after an iteration. It stays as it is when the solve moves on.

    Attributes:
        x: the iterate, as a ``Taylor`` (of order 0 in a plain solve).
        order: the order that is being solved.
        iteration: the number of iterations so far, from 1.
        orthogonality: for each system under ``method="ttcg"``, the cosine between the leading
            residual and the first one since a restart. It is zero in exact arithmetic.
    """

    __module__ = "torch_ttcg"

    def __init__(
        self, watch: "Watch", x: Tensor, order: int, iteration: int, orthogonality: Tensor
    ) -> None:
        self._watch, self._x = watch, x
        self.x, self.order, self.iteration = watch.series(x), order, iteration
        self.orthogonality = orthogonality[..., 0] if watch.vector else orthogonality

    @functools.cached_property
    def residual(self) -> Taylor:
        """b - A x as a series. Reading it costs one product of series."""
        b, order = self._watch.b, self.x.order
        products = [None if A is None else A.apply for A in self._watch.coefficients]
        image = convolve(products, self._x, order)
        assert image is not None
        return self._watch.series(pad_orders(b, 0, order + 1 - b.shape[0]) - image)


class Watch:
    """Stands between the iteration and the user's callback."""

    def __init__(
        self,
        callback: Callable[[State], Any],
        coefficients: Sequence[Coefficient | None],
        b: Tensor,
        options: Options,
    ) -> None:
        self.coefficients, self.b, self.vector = coefficients, b, options.vector
        self._callback, self._method, self._iterations = callback, options.method, 0

    def series(self, coeffs: Tensor) -> Taylor:
        return Taylor(coeffs[..., 0] if self.vector else coeffs)

    def __call__(self, order: int, x: Tensor, orthogonality: Tensor) -> int:
        self._iterations += 1
        action = as_action(self._callback(State(self, x, order, self._iterations, orthogonality)))
        if action not in (Action.CONTINUE, Action.STOP) and self._method not in _STEERABLE:
            names = " or ".join(f'"{name}"' for name in _STEERABLE)
            raise ValueError(f"a callback can ask for {action} only with method={names}")
        return action.value


def as_action(answer: Any, allowed: Sequence[Action] = tuple(Action)) -> Action:
    """What a callback's answer asks for."""
    if isinstance(answer, Action) and answer in allowed:
        return answer
    is_flag = str(getattr(answer, "dtype", "")).endswith("bool") and not answer.shape
    if answer is None or isinstance(answer, bool) or is_flag:
        return Action.STOP if answer else Action.CONTINUE
    actions = ", ".join(f"ttcg.{action}" for action in allowed)
    raise TypeError(f"a callback must return None, a bool or one of {actions}; got {answer!r}")
