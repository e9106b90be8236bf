"""Newton-CG as a ``torch.optim.Optimizer``."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from torch_ttcg._checks import check_count
from torch_ttcg._drivers.search import methods
from torch_ttcg._drivers.search.points import Counts, Point
from torch_ttcg._drivers.search.stopping import below_saddle, has_settled
from torch_ttcg._drivers.trees import check_real, check_scalar, ravel
from torch_ttcg._engine.failures import user_stacklevel
from torch_ttcg._status import ConvergenceError, ConvergenceWarning

__all__ = ["NewtonCG"]


def __dir__() -> list[str]:
    return __all__


_REMEMBERED = ("steepest", "loosest", "stride")  # of the method, from one step to the next


class NewtonCG(torch.optim.Optimizer):
    """Truncated Newton steps on Hessian-vector products, each with a strong Wolfe line search.

    Args:
        params: one group of real tensors. Those that need no gradient are left alone.
        lr: the share of the Newton step that the line search tries first.
        damping: added to the Hessian's diagonal, which shortens steps along flat directions.
        cg_maxiter: the most CG iterations in a step.
    """

    def __init__(
        self, params: Iterable[Any], lr: float = 1.0, damping: float = 0.0, cg_maxiter: int = 50
    ) -> None:
        super().__init__(params, {"lr": lr, "damping": damping, "cg_maxiter": cg_maxiter})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("NewtonCG moves all parameters together: give it a single group")
        _check_options(self.defaults | param_group)
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor] | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the loss before it.

        ``closure`` returns the loss, and must give the same function on each call within a step.
        It need not call ``backward``; if it does, what it backpropagates is taken as the loss.
        """
        if closure is None:
            raise TypeError("NewtonCG.step needs a closure that returns the loss")
        group, counts = self.param_groups[0], Counts()
        _check_options(group)
        parameters = [parameter for parameter in group["params"] if parameter.requires_grad]
        for parameter in parameters:
            check_real("NewtonCG's parameters", parameter.dtype)
        x, unravel = ravel(parameters)

        def move_to(x: Tensor) -> None:
            for parameter, value in zip(parameters, unravel(x), strict=True):
                parameter.copy_(value)

        def evaluate(x: Tensor) -> Point:
            move_to(x)
            point = Point(x, parameters, _loss(closure), counts)
            _ = point.gradient  # now, since the next move makes the graph stale
            return point

        state = self.state[group["params"][0]]
        method = methods.NewtonCG(evaluate)
        method.first_trial, method.damping = group["lr"], group["damping"]
        method.may_rescale = False  # damping is in the parameters' own units
        method.inner_maxiter = int(group["cg_maxiter"])
        vars(method).update({name: state[name] for name in _REMEMBERED if name in state})

        start, end = evaluate(x), None
        if not start.is_finite:
            raise ConvergenceError("NewtonCG cannot step: the loss or its gradient is not finite.")
        try:
            if group["lr"]:
                end = method.step(start, 0.0) if start.error else None
                end = end or below_saddle(evaluate, evaluate(x))
                tol = math.sqrt(start.epsilon) * method.steepest
                if end is None and not has_settled(evaluate(x), tol, None):
                    warnings.warn(_STALLED, ConvergenceWarning, stacklevel=user_stacklevel())
        finally:
            move_to(x if end is None else end.x)

        counts.iterations = end is not None
        state.update({name: getattr(method, name) for name in _REMEMBERED})
        state.update({name: state.get(name, 0) + count for name, count in vars(counts).items()})
        return x.new_tensor(start.value)


_STALLED = (
    "NewtonCG found no step that lowers the loss. The closure must be smooth and repeatable: no "
    "dropout, and one batch for the whole step. If it is, the loss is as low as its dtype allows."
)


def _check_options(group: dict[str, Any]) -> None:
    for name in ("lr", "damping"):
        if not 0 <= group[name] < math.inf:
            raise ValueError(f"{name} must be a finite number, at least 0; got {group[name]!r}")
    check_count("cg_maxiter", group["cg_maxiter"], 1)


class _DeferredBackward(torch.overrides.TorchFunctionMode):
    """Collects what a closure backpropagates. ``backward`` would free the graph that we need."""

    def __init__(self) -> None:
        super().__init__()
        self.losses: list[Tensor] = []

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is not Tensor.backward:
            return func(*args, **kwargs or {})
        weights = (kwargs or {}).get("gradient")
        self.losses.append(args[0] if weights is None else (args[0] * weights).sum())
        return None


def _loss(closure: Callable[[], Tensor]) -> Tensor:
    with torch.enable_grad():
        with _DeferredBackward() as deferred:
            returned = closure()
        parts = [check_scalar("the closure", part) for part in deferred.losses or [returned]]
        loss = functools.reduce(torch.add, parts)
    if not loss.requires_grad:
        raise ValueError("the closure's loss does not depend on the parameters: do not detach it")
    return loss
